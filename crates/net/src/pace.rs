//! Fewer wake-ups for a worker that serves a crowd, as a network card makes fewer interrupts.
//!
//! Falling asleep and being woken cost a worker, and whoever wakes it, about as much as a small request does. So when
//! many connections are busy and its turn was short, it naps before it looks again, and then finds several things to do.
//! With few connections it never naps, since each of them would only be slowed.

use std::cell::RefCell;
use std::time::{Duration, Instant};

/// The shortest time from one turn's start to the next. Linux adds up to 50 µs to a nap.
const TURN: Duration = Duration::from_micros(50);
/// So many sockets, read from within one [`WINDOW`], are a crowd.
const CROWD: u32 = 32;
const WINDOW: Duration = Duration::from_millis(4);

thread_local! {
    static PACE: RefCell<Pace> = RefCell::new(Pace::new(Instant::now()));
}

/// For a worker that has been woken.
pub fn after_waking() {
    PACE.with_borrow_mut(|pace| pace.woke = Instant::now());
}

/// For a worker that has nothing left to do. It may block for a tenth of a millisecond.
pub fn before_sleeping() {
    if let Some(nap) = PACE.with_borrow_mut(|pace| pace.nap(Instant::now())) {
        std::thread::sleep(nap);
    }
}

/// The window in which one socket was last read from.
#[derive(Default)]
pub(crate) struct Mark(Option<Instant>);

impl Mark {
    #[inline]
    pub(crate) fn note_read(&mut self) {
        PACE.with_borrow_mut(|pace| pace.note_read(self));
    }
}

struct Pace {
    woke: Instant,
    window: Instant,
    sockets: u32,
    is_crowded: bool,
}

impl Pace {
    fn new(now: Instant) -> Self {
        Self { woke: now, window: now, sockets: 0, is_crowded: false }
    }

    /// A socket's first window does not count, or one client that connects again and again would be a crowd.
    #[inline]
    fn note_read(&mut self, mark: &mut Mark) {
        if mark.0.is_none_or(|last| last < self.window) {
            self.sockets = self.sockets.saturating_add(mark.0.replace(self.window).is_some().into());
        }
    }

    fn nap(&mut self, now: Instant) -> Option<Duration> {
        let age = now - self.window;
        if age >= WINDOW {
            self.is_crowded = self.sockets >= CROWD && age < 2 * WINDOW;
            (self.window, self.sockets) = (now, 0);
        }
        self.is_crowded.then(|| TURN.checked_sub(now - self.woke))?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The naps in a second of turns that take `turn` each, in which `sockets` are read from by turns.
    fn naps(sockets: usize, turn: Duration, every: Duration, are_new: bool) -> usize {
        let began = Instant::now();
        let (mut pace, mut marks) = (Pace::new(began), Vec::from_iter((0..sockets).map(|_| Mark::default())));
        let turns = (0..Duration::from_secs(1).div_duration_f64(every) as u32).filter_map(|number| {
            let mark = &mut marks[number as usize % sockets];
            mark.0.take_if(|_| are_new);
            pace.woke = began + every * number;
            pace.note_read(mark);
            pace.nap(pace.woke + turn).inspect(|nap| assert_eq!(*nap + turn, TURN))
        });
        turns.count()
    }

    #[test]
    fn only_short_and_frequent_turns_for_many_lasting_connections_bring_naps() {
        let [short, often, seldom] = [20, 80, 500].map(Duration::from_micros);
        assert!(naps(64, short, often, false) > 12_000);
        assert_eq!(naps(16, short, often, false), 0);
        assert_eq!(naps(64, short, often, true), 0);
        assert_eq!(naps(64, short, seldom, false), 0);
        assert_eq!(naps(64, Duration::from_micros(60), often, false), 0);
    }
}
