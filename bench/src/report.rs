//! Prints figures beside their goals as Markdown, and keeps the verdicts.

use anyhow::Result;

use crate::goal::Goal;
use crate::measure::capture;
use crate::measure::comparison::{Compared, FLOOR_GOAL};
use crate::measure::connect_tcp::long_path::{self, Crossing};
use crate::measure::connect_tcp::speed::{self, Paired};
use crate::measure::connect_tcp::stalls::{self, Stalled};
use crate::measure::detector::{self, Timed};
use crate::measure::elements::{self, Rates};
use crate::measure::flush::{self, Flushed};
use crate::measure::list::{self, Costs};
use crate::measure::scale::{self, Crowded, Workers};
use crate::measure::solo::Probed;
use crate::measure::spp::{self, Sizes};
use crate::measure::ways_in::{self, Compared as Way};
use crate::options::Options;
use crate::procfs;
use crate::rig::{Cores, Proxy};

#[derive(Default)]
pub struct Report {
    judged: usize,
    missed: Vec<String>,
}

impl Report {
    /// Prints the conditions of the run.
    pub fn begin(options: &Options, cores: &Cores, versions: &[String]) -> Result<Self> {
        let (cpu, kernel) = (procfs::cpu_model()?, procfs::kernel_release()?);
        println!("- Hardware: {cpu}, {} cores, Linux {kernel}", cores.count());
        println!("- Versions: {}", versions.join(", "));
        println!(
            "- Rounds: {}, of {:?} for throughput; figures are medians",
            options.rounds, options.duration
        );
        Ok(Self::default())
    }

    /// Prints the proxies side by side.
    pub fn comparison(&mut self, proxies: &[Proxy], loads: &[Compared]) {
        let mut head = vec!["Load".to_owned(), "Unit".to_owned()];
        head.extend(proxies.iter().map(Proxy::to_string));
        let others = [Proxy::BASELINE, Proxy::Floor].into_iter();
        let others: Vec<_> =
            others.filter(|other| loads.iter().any(|load| load.ratio(*other).is_some())).collect();
        head.extend(
            others.iter().flat_map(|other| [format!("overt / {other}"), "Goal".into(), "Met".into()]),
        );

        let mut rows = Vec::new();
        for compared in loads {
            let load = compared.load;
            let mut row = vec![load.title.to_owned(), load.unit().to_owned()];
            row.extend(proxies.iter().map(|proxy| compared.of(*proxy).map(number).unwrap_or_default()));
            for &other in &others {
                let goal = if other == Proxy::Floor { FLOOR_GOAL } else { load.goal };
                row.extend(compared.ratio(other).map_or_else(Default::default, |ratio| {
                    let verdict = self.judge(&format!("{} ({other})", load.name), goal, ratio);
                    [format!("{ratio:.2}"), goal.to_string(), verdict]
                }));
            }
            rows.push(row);
        }
        print_table(&head, &rows);
    }

    /// Prints what was measured of overt alone.
    pub fn solo(&mut self, probes: &[Probed]) {
        let row = |&Probed { probe, median }: &Probed| {
            self.row(probe.name, probe.title, median, probe.unit, probe.goal)
        };
        print_table(
            &["overt alone", "Measured", "Goal", "Met"].map(String::from),
            &Vec::from_iter(probes.iter().map(row)),
        );
    }

    /// Prints each load with one worker and with all. They share cores with the load, so there is no goal.
    pub fn workers(&self, loads: &[Workers]) {
        let row =
            |&Workers { title, per_second: [one, all], per_cpu_second: [alone, together] }: &Workers| {
                vec![
                    title.into(),
                    number(one),
                    number(all),
                    format!("{:.2}", all / one),
                    number(alone),
                    number(together),
                ]
            };
        let head =
            ["Workers", "One, a second", "All, a second", "Growth", "One, a CPU second", "All, a CPU second"];
        print_table(&head.map(String::from), &Vec::from_iter(loads.iter().map(row)));
    }

