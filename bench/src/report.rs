//! Prints figures beside their goals as Markdown, and keeps the verdicts.

use anyhow::Result;

use crate::goal::Goal;
use crate::measure::comparison::Compared;
use crate::measure::solo::Probed;
use crate::measure::spread::Spread;
use crate::options::Options;
use crate::procfs;
use crate::rig::{Cores, Proxy};

#[derive(Default)]
pub struct Report {
    judged: usize,
    missed: Vec<&'static str>,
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
        if loads.iter().any(|compared| compared.ratio().is_some()) {
            head.extend([format!("overt / {}", Proxy::BASELINE), "Goal".into(), "Met".into()]);
        }

        let mut rows = Vec::new();
        for compared in loads {
            let load = compared.load;
            let mut row = vec![load.title.to_owned(), load.unit().to_owned()];
            row.extend(compared.medians.iter().map(|&(_, median)| number(median)));
            if let Some(ratio) = compared.ratio() {
                let verdict = self.judge(load.name, load.goal, ratio);
                row.extend([format!("{ratio:.2}"), load.goal.to_string(), verdict]);
            }
            rows.push(row);
        }
        print_table(&head, &rows);
    }

    /// Prints what was measured of overt alone.
    pub fn solo(&mut self, probes: &[Probed], spreads: &[Spread]) {
        let mut rows = Vec::new();
        for &Probed { probe, median } in probes {
            rows.push(vec![
                probe.title.to_owned(),
                format!("{} {}", number(median), probe.unit),
                format!("{} {}", probe.goal, probe.unit),
                self.judge(probe.name, probe.goal, median),
            ]);
        }
        for spread in spreads {
            let shares: Vec<_> = spread.shares.iter().map(|share| format!("{:.0}%", share * 100.0)).collect();
            let title = format!("CPU time of the busiest threads, {}", spread.title);
            rows.push(vec![title, shares.join(", "), "all cores are used".into(), "not judged".into()]);
        }
        print_table(&["overt alone", "Measured", "Goal", "Met"].map(String::from), &rows);
    }

    /// How many figures were held against a goal.
    pub fn judged(&self) -> usize {
        self.judged
    }

    /// The measurements that missed their goal, by name.
    pub fn missed(&self) -> &[&'static str] {
        &self.missed
    }

    fn judge(&mut self, name: &'static str, goal: Goal, figure: f64) -> String {
        self.judged += 1;
        if goal.is_met_by(figure) {
            return "yes".into();
        }
        self.missed.push(name);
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
