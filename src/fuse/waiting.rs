//! Keeps requests that wait for disks from taking all the threads that read requests.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::workers;

pub const THREADS: usize = 8;
const MOST_WAITING: usize = THREADS / 2;

#[derive(Default)]
pub struct Waiting(AtomicUsize);

impl Waiting {
    /// Runs `work` here unless many threads are in such work already, and otherwise on a worker.
    /// The kernel bounds how many: one for each program, and its read-ahead. If no worker can be
    /// had, dropping the reply fails the request.
    pub fn run(&self, work: impl FnOnce() + Send + 'static) {
        if self.0.fetch_add(1, Ordering::Relaxed) < MOST_WAITING {
            work();
        } else {
            let _ = workers::spawn(work);
        }
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
