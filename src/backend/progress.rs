//! Lets a call that makes many round trips show that it is not hung.
//!
//! The listener belongs to the thread, so one call's progress cannot pass for another's.

use std::cell::RefCell;

thread_local!(static LISTENER: RefCell<Option<Box<dyn Fn()>>> = const { RefCell::new(None) });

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
