//! Lets a call that makes many round trips show that it is not hung, and one that queues that it is not slow.
//!
//! The listener belongs to the thread, so one call's progress cannot pass for another's.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

thread_local!(static LISTENER: RefCell<Option<Box<dyn Fn()>>> = const { RefCell::new(None) });
thread_local!(static QUEUE_TIME: Cell<Duration> = const { Cell::new(Duration::ZERO) });

/// Runs `call`, and `listener` whenever that has had an answer.
pub fn listening<T>(listener: impl Fn() + 'static, call: impl FnOnce() -> T) -> T {
    let outer = LISTENER.replace(Some(Box::new(listener)));
    let outcome = call();
    LISTENER.set(outer);
    outcome
}

pub fn note() {
    LISTENER.with_borrow(|listener| listener.iter().for_each(|listener| listener()));
}

/// This thread has waited so long for other calls.
pub fn note_queued(time: Duration) {
    QUEUE_TIME.set(QUEUE_TIME.get() + time);
}

/// Also returns how long `call` took, but for its time in queues.
pub fn timed<T>(call: impl FnOnce() -> T) -> (T, Duration) {
    let (started, queued) = (Instant::now(), QUEUE_TIME.get());
    let outcome = call();
    (outcome, started.elapsed().saturating_sub(QUEUE_TIME.get() - queued))
}
