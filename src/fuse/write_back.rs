//! Passes the kernel's write-back to the pool, and holds programs up while too much of it waits.
//!
//! A program needs a page read before it can store into it, so it is stopped at that read. There it
//! holds no lock and can be killed. One that has many pages cached gets past that, and is stopped by
//! leaving its write-back without an answer. It may then hold its file's lock, which an `rm` needs. So
//! nothing is held for good: all is let go after a second, and then after twice as long each time.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};

use crate::error::Result;
use crate::ids::Ino;
use crate::pool::{Pool, Sequence};
use crate::processes::Process;
use crate::workers;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
const FIRST_HOLD: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Write {
    pub ino: Ino,
    pub offset: u64,
    pub bytes: Bytes,
    pub sent: Sequence,
}

type Answer = Box<dyn FnOnce(Result<()>) + Send>;
type Read = (Process, Box<dyn FnOnce() + Send>);

enum Job {
    Store(Write, Answer),
    Hold(Read),
}

/// One thread serves it, so none that reads requests is ever held up. That ends when this is dropped.
pub struct WriteBackQueue {
    jobs: Sender<Job>,
    withholds_answers: Arc<AtomicBool>,
}

impl WriteBackQueue {
    pub fn start(pool: Arc<Pool>) -> io::Result<Self> {
        let ((jobs, queued), withholds_answers) = (unbounded(), Arc::<AtomicBool>::default());
        let shared = Arc::clone(&withholds_answers);
        let thread = std::thread::Builder::new().name("write-back".into());
        thread.spawn(move || serve(&pool, &queued, &shared))?;
        Ok(Self { jobs, withholds_answers })
    }

    pub fn push(&self, write: Write, answer: impl FnOnce(Result<()>) + Send + 'static) {
        let _ = self.jobs.send(Job::Store(write, Box::new(answer)));
    }

    pub fn hold_read(&self, caller: Process, read: impl FnOnce() + Send + 'static) {
        let _ = self.jobs.send(Job::Hold((caller, Box::new(read))));
    }

    pub fn withholds_answers(&self) -> bool {
        self.withholds_answers.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
struct Held {
    reads: Vec<Read>,
    answers: Vec<Answer>,
    /// While the backlog is too large.
    round: Option<Round>,
}

/// The time since all was last let go.
#[derive(Clone, Copy)]
struct Round {
    started: Instant,
    length: Duration,
    backlog: f64,
}

impl Held {
    /// A program that is stopped at its reads never adds this much in one round.
    fn is_outrun(&self, backlog: f64) -> bool {
        backlog > self.round.map_or(1.0, |round| round.backlog) + 1.0
    }

    fn review(&mut self, backlog: f64) {
        let is_due =
            backlog <= 1.0 || self.round.is_some_and(|it| it.started.elapsed() >= it.length);
        if is_due || self.round.is_none() {
            let length = self.round.map_or(FIRST_HOLD, |round| 2 * round.length);
            self.round =
                (backlog > 1.0).then(|| Round { started: Instant::now(), length, backlog });
        }
        if !self.is_outrun(backlog) {
            self.answers.drain(..).for_each(|answer| answer(Ok(())));
        }
        // A file is not released while a read of it is unanswered.
        let reads =
            Vec::from_iter(self.reads.extract_if(.., |(caller, _)| is_due || caller.is_ending()));
        if !reads.is_empty() {
            let _ = workers::spawn(move || reads.into_iter().for_each(|(_, read)| read()));
        }
    }
}

fn serve(pool: &Pool, queued: &Receiver<Job>, withholds_answers: &AtomicBool) {
    let (mut held, mut next_retry, mut tried) = (Held::default(), Instant::now(), 0);
    loop {
        let is_idle = held.round.is_none() && held.reads.is_empty() && held.answers.is_empty();
        let next = match pool.waiting_page_bytes() {
            0 if is_idle => queued.recv().map_err(Into::into),
            _ => queued.recv_deadline(next_retry),
        };
        match next {
            Ok(Job::Store(Write { ino, offset, bytes, sent }, answer)) => {
                match pool.write_back(ino, offset, bytes, sent) {
                    Ok(true) if held.is_outrun(pool.backlog()) => held.answers.push(answer),
                    outcome => answer(outcome.map(drop)),
                }
            }
            Ok(Job::Hold(read)) => held.reads.push(read),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if Instant::now() >= next_retry {
            pool.retry_waiting_pages(&mut tried);
            held.review(pool.backlog());
            next_retry = Instant::now() + RETRY_PAUSE;
        }
        withholds_answers.store(!held.answers.is_empty(), Ordering::Relaxed);
    }
}
