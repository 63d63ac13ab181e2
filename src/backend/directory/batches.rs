//! Has the files that are bound for one disk written one after another, and synced together.
//!
//! Each sync costs a hard disk several seeks, to its filesystem's journal and back, and files that are
//! written at once cost more. This only orders the calls. Each still syncs its own file, and gets its own answer.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::backend::progress;

/// A third of a second on a hard disk, of which the sync is then a tenth.
const MOST_BYTES: usize = 32 << 20;
/// Each is an open file.
const MOST_FILES: usize = 8;

pub struct Batches {
    /// A sync shows no progress until it ends, so a batch is kept to what the disk takes in this time.
    time: Duration,
    state: Mutex<State>,
    changed: Condvar,
    called: Condvar,
}

#[derive(Default)]
struct State {
    /// Calls are numbered as they come, and write in that order.
    call_count: u64,
    turn: u64,
    /// What the disk would have taken in `time`, at the speed of the last batch.
    affordable_bytes: usize,
    /// The last batch was long enough to tell the disk's speed, and to expect more.
    is_streaming: bool,
    batch: Batch,
}

#[derive(Default)]
struct Batch {
    began: Option<Instant>,
    bytes: usize,
    members: usize,
    is_closed: bool,
    /// How many syncs it has had, and how many members wait for the next.
    round: u32,
    ready: usize,
}

impl State {
    fn is_batch_full(&self) -> bool {
        self.batch.members >= MOST_FILES
            || self.batch.bytes >= self.affordable_bytes.min(MOST_BYTES)
    }
}

/// A call's place in a batch. The next batch begins once all are dropped.
pub struct Place<'a> {
    batches: &'a Batches,
    has_turn: bool,
}

impl Batches {
    pub fn new(time: Duration) -> Self {
        Self { time, state: Mutex::default(), changed: Condvar::new(), called: Condvar::new() }
    }

    /// Waits for the turn to write this many bytes.
    pub fn join(&self, bytes: usize) -> Place<'_> {
        let mut state = self.state.lock();
        let number = state.call_count;
        state.call_count += 1;
        self.called.notify_one();
        self.wait(&mut state, |state| state.turn == number && !state.batch.is_closed);
        state.batch.began.get_or_insert_with(Instant::now);
        state.batch.bytes += bytes;
        state.batch.members += 1;
        Place { batches: self, has_turn: true }
    }

    /// Waits for one more call while the disk is still sure to be busy with those before it.
    fn linger(&self, state: &mut MutexGuard<'_, State>) {
        if let Some(began) =
            state.batch.began.filter(|_| state.is_streaming && !state.is_batch_full())
        {
            let share = state.batch.bytes as f64 / state.affordable_bytes as f64;
            let is_last = |state: &mut State| state.turn + 1 == state.call_count;
            self.called.wait_while_until(state, is_last, began + self.time.mul_f64(share / 2.0));
        }
    }

    /// The steps of the calls that it waits for are its own progress.
    fn wait(&self, state: &mut MutexGuard<'_, State>, is_over: impl Fn(&State) -> bool) {
        while !is_over(state) {
            self.changed.wait(state);
            progress::note();
        }
    }
}

impl Place<'_> {
    /// Lets the next call write. This one should then wait for its bytes to go out, since each arrival
    /// at `sync` shows the others that the disk is at work.
    pub fn end_writing(&mut self) {
        let mut state = self.batches.state.lock();
        self.batches.linger(&mut state);
        self.end_turn(&mut state);
    }

    /// Follows `end_writing`. Runs `sync` once the whole batch is ready for it. One member goes first, and so leaves the others
    /// next to nothing to do.
    pub fn sync<T>(&mut self, sync: impl FnOnce() -> T) -> T {
        let (batches, mut state) = (self.batches, self.batches.state.lock());
        let round = state.batch.round;
        state.batch.ready += 1;
        batches.changed.notify_all();
        batches.wait(&mut state, |State { batch, .. }| {
            batch.round != round || (batch.is_closed && batch.ready == batch.members)
        });
        if state.batch.round != round {
            drop(state);
            return sync();
        }
        state.batch.ready = 0;
        let outcome = MutexGuard::unlocked(&mut state, sync);
        state.batch.round += 1;
        batches.changed.notify_all();
        outcome
    }

    fn end_turn(&mut self, state: &mut State) {
        if std::mem::take(&mut self.has_turn) {
            state.turn += 1;
            state.batch.is_closed = state.turn == state.call_count || state.is_batch_full();
            self.batches.changed.notify_all();
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let (batches, mut state) = (self.batches, self.batches.state.lock());
        self.end_turn(&mut state);
        state.batch.members -= 1;
        if state.batch.members == 0 {
            let Batch { began, bytes, .. } = std::mem::take(&mut state.batch);
            let share = began.map_or(1.0, |it| it.elapsed().div_duration_f64(batches.time));
            state.affordable_bytes = (bytes as f64 / share) as usize;
            state.is_streaming = bytes >= MOST_BYTES / 4;
        }
        batches.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What `count` calls that are all waiting do, as `w` for a write and `s` for a sync. Those that
    /// `fail` stop after their write.
    fn steps(batches: &Batches, count: u64, fail: fn(u64) -> bool) -> String {
        let (steps, first) = (Mutex::new(String::new()), batches.state.lock().call_count + 1);
        let mut blocker = batches.join(1 << 10);
        blocker.end_writing();
        blocker.sync(|| ());
        std::thread::scope(|scope| {
            for number in 0..count {
                let steps = &steps;
                scope.spawn(move || {
                    let mut place = batches.join(1 << 10);
                    steps.lock().push('w');
                    if !fail(number) {
                        place.end_writing();
                        (0..2).for_each(|_| place.sync(|| steps.lock().push('s')));
                    }
                });
                while batches.state.lock().call_count <= first + number {
                    std::thread::yield_now();
                }
            }
            drop(blocker);
        });
        steps.into_inner()
    }

    #[test]
    fn calls_that_wait_are_written_first_and_then_synced() {
        let steps = steps(&Batches::new(Duration::from_secs(3600)), 10, |_| false);
        assert_eq!(steps, ["w".repeat(8), "s".repeat(16), "wwssss".into()].concat());
    }

    #[test]
    fn a_slow_disk_gets_one_file_at_a_time() {
        assert_eq!(steps(&Batches::new(Duration::from_nanos(1)), 3, |_| false), "wss".repeat(3));
    }

    #[test]
    fn a_call_that_fails_holds_up_no_other() {
        let batches = Batches::new(Duration::from_secs(3600));
        assert_eq!(steps(&batches, 5, |number| number % 2 == 0), "wwwwwssss");
        assert_eq!(steps(&batches, 5, |_| true), "wwwww");
    }
}
