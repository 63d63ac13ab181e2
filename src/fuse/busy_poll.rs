//! Lets one thread serve a program that sends requests in quick succession, while the rest stand by.
//!
//! Creating or reading a small file is a chain of requests that each take a few microseconds.
//! Waking a thread for one takes ten times as long. So the leader waits awake for the next request,
//! and the others keep off the device, where the kernel would wake one of them every time.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const LINGER: Duration = Duration::from_micros(300);
/// After a longer silence the next request is unlikely to be close either.
const QUICK_SUCCESSION: Duration = Duration::from_millis(1);
/// A leader that has not replied for this long is held up, and the others go back to work.
const PATIENCE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct BusyPoll {
    /// Left unset on one processor, where waiting awake only holds up the caller.
    device: OnceLock<OwnedFd>,
    state: Mutex<State>,
    vacated: Condvar,
    /// Held by the first thread that stands by, so that only one needs a timer.
    watching: Mutex<()>,
}

#[derive(Default)]
struct State {
    leader: Option<ThreadId>,
    last_reply: Option<Instant>,
    last_caller: u32,
}

impl State {
    fn has_replied_within(&self, time: Duration) -> bool {
        self.last_reply.is_some_and(|at| at.elapsed() < time)
    }
}

/// Leads or stands by when it is dropped, which is after the reply.
pub struct Turn<'a>(&'a BusyPoll);

impl BusyPoll {
    pub fn watch(&self, device: OwnedFd) {
        if std::thread::available_parallelism().is_ok_and(|count| count.get() > 1) {
            let _ = self.device.set(device);
        }
    }

    /// For a short request from the thread `caller`, which is 0 if the kernel itself has sent it.
    /// Callers that alternate are served by all threads.
    pub fn turn(&self, caller: u32) -> Option<Turn<'_>> {
        self.device.get()?;
        if caller == 0 || std::mem::replace(&mut self.state.lock().last_caller, caller) == caller {
            return Some(Turn(self));
        }
        self.vacate();
        None
    }

    /// Sends all threads back to the device.
    pub fn vacate(&self) {
        if self.state.lock().leader.take().is_some() {
            self.vacated.notify_one();
        }
    }

    pub fn is_request_waiting(&self) -> bool {
        self.device.get().is_some_and(|device| {
            poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
        })
    }

    fn linger(&self) {
        let started = Instant::now();
        while !self.is_request_waiting() {
            if started.elapsed() >= LINGER {
                return self.vacate();
            }
            std::thread::yield_now();
        }
    }

    fn stand_by(&self) {
        let (_watching, mut state) = (self.watching.lock(), self.state.lock());
        while state.leader.is_some() && state.has_replied_within(PATIENCE) {
            self.vacated.wait_for(&mut state, PATIENCE);
        }
        state.leader = None;
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (own, mut state) = (std::thread::current().id(), self.0.state.lock());
        if state.leader.is_some_and(|leader| leader != own) {
            drop(state);
            return self.0.stand_by();
        }
        let leads = state.has_replied_within(QUICK_SUCCESSION);
        (state.leader, state.last_reply) = (leads.then_some(own), Some(Instant::now()));
        drop(state);
        if leads {
            self.0.linger();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With a request always waiting, and this thread leading for caller 7.
    fn polling() -> BusyPoll {
        let busy_poll = BusyPoll::default();
        busy_poll.device.set(std::fs::File::open("/dev/zero").unwrap().into()).unwrap();
        while busy_poll.state.lock().leader.is_none() {
            drop(busy_poll.turn(7));
        }
        busy_poll
    }

    #[test]
    fn all_threads_return_to_work_if_the_leader_is_held_up() {
        let busy_poll = polling();
        std::thread::scope(|scope| {
            (0..4).for_each(|_| drop(scope.spawn(|| drop(busy_poll.turn(7)))))
        });
        assert_ne!(busy_poll.state.lock().leader, Some(std::thread::current().id()));
    }

    #[test]
    fn another_caller_ends_the_lead_and_the_kernel_does_not() {
        let busy_poll = polling();
        std::mem::forget(busy_poll.turn(0).unwrap());
        assert!(busy_poll.state.lock().leader.is_some());
        assert!(busy_poll.turn(8).is_none() && busy_poll.state.lock().leader.is_none());
    }
}
