//! Counting without slowing traffic: a tally for each thread, and one task that saves them.

use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use overt_net::{Host, lock};
use overt_store::{CountStore, Counts, Period, RuleHits, Summary, Tally};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::{Instant, MissedTickBehavior};

/// Summaries that may wait for the database. Further askers wait for a place.
const QUEUED_QUERIES: usize = 16;

type Query = (Period, oneshot::Sender<Result<Summary, overt_store::Error>>);

/// Takes counts from any thread, and gives summaries.
pub struct Stats {
    shards: Box<[Shard]>,
    /// Asks for a save ahead of time, before a tally is too wide to take new names.
    crowded: Notify,
    queries: mpsc::Sender<Query>,
}

/// On a cache line of its own, so that no two cores want it.
#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<Tally>);

impl Stats {
    /// Counts that are saved to `store` every `interval`, for as long as the saver runs.
    pub fn new(store: CountStore, interval: Duration) -> (Arc<Self>, Saver) {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let (queries, asked) = mpsc::channel(QUEUED_QUERIES);
        let shards = std::iter::repeat_with(Shard::default).take(threads + 1).collect();
        let stats = Arc::new(Self { shards, crowded: Notify::new(), queries });
        (stats.clone(), Saver { stats, asked, store, interval, unsaved: None, is_failing: false })
    }

    /// The counts of `period`, up to this moment.
    pub async fn summary(&self, period: Period) -> Result<Summary, StatsError> {
        let (reply, answer) = oneshot::channel();
        self.queries.send((period, reply)).await.map_err(|_| StatsError::Stopped)?;
        Ok(answer.await.map_err(|_| StatsError::Stopped)??)
    }

    pub(crate) fn record(&self, client: IpAddr, domain: Option<&Host>, counts: Counts) {
        self.with_tally(|tally| tally.add(client, domain, counts));
    }

    pub(crate) fn record_rule(&self, name: &Arc<str>, hits: RuleHits) {
        self.with_tally(|tally| tally.add_rule(name, hits));
    }

    fn with_tally(&self, add: impl FnOnce(&mut Tally)) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        let mut tally = lock(&self.shards[THREAD.with(|thread| *thread) % self.shards.len()].0);
        add(&mut tally);
        if tally.width() >= Tally::MAX_NAMES / self.shards.len() {
            self.crowded.notify_one();
        }
    }
}

/// Why there is no summary.
#[derive(Debug, thiserror::Error)]
pub enum StatsError {
    /// The database cannot be read.
    #[error(transparent)]
    Store(#[from] overt_store::Error),
    /// The saver has ended.
    #[error("the proxy is stopping")]
    Stopped,
}

/// The only user of the database, so that no save is ever abandoned half-way and then repeated.
pub struct Saver {
    stats: Arc<Stats>,
    asked: mpsc::Receiver<Query>,
    store: CountStore,
    interval: Duration,
    unsaved: Option<Tally>,
    is_failing: bool,
}

impl Saver {
    /// Saves and answers until `stop` resolves, then saves once more.
    pub async fn run(mut self, stop: impl Future) {
        let mut stop = std::pin::pin!(stop);
        let mut ticks = tokio::time::interval_at(Instant::now() + self.interval, self.interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = &mut stop => break,
                _ = ticks.tick() => self.save().await,
                () = self.stats.crowded.notified() => self.save().await,
                Some((period, reply)) = self.asked.recv() => drop(reply.send(self.summary(period).await)),
            }
        }
        self.save().await;
        if self.unsaved.is_some() {
            tracing::error!("counts since the last save are lost");
        }
        self.store.close().await;
    }

    async fn summary(&mut self, period: Period) -> Result<Summary, overt_store::Error> {
        self.save().await;
        let mut summary = self.store.summary(period, SystemTime::now()).await?;
        self.unsaved.iter().for_each(|unsaved| summary.include(unsaved));
        Ok(summary)
    }

    async fn save(&mut self) {
        for shard in &self.stats.shards {
            let tally = std::mem::take(&mut *lock(&shard.0));
            if tally.width() > 0 {
                self.unsaved.get_or_insert_default().merge(&tally);
            }
        }
        let Some(unsaved) = &self.unsaved else { return };
        let saved = self.store.save(unsaved, SystemTime::now()).await;
        match (&saved, std::mem::replace(&mut self.is_failing, saved.is_err())) {
            (Err(error), false) => tracing::warn!(%error, "counts cannot be saved, and wait in memory"),
            (Ok(()), true) => tracing::info!("counts are being saved again"),
            _ => {}
        }
        self.unsaved.take_if(|_| saved.is_ok());
    }
}
