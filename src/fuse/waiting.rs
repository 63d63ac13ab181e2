//! Keeps requests that wait for disks from taking all the threads that read requests.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::workers;

pub const THREADS: usize = 8;
const MOST_WAITING: usize = THREADS / 2;
/// A program can ask for any amount of read-ahead without waiting for it.
const MOST_READS_PER_CALLER: usize = 16;

#[derive(Default)]
pub struct Waiting {
    count: AtomicUsize,
    readers: Arc<Mutex<HashMap<u32, Reader>>>,
}

#[derive(Default)]
struct Reader {
    running: usize,
    queued: VecDeque<Box<dyn FnOnce() + Send>>,
}

/// A read that is running. When it ends, its thread serves those that its caller has queued.
struct Slot(Arc<Mutex<HashMap<u32, Reader>>>, u32);

impl Waiting {
    /// Runs `work` here unless many threads are in such work already, and otherwise on a worker.
    /// The kernel bounds how many: one for each program. If no worker can be had, dropping the reply
    /// fails the request.
    pub fn run(&self, work: impl FnOnce() + Send + 'static) {
        if self.count.fetch_add(1, Ordering::Relaxed) < MOST_WAITING {
            work();
        } else {
            let _ = workers::spawn(work);
        }
        self.count.fetch_sub(1, Ordering::Relaxed);
    }

    /// The same for the read that `prepare` returns, once its caller has few enough running.
    pub fn read<R>(&self, caller: u32, prepare: impl FnOnce() -> R + Send + 'static)
    where
        R: FnOnce() + Send + 'static,
    {
        let mut readers = self.readers.lock();
        let reader = readers.entry(caller).or_default();
        if reader.running == MOST_READS_PER_CALLER {
            return reader.queued.push_back(Box::new(move || prepare()()));
        }
        reader.running += 1;
        drop(readers);
        let (slot, read) = (Slot(Arc::clone(&self.readers), caller), prepare());
        self.run(move || (read(), drop(slot)).1);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        loop {
            let mut readers = self.0.lock();
            let Some(reader) = readers.get_mut(&self.1) else { return };
            let Some(read) = reader.queued.pop_front() else {
                reader.running -= 1;
                if reader.running == 0 {
                    readers.remove(&self.1);
                }
                return;
            };
            drop(readers);
            read();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_caller_with_many_reads_takes_few_threads_and_holds_up_nobody() {
        let waiting = Waiting { count: MOST_WAITING.into(), ..Waiting::default() };
        let ((open, gate), (start, started)) =
            (crossbeam_channel::bounded::<()>(0), crossbeam_channel::unbounded());
        for caller in [1; 100].into_iter().chain([2]) {
            let (gate, start) = (gate.clone(), start.clone());
            waiting.read(caller, move || {
                start.send(caller).map(|()| move || _ = gate.recv()).unwrap()
            });
        }
        assert_eq!(
            Vec::from_iter(started.try_iter()),
            [&[1; MOST_READS_PER_CALLER][..], &[2]].concat()
        );
        drop((open, start));
        assert_eq!(started.iter().count(), 100 - MOST_READS_PER_CALLER);
    }
}
