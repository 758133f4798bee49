//! A way to a server that can fall silent, or lose an answer.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

/// Joins each connection at its own port to a server's, until the tests end.
pub(crate) struct Flaky {
    pub(crate) port: u16,
    faults: Arc<Faults>,
}

#[derive(Default)]
struct Faults {
    is_silent: AtomicBool,
    commits_to_lose: AtomicUsize,
}

impl Flaky {
    pub(crate) fn to(server: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let flaky = Self { port: listener.local_addr().unwrap().port(), faults: Arc::default() };
        let faults = flaky.faults.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(("127.0.0.1", server)) else { continue };
                for (from, to, is_answer) in [(&near, &far, false), (&far, &near, true)] {
                    let (faults, from, to) =
                        (faults.clone(), from.try_clone().unwrap(), to.try_clone().unwrap());
                    thread::spawn(move || faults.pump(from, to, is_answer));
                }
            }
        });
        flaky
    }

    /// A connection that is used in the silence stays open, and never passes anything again.
    pub(crate) fn set_silent(&self, is_silent: bool) {
        self.faults.is_silent.store(is_silent, SeqCst);
    }

    /// Each of the next `count` answers that confirm a COMMIT is dropped, and its connection cut.
    pub(crate) fn lose_commits(&self, count: usize) {
        self.faults.commits_to_lose.store(count, SeqCst);
    }

    pub(crate) fn has_lost_them(&self) -> bool {
        self.faults.commits_to_lose.load(SeqCst) == 0
    }
}

impl Faults {
    fn pump(&self, mut from: TcpStream, mut to: TcpStream, is_answer: bool) {
        let (mut buffer, mut is_dead) = ([0; 16384], false);
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            is_dead |= self.is_silent.load(SeqCst);
            let is_lost = is_answer
                && buffer[..count].windows(7).any(|tag| tag == b"COMMIT\0")
                && self.commits_to_lose.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok();
            if is_lost || (!is_dead && to.write_all(&buffer[..count]).is_err()) {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    }
}
