//! Threads for calls that may never return, such as any call to a dying disk.
//!
//! A fixed pool would fill up with such calls, so this one grows on demand and shrinks when idle.
//! It stays bounded because callers wait for their calls, and stop calling a backend that hangs.

use std::cell::Cell;
use std::io;
use std::panic::AssertUnwindSafe;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::{Condvar, Mutex, MutexGuard};

type Job = Box<dyn FnOnce(&dyn Fn()) + Send>;

const IDLE_LIFETIME: Duration = Duration::from_secs(30);
const PIPELINE_DEPTH: usize = 8;

/// A stack, so that the thread with the warmest caches works next.
static IDLE: Mutex<Vec<Sender<Job>>> = Mutex::new(Vec::new());

/// Runs `work` on another thread. Dropping the receiver abandons the result, not the work.
pub fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<Receiver<T>> {
    let (answer, receiver) = bounded(1);
    let job: Job = Box::new(move |become_idle| {
        let result = work();
        // Before answering, so that the caller's next job finds this thread.
        become_idle();
        let _ = answer.send(result);
    });
    let idle = IDLE.lock().pop();
    let worker = idle.map_or_else(start_worker, Ok)?;
    worker.send(job).map_err(|_| io::Error::other("a worker thread has ended"))?;
    Ok(receiver)
}

thread_local!(static CONTAINS_PANIC: Cell<bool> = const { Cell::new(false) });

/// `None` if `work` panics. It is for other crates' code, and must hold no lock of the pool.
pub fn containing_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    let before = CONTAINS_PANIC.replace(true);
    let outcome = std::panic::catch_unwind(AssertUnwindSafe(work));
    CONTAINS_PANIC.set(before);
    outcome.ok()
}

pub fn is_panic_contained() -> bool {
    CONTAINS_PANIC.get()
}

/// Runs `work` on all items at once, and gives up on those that take longer than `patience`.
pub fn each_within<I: Send + 'static, T: Send + 'static>(
    items: impl IntoIterator<Item = I>,
    patience: Duration,
    work: fn(I) -> Option<T>,
) -> Vec<Option<T>> {
    let deadline = Instant::now() + patience;
    let calls = Vec::from_iter(items.into_iter().map(|item| spawn(move || work(item))));
    calls.into_iter().map(|call| call.ok()?.recv_deadline(deadline).ok()?).collect()
}

fn start_worker() -> io::Result<Sender<Job>> {
    let (sender, jobs) = bounded::<Job>(1);
    let own = sender.clone();
    let serve = move || {
        loop {
            if let Ok(job) = jobs.recv_timeout(IDLE_LIFETIME) {
                job(&|| IDLE.lock().push(own.clone()));
                continue;
            }
            // If this thread is not listed, someone has just taken it and a job is on its way.
            let mut idle = IDLE.lock();
            if let Some(index) = idle.iter().position(|listed| listed.same_channel(&own)) {
                idle.remove(index);
                return;
            }
        }
    };
    match std::thread::Builder::new().name("backend-io".into()).spawn(serve) {
        Ok(_) => Ok(sender),
        Err(error) => Err(io::Error::new(io::ErrorKind::OutOfMemory, error)),
    }
}

/// Bounds how much of something threads use at once. They get it in the order that they ask.
pub struct Permits {
    total: usize,
    /// Held by the one who is next.
    turn: Mutex<()>,
    taken: Mutex<usize>,
    given_back: Condvar,
}

/// It is given back when dropped.
pub struct Permit<'a>(&'a Permits, usize);

impl Permits {
    pub fn new(total: usize) -> Self {
        Self { total, turn: Mutex::new(()), taken: Mutex::new(0), given_back: Condvar::new() }
    }

    /// An amount beyond the total waits until nothing else is taken.
    pub fn take(&self, amount: usize) -> Permit<'_> {
        let (turn, mut taken) = (self.turn.lock(), self.taken.lock());
        self.given_back.wait_while(&mut taken, |it| *it > 0 && *it + amount > self.total);
        *taken += amount;
        MutexGuard::unlock_fair(turn);
        Permit(self, amount)
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        *self.0.taken.lock() -= self.1;
        self.0.given_back.notify_one();
    }
}

/// Runs `work` on each item with up to `threads` threads, and `finish` here as results come in.
/// With fewer than two, or if none can be had, it all runs here, in order.
pub fn for_each<I: Send, O: Send>(
    items: impl Iterator<Item = I> + Send,
    threads: usize,
    work: impl Fn(I) -> O + Sync,
    mut finish: impl FnMut(O),
) {
    let items = Mutex::new(items.fuse());
    let next = || items.lock().next();
    let (sender, results) = bounded(0);
    std::thread::scope(|scope| {
        for _ in (0..threads).filter(|_| threads > 1) {
            let (sender, next, work) = (sender.clone(), &next, &work);
            let serve = move || while next().is_some_and(|item| sender.send(work(item)).is_ok()) {};
            let _ = std::thread::Builder::new().spawn_scoped(scope, serve);
        }
        drop(sender);
        results.into_iter().for_each(&mut finish);
    });
    std::iter::from_fn(next).map(work).for_each(finish);
}

/// Passes `items` to `consume` here, in order, until that fails. With `is_parallel`, another thread
/// makes the next ones meanwhile, if one can be had.
pub fn pipeline<T: Send, E>(
    items: impl Iterator<Item = T> + Send,
    is_parallel: bool,
    mut consume: impl FnMut(T) -> Result<(), E>,
) -> Result<(), E> {
    let items = Mutex::new(items.fuse());
    let next = || items.lock().next();
    std::thread::scope(|scope| {
        let (sender, made) = bounded(PIPELINE_DEPTH);
        let make = move || while next().is_some_and(|item| sender.send(item).is_ok()) {};
        drop(is_parallel.then(move || std::thread::Builder::new().spawn_scoped(scope, make)));
        made.into_iter().try_for_each(&mut consume)
    })?;
    std::iter::from_fn(next).try_for_each(consume)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pipeline_keeps_the_order_and_stops_at_a_failure() {
        for is_parallel in [false, true] {
            let mut seen = Vec::new();
            let consume = |item| (item < 100).then(|| seen.push(item)).ok_or(item);
            assert_eq!(pipeline(0.., is_parallel, consume), Err(100));
            assert_eq!(seen, Vec::from_iter(0..100));
        }
    }
}