    /// Prints the costs in a small crowd of connections and in a large one.
    pub fn crowd(&mut self, costs: &Crowded) {
        let rows = [
            ("CPU time for a request, µs", costs.micros_per_request),
            ("Memory for a connection, KiB", costs.kib_per_connection),
        ];
        let rows = rows.map(|(title, [few, many])| {
            let verdict = self.judge(&format!("{} ({title})", scale::CROWD), scale::FLAT, many / few);
            vec![
                title.into(),
                number(few),
                number(many),
                format!("{:.2}", many / few),
                scale::FLAT.to_string(),
                verdict,
            ]
        });
        let [few, many] = scale::CROWDS.map(|connections| connections.to_string());
        print_table(
            &["Busy intercepted connections", &few, &many, "Ratio", "Goal", "Met"].map(String::from),
            &rows,
        );
    }

    /// Prints what a long list costs overt.
    pub fn list(&mut self, costs: &Costs) {
        let &Costs { load_ms, sort_ms, settled_mib, peak_mib, slowdown_percent } = costs;
        let time = format!(
            "Time to load, {} ms, against {} ms for `LC_ALL=C sort`",
            number(load_ms),
            number(sort_ms)
        );
        let rows = [
            ("list (time)", &*time, load_ms / sort_ms, "times", list::TIME_GOAL),
            ("list (settled memory)", "Memory added, settled", settled_mib, "MiB", list::MEMORY_GOAL),
            ("list (peak memory)", "Memory added, at the peak", peak_mib, "MiB", list::MEMORY_GOAL),
            ("list (slowdown)", "Kept-alive requests/CPU-s lost", slowdown_percent, "%", list::SLOWDOWN_GOAL),
        ];
        let rows = rows.map(|(name, title, figure, unit, goal)| self.row(name, title, figure, unit, goal));
        print_table(&["A list of a million names", "Measured", "Goal", "Met"].map(String::from), &rows);
    }

    /// Prints what capturing flows costs.
    pub fn capture(&mut self, costs: &capture::Costs) {
        let rows = [
            (
                "capture (slowdown)",
                "Kept-alive requests/CPU-s lost",
                costs.slowdown_percent,
                capture::SLOWDOWN_GOAL,
            ),
            (
                "capture (stalled viewer)",
                "The same, beside a viewer that reads nothing",
                costs.stalled_slowdown_percent,
                capture::SLOWDOWN_GOAL,
            ),
            (
                "capture (memory)",
                "Memory added at the peak, of `capture.memory`",
                costs.peak_percent,
                capture::MEMORY_GOAL,
            ),
        ];
        let rows = rows.map(|(name, title, figure, goal)| self.row(name, title, figure, "%", goal));
        print_table(&["Capturing flows in 64 MiB", "Measured", "Goal", "Met"].map(String::from), &rows);
    }

    /// Prints each way in beside CONNECT.
    pub fn ways_in(&mut self, ways: &[Way]) {
        let row = |&Way { title, rate, connect_rate }: &Way| {
            let (ratio, goal) = (rate / connect_rate, ways_in::GOAL);
            vec![
                title.into(),
                number(rate),
                number(connect_rate),
                format!("{ratio:.2}"),
                goal.to_string(),
                self.judge(title, goal, ratio),
            ]
        };
        let head =
            ["New connections, one request each", "requests/CPU-s", "By CONNECT", "Ratio", "Goal", "Met"];
        print_table(&head.map(String::from), &ways.iter().map(row).collect::<Vec<_>>());
    }

