//! The log: a line for each event on stderr, and as JSON in rotated files if the settings ask.

mod format;
mod queue;
mod rotate;

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

use format::Format;
use queue::Queue;
use rotate::RotatingFile;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use crate::Failure;

/// Writes out what is still queued when it is dropped.
pub(crate) struct Log(Vec<Arc<Queue>>);

pub(crate) fn start(verbose: bool, folder: Option<&Path>) -> Result<Log, Failure> {
    let mut queues = vec![Queue::start(Format::Text, std::io::stderr())?];
    if let Some(folder) = folder {
        let file = RotatingFile::open(folder).map_err(|error| {
            format!("cannot write logs in {}: {error}; choose another log_dir", folder.display())
        })?;
        queues.push(Queue::start(Format::Json, file)?);
    }
    let level = if verbose { LevelFilter::DEBUG } else { LevelFilter::INFO };
    tracing::subscriber::set_global_default(Logger { level, queues: queues.clone() })?;
    Ok(Log(queues))
}

impl Drop for Log {
    fn drop(&mut self) {
        self.0.iter().for_each(|queue| queue.finish());
    }
}

struct Logger {
    level: LevelFilter,
    queues: Vec<Arc<Queue>>,
}

/// overt has events and no spans.
impl Subscriber for Logger {
    /// Other crates are kept out, since nothing promises that their events hold no secrets.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        !metadata.is_span() && *metadata.level() <= self.level && metadata.target().starts_with("overt")
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level)
    }

    fn event(&self, event: &Event<'_>) {
        thread_local!(static LINE: RefCell<String> = const { RefCell::new(String::new()) });
        LINE.with_borrow_mut(|line| {
            for queue in &self.queues {
                line.clear();
                queue.format.write(line, *event.metadata().level(), |fields| event.record(fields));
                queue.push(line);
            }
        });
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
