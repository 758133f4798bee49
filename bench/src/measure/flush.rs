//! One flush of the counts to PostgreSQL, as names, requests and stored rows grow. The store runs in this process.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Error, Result, bail, ensure};
use overt_store::{CountStore, Counts, Period, Tally};
use tokio::time::sleep;

use crate::goal::Goal;
use crate::options::Options;
use crate::rig::{Placement, Postgres, Rig};
use crate::statistics::median;

pub const NAME: &str = "flush";
/// For a flush that differs from the first case in anything but its names, against that case.
pub const GOAL: Goal = Goal::AtMost(2.0);

const USUAL: Case = Case { names: 100, requests: 10_000, stored: 10_000 };
const CASES: [Case; 6] = [
    USUAL,
    Case { requests: 1_000_000, ..USUAL },
    Case { stored: 1_000_000, ..USUAL },
    Case { names: 10, ..USUAL },
    Case { names: 1000, ..USUAL },
    Case { names: 10_000, ..USUAL },
];
const FLUSHES_IN_A_ROUND: usize = 10;
/// The time of every flush, on the hour. The stored rows are of the week before it.
const NOW: u64 = 1_800_000_000;

#[derive(Clone, Copy)]
pub struct Case {
    pub names: usize,
    pub requests: usize,
    /// The rows that the table starts with.
    pub stored: usize,
}

pub struct Flushed {
    pub case: Case,
    pub flush_ms: f64,
    /// Inserted, updated or deleted by one flush, by the server's own count.
    pub rows: f64,
    /// For a summary of all time, and of a week.
    pub summary_ms: [f64; 2],
}

pub async fn measure(rig: &Rig, options: &Options) -> Result<Vec<Flushed>> {
    let mut all = Vec::new();
    for case in CASES {
        eprintln!("{NAME}: {} names, {} requests, {} rows", case.names, case.requests, case.stored);
        // Its settings are the defaults, so a commit waits for the disk.
        let server = rig.cores.at(Placement::ProxyCore, || Postgres::start_with(&[]))?;
        all.push(case.measure(&server, options.rounds.into()).await?);
    }
    Ok(all)
}

impl Case {
    async fn measure(self, server: &Postgres, rounds: usize) -> Result<Flushed> {
        let store = CountStore::new(server.url().parse().map_err(Error::msg)?);
        store.open().await?;
        self.fill(server);
        let (before, flushes) = (rows_written(server, &store).await?, rounds * FLUSHES_IN_A_ROUND);
        let mut times = Vec::new();
        for _ in 0..flushes {
            store.add([self.tally()?]);
            timed(&mut times, store.flush(now())).await?;
        }
        let rows = (rows_written(server, &store).await? - before) / flushes as f64;

        let mut summaries = [Vec::new(), Vec::new()];
        for _ in 0..rounds {
            let all = timed(&mut summaries[0], store.summary(Period::All, 10, now())).await?;
            ensure!(all.total.requests == (flushes * self.requests) as u64, "the total is wrong");
            timed(&mut summaries[1], store.summary(Period::Week, 10, now())).await?;
        }
        Ok(Flushed { case: self, flush_ms: median(times), rows, summary_ms: summaries.map(median) })
    }

    /// Spreads the rows over the hours of a week, half as names and half as clients.
    fn fill(self, server: &Postgres) {
        server.sql(&format!(
            "INSERT INTO counts
            SELECT 3600, (ARRAY['domain', 'client'])[n % 2 + 1], {NOW} - 3600 * (n / 2 % 168 + 1),
                'stored-' || n / 336 || '.test', 0, n % 97, 0, 0, 0, 0, 0
            FROM generate_series(1, {}) AS n ORDER BY 3;
            INSERT INTO buckets SELECT DISTINCT span, start, 0 FROM counts",
            self.stored
        ));
        server.sql("VACUUM ANALYZE");
        server.sql("CHECKPOINT");
    }

    fn tally(self) -> Result<Tally> {
        let names = (0..self.names).map(|index| format!("name-{index}.test").parse());
        let (names, mut tally) = (names.collect::<Result<Vec<_>, _>>()?, Tally::default());
        for name in names.iter().cycle().take(self.requests) {
            tally.add(Ipv4Addr::LOCALHOST.into(), Some(name), Counts { requests: 1, ..Counts::default() });
        }
        Ok(tally)
    }
}

fn now() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(NOW)
}

/// A connection's counts are sure to be in the server's statistics only once it has ended.
async fn rows_written(server: &Postgres, store: &CountStore) -> Result<f64> {
    store.close().await;
    for _ in 0..500 {
        if server.sql("SELECT COUNT(*) FROM pg_stat_activity WHERE backend_type = 'client backend'") == "1" {
            return Ok(server
                .sql("SELECT SUM(n_tup_ins + n_tup_upd + n_tup_del) FROM pg_stat_user_tables")
                .parse()?);
        }
        sleep(Duration::from_millis(10)).await;
    }
    bail!("the store's connections did not end")
}

async fn timed<T>(times: &mut Vec<f64>, call: impl Future<Output = T>) -> T {
    let (start, outcome) = (Instant::now(), call.await);
    times.push(start.elapsed().as_secs_f64() * 1000.0);
    outcome
}