    /// Prints overt's speed at removing elements, with one verdict for its two goals.
    pub fn elements(&mut self, rates: &Rates) {
        let &Rates { overt, mitmproxy, libraries } = rates;
        let mitmproxy = mitmproxy
            .map(|rate| ("mitmproxy with lxml", rate, overt / rate, "the pages", elements::MITMPROXY_GOAL));
        let libraries = (
            "flate2 and lol_html alone",
            libraries,
            libraries / overt,
            "the CPU time",
            elements::LIBRARIES_GOAL,
        );

        let (mut rows, mut either) = (Vec::new(), false);
        for (title, rate, ratio, of, goal) in mitmproxy.into_iter().chain([libraries]) {
            let met = goal.is_met_by(ratio);
            either |= met;
            let (ratio, met) = (format!("{ratio:.2} times {of}"), if met { "yes" } else { "no" });
            rows.push(vec![title.into(), number(rate), ratio, goal.to_string(), met.into()]);
        }
        let verdict = self.record(elements::NAME, either);
        rows.push(vec!["overt".into(), number(overt), String::new(), "any goal above".into(), verdict]);
        let head = [
            "Removing elements from a gzipped page of 1 MB",
            elements::UNIT,
            "overt against it",
            "Goal",
            "Met",
        ];
        print_table(&head.map(String::from), &rows);
    }

    /// Prints connect-tcp's speed in each version of HTTP, beside what it is held against.
    pub fn connect_tcp_speed(&mut self, pairs: &[Paired]) {
        let mut rows = Vec::new();
        for &Paired { pair, subject, baseline } in pairs {
            let ratio = subject / baseline;
            rows.push(vec![
                pair.subject.title.into(),
                number(subject),
                pair.baseline.title.into(),
                number(baseline),
                format!("{ratio:.2}"),
                pair.goal.to_string(),
                self.judge(pair.name, pair.goal, ratio),
            ]);
        }
        let head =
            ["connect-tcp downloads, 16 MiB", speed::UNIT, "Against", speed::UNIT, "Ratio", "Goal", "Met"];
        print_table(&head.map(String::from), &rows);
    }

    /// Prints how connect-tcp's flow control does on a long path, and with stalled streams.
    pub fn connect_tcp_flow(&mut self, crossings: &[Crossing], stalled: &[Stalled]) {
        let mut rows = Vec::new();
        for &Crossing { version, direction, median } in crossings {
            let name = format!("{} ({version} {direction})", long_path::NAME);
            let title = format!("{version} {direction}, one stream across {:?}", long_path::ROUND_TRIP);
            rows.push(self.row(&name, &title, median, long_path::UNIT, long_path::GOAL));
        }
        for &Stalled { version, growth_mib, passing } in stalled {
            let name = format!("{} ({version} memory)", stalls::NAME);
            let title =
                format!("{version}, peak memory growth with {} stalled streams, worst round", stalls::MANY);
            rows.push(self.row(&name, &title, growth_mib, "MiB", stalls::MEMORY_GOAL));

            let (mib, few) = (stalls::PASSING_MIB, stalls::FEW);
            rows.push(vec![
                format!("{version}, {mib} MiB each way beside {few} stalled streams, worst round"),
                passing.to_string(),
                format!("done in {:?}", stalls::PASSING_LIMIT),
                self.record(&format!("{} ({version} passing)", stalls::NAME), passing.is_done()),
            ]);
        }
        print_table(&["connect-tcp flow control", "Measured", "Goal", "Met"].map(String::from), &rows);
    }

    /// Prints the detector's times, each beside what it is held against.
    pub fn detector(&mut self, timed: &[Timed]) {
        let mut rows = Vec::new();
        for Timed { name, title, subject, baseline } in timed {
            let ratio = subject / baseline;
            let verdict = self.judge(name, detector::GOAL, ratio);
            rows.push(vec![
                title.clone(),
                number(*subject),
                number(*baseline),
                format!("{ratio:.2}"),
                detector::GOAL.to_string(),
                verdict,
            ]);
        }
        print_table(&["The detector", "ms", "Against, ms", "Ratio", "Goal", "Met"].map(String::from), &rows);
    }

