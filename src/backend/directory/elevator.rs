//! Has the long reads of one disk take turns, in sweeps through its files.
//!
//! A hard disk seeks back and forth between reads that run at once. Files that were written together
//! lie in the order of their inodes, so a sweep in that order often needs no seek at all.

use std::collections::BTreeSet;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use crate::backend::progress;

/// An inode, and an offset in it.
pub type Position = (u64, u64);

#[derive(Default)]
pub struct Elevator {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    is_busy: bool,
    sweep: u64,
    call_count: u64,
    /// A read joins the next sweep, so none waits for more than two.
    waiting: BTreeSet<(u64, Position, u64)>,
}

/// It ends when dropped.
pub struct Turn<'a>(&'a Elevator);

impl Elevator {
    pub fn await_turn(&self, position: Position) -> Turn<'_> {
        let (arrived, mut state) = (Instant::now(), self.state.lock());
        let own = (state.sweep + 1, position, state.call_count);
        state.call_count += 1;
        state.waiting.insert(own);
        while state.is_busy || state.waiting.first() != Some(&own) {
            self.changed.wait(&mut state);
            // The end of a read that it waits for is its own progress.
            progress::note();
        }
        state.waiting.remove(&own);
        (state.is_busy, state.sweep) = (true, own.0);
        progress::note_queued(arrived.elapsed());
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.state.lock().is_busy = false;
        self.0.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_for_other_reads_is_not_taken_for_a_slow_disk() {
        let (elevator, pause) = (Elevator::default(), std::time::Duration::from_millis(50));
        let first = elevator.await_turn((1, 0));
        std::thread::scope(|scope| {
            let second = scope.spawn(|| {
                let started = Instant::now();
                let ((), own_time) = progress::timed(|| drop(elevator.await_turn((2, 0))));
                started.elapsed() - own_time
            });
            while elevator.state.lock().call_count < 2 {
                std::thread::yield_now();
            }
            std::thread::sleep(pause);
            drop(first);
            assert!(second.join().unwrap() >= pause);
        });
    }

    #[test]
    fn reads_go_in_order_and_later_ones_cannot_starve_them() {
        let (elevator, order) = (Elevator::default(), Mutex::new(Vec::new()));
        let await_calls = |count| {
            while elevator.state.lock().call_count < count {
                std::thread::yield_now();
            }
        };
        let read = |ino| {
            let _turn = elevator.await_turn((ino, 0));
            order.lock().push(ino);
            await_calls(5);
        };
        std::thread::scope(|scope| {
            let first = elevator.await_turn((5, 0));
            [9, 3, 7].into_iter().for_each(|ino| _ = scope.spawn(move || read(ino)));
            await_calls(4);
            drop(first);
            while order.lock().is_empty() {
                std::thread::yield_now();
            }
            read(4);
        });
        assert_eq!(order.into_inner(), [3, 7, 9, 4]);
    }
}
