//! The API with 100,000 stored tests, beside the same with 10,000. The two servers take turns.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use serde_json::{Value, json};

use super::{NEW_TEST, Timed, path_of, result};
use crate::client::Api;
use crate::options::Options;
use crate::rig::{Rig, Server};
use crate::statistics::median;

pub const NAME: &str = "stored-tests";

const SIZES: [usize; 2] = [100_000, 10_000];
/// One test in so many is given a capture.
const CAPTURED: usize = 10;
const FILLERS: usize = 4;
const SAMPLES_IN_A_ROUND: usize = 100;
const CALLS: [&str; 5] = [
    "The first page of `GET /tests`",
    "A page from the middle",
    "`GET /summary`",
    "`POST /tests`",
    "A client's result",
];

pub async fn measure(rig: &Rig, options: &Options) -> Result<Vec<Timed>> {
    let both = async |large: (&Server, &Path), small: (&Server, &Path)| {
        let servers = [large, small];
        for (server, size) in servers.into_iter().zip(SIZES) {
            eprintln!("{NAME}: storing {size}");
            try_join_all((0..FILLERS).map(|_| fill(server, size / FILLERS))).await?;
        }
        let mut analysts = [Analyst::new(large, SIZES[0]).await?, Analyst::new(small, SIZES[1]).await?];
        for _ in 0..usize::from(options.rounds) * SAMPLES_IN_A_ROUND {
            for analyst in &mut analysts {
                analyst.sample().await?;
            }
        }
        let [large, small] = analysts.map(|analyst| analyst.times.map(median));
        let timed = CALLS.iter().zip(large.into_iter().zip(small)).map(|(call, (subject, baseline))| Timed {
            name: NAME,
            title: format!("{call}, at 100,000 tests against 10,000"),
            subject,
            baseline,
        });
        Ok(timed.collect())
    };
    let take = async |large: &Server, root: &Path| {
        rig.with_watch(async |small, other| both((large, root), (small, other)).await).await
    };
    rig.with_watch(take).await.context(NAME)
}

async fn fill((watch, root): (&Server, &Path), tests: usize) -> Result<()> {
    let (mut api, result) = (Api::open(watch, root).await?, sample_result());
    for index in 0..tests {
        let plan = api.post("/tests", NEW_TEST).await?;
        if index % CAPTURED == 0 {
            api.post(&format!("{}/clientresults", path_of(&plan)?), &result).await?;
        }
    }
    Ok(())
}

fn sample_result() -> String {
    result(&json!(772), &json!(false))
}

struct Analyst {
    api: Api,
    middle: String,
    /// In milliseconds, for each of [`CALLS`].
    times: [Vec<f64>; CALLS.len()],
}

impl Analyst {
    async fn new((watch, root): (&Server, &Path), size: usize) -> Result<Self> {
        let (mut api, mut middle) = (Api::open(watch, root).await?, String::new());
        ensure!(api.get("/summary").await?["total"] == size, "the server does not hold {size} tests");
        for _ in 0..size / 2000 {
            let page = api.get(&format!("/tests?limit=1000&after={middle}")).await?;
            middle = page["next"].as_str().context("the pages end early")?.into();
        }
        Ok(Self { api, middle, times: Default::default() })
    }

    async fn sample(&mut self) -> Result<()> {
        let Self { api, middle, times: [first, later, summary, create, upload] } = self;
        timed(first, api.get("/tests")).await?;
        timed(later, api.get(&format!("/tests?after={middle}"))).await?;
        timed(summary, api.get("/summary")).await?;
        let plan = timed(create, api.post("/tests", NEW_TEST)).await?;
        timed(upload, api.post(&format!("{}/clientresults", path_of(&plan)?), &sample_result()))
            .await
            .map(drop)
    }
}

async fn timed(times: &mut Vec<f64>, call: impl Future<Output = Result<Value>>) -> Result<Value> {
    let start = Instant::now();
    call.await.inspect(|_| times.push(start.elapsed().as_secs_f64() * 1000.0))
}