    /// Prints what a flush costs. Cases with as many names as the first are held against it.
    pub fn flush(&mut self, cases: &[Flushed]) {
        let mut rows = Vec::new();
        for (index, &Flushed { case, flush_ms, rows: written, summary_ms }) in cases.iter().enumerate() {
            let ratio = flush_ms / cases[0].flush_ms;
            let mut row = [case.names, case.requests, case.stored].map(|size| size.to_string()).to_vec();
            row.extend([written, summary_ms[0], summary_ms[1], flush_ms].map(number));
            row.push(format!("{ratio:.2}"));
            row.extend(match index > 0 && case.names == cases[0].case.names {
                true => [flush::GOAL.to_string(), self.judge(flush::NAME, flush::GOAL, ratio)],
                false => [String::new(), "not judged".into()],
            });
            rows.push(row);
        }
        let head = "Names in a flush to PostgreSQL|Requests|Rows stored|Rows written|Summary, ms|Of 7 days, ms|\
                    Flush, ms|Ratio|Goal|Met";
        print_table(&head.split('|').map(String::from).collect::<Vec<_>>(), &rows);
    }

    /// Prints SPP's speeds, each beside what it is held against, and its bytes beside those of TLS.
    pub fn spp(&mut self, pairs: &[(&spp::Pair, [f64; 2])], [own, tls]: [Sizes; 2]) {
        let mut rows = Vec::new();
        for &(pair, [subject, baseline]) in pairs {
            let ratio = subject / baseline;
            let verdict = self.judge(&format!("{} ({})", spp::NAME, pair.title), pair.goal, ratio);
            let figures = [pair.title.into(), pair.load.unit.into(), number(subject), number(baseline)];
            rows.push([&figures[..], &[format!("{ratio:.2}"), pair.goal.to_string(), verdict]].concat());
        }
        print_table(&["SPP", "Unit", "Measured", "Against", "Ratio", "Goal", "Met"].map(String::from), &rows);
        let rows = [
            ("A handshake, a request of 8 bytes, and both closes", own.session, tls.session),
            ("Added to each record", own.record, tls.record),
        ];
        let rows = rows.map(|(title, own, tls)| vec![title.into(), format!("{own:.0}"), format!("{tls:.0}")]);
        print_table(&["Bytes on the client's link", "SPP", "TLS 1.2"].map(String::from), &rows);
    }

    /// How many figures were held against a goal.
    pub fn judged(&self) -> usize {
        self.judged
    }

    /// The measurements that missed their goal, by name.
    pub fn missed(&self) -> &[String] {
        &self.missed
    }

    fn row(&mut self, name: &str, title: &str, figure: f64, unit: &str, goal: Goal) -> Vec<String> {
        let verdict = self.judge(name, goal, figure);
        vec![title.to_owned(), format!("{} {unit}", number(figure)), format!("{goal} {unit}"), verdict]
    }

    fn judge(&mut self, name: &str, goal: Goal, figure: f64) -> String {
        self.record(name, goal.is_met_by(figure))
    }

    fn record(&mut self, name: &str, met: bool) -> String {
        self.judged += 1;
        if met {
            return "yes".into();
        }
        self.missed.push(name.to_owned());
        "**no**".into()
    }
}

fn print_table(head: &[String], rows: &[Vec<String>]) {
    if rows.is_empty() {
        return;
    }
    println!("\n| {} |\n|{}", head.join(" | "), "---|".repeat(head.len()));
    for row in rows {
        println!("| {} |", row.join(" | "));
    }
}

/// Writes a figure with fewer decimals the larger it is.
pub fn number(figure: f64) -> String {
    let decimals = match figure.abs() {
        100.0.. => 0,
        10.0.. => 1,
        _ => 2,
    };
    format!("{figure:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_elements_misses_only_if_both_goals_are_missed() {
        for (mitmproxy, libraries, missed) in [
            (Some(10.0), 200.0, false),
            (Some(20.0), 120.0, false),
            (Some(20.0), 200.0, true),
            (None, 200.0, true),
        ] {
            let mut report = Report::default();
            report.elements(&Rates { overt: 100.0, mitmproxy, libraries });
            assert_eq!(report.missed() == [elements::NAME], missed);
        }
    }
}
