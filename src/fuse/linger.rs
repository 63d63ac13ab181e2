//! Keeps one thread awake for a moment after a reply, while requests come in quick succession.
//!
//! Creating or reading a small file is a chain of requests that each take a few microseconds.
//! Waking a processor that has gone idle between them takes ten times as long.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const LINGER: Duration = Duration::from_micros(100);
/// After a longer silence the next request is unlikely to be close either.
const QUICK_SUCCESSION: Duration = Duration::from_micros(500);

#[derive(Default)]
pub struct Linger {
    /// Left unset on one processor, where waiting awake only holds up the caller.
    device: OnceLock<OwnedFd>,
    /// Held by the thread that lingers.
    last_reply: Mutex<Option<Instant>>,
}

/// Lingers when it is dropped, which is after the reply.
pub struct AfterReply<'a>(&'a Linger);

impl Linger {
    pub fn watch(&self, device: OwnedFd) {
        if std::thread::available_parallelism().is_ok_and(|count| count.get() > 1) {
            let _ = self.device.set(device);
        }
    }

    pub fn after_reply(&self) -> AfterReply<'_> {
        AfterReply(self)
    }
}

impl Drop for AfterReply<'_> {
    fn drop(&mut self) {
        let (Some(device), Some(mut last_reply)) =
            (self.0.device.get(), self.0.last_reply.try_lock())
        else {
            return;
        };
        let now = Instant::now();
        if last_reply.replace(now).is_some_and(|before| now - before < QUICK_SUCCESSION) {
            let is_silent = || {
                poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0)
            };
            while now.elapsed() < LINGER && is_silent() {
                std::thread::yield_now();
            }
        }
    }
}
