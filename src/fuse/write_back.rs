//! Passes the kernel's write-back to the pool, and holds programs up while too much of it waits.
//!
//! A program needs a page read before it can store into it, so those reads are slowed to a page in a
//! second or more. One that has many pages cached gets past that, and is stopped by leaving its
//! write-back without an answer. It may then hold its file's lock, which an `rm` needs. So it is let go
//! after a second, and after twice as long each further time.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};

use crate::error::Result;
use crate::ids::Ino;
use crate::pool::{Pool, Sequence};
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
type Read = Box<dyn FnOnce() + Send>;

enum Job {
    Store(Write, Answer),
    Delay(Read),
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

    pub fn delay_read(&self, read: impl FnOnce() + Send + 'static) {
        let _ = self.jobs.send(Job::Delay(Box::new(read)));
    }

    pub fn withholds_answers(&self) -> bool {
        self.withholds_answers.load(Ordering::Relaxed)
    }
}

struct Held {
    /// Each with its time of arrival.
    reads: Vec<(Instant, Read)>,
    answers: Vec<Answer>,
    /// When the first of those was withheld, and for how long they are.
    withheld_at: Instant,
    hold: Duration,
    /// The backlog beyond which they are. Slowed reads take hours to get there.
    ceiling: f64,
}

impl Held {
    fn new() -> Self {
        let (reads, answers) = Default::default();
        Self { reads, answers, withheld_at: Instant::now(), hold: FIRST_HOLD, ceiling: 2.0 }
    }

    fn withhold(&mut self, answer: Answer) {
        if self.answers.is_empty() {
            self.withheld_at = Instant::now();
        }
        self.answers.push(answer);
    }

    fn review(&mut self, backlog: f64) {
        let is_due = |(arrived, _): &mut (Instant, Read)| {
            backlog <= 1.0 || arrived.elapsed().as_secs_f64() >= backlog
        };
        let reads = Vec::from_iter(self.reads.extract_if(.., is_due));
        if !reads.is_empty() {
            let _ = workers::spawn(move || reads.into_iter().for_each(|(_, read)| read()));
        }
        if !self.answers.is_empty() && self.withheld_at.elapsed() >= self.hold {
            (self.hold, self.ceiling) = (2 * self.hold, backlog + 1.0);
        }
        if backlog <= self.ceiling {
            self.answers.drain(..).for_each(|answer| answer(Ok(())));
        }
        if backlog <= 1.0 {
            *self = Self::new();
        }
    }

    fn is_idle(&self) -> bool {
        self.reads.is_empty() && self.answers.is_empty() && self.hold == FIRST_HOLD
    }
}

fn serve(pool: &Pool, queued: &Receiver<Job>, withholds_answers: &AtomicBool) {
    let (mut held, mut next_retry, mut tried) = (Held::new(), Instant::now(), 0);
    loop {
        let next = match pool.waiting_page_bytes() {
            0 if held.is_idle() => queued.recv().map_err(Into::into),
            _ => queued.recv_deadline(next_retry),
        };
        match next {
            Ok(Job::Store(Write { ino, offset, bytes, sent }, answer)) => {
                match pool.write_back(ino, offset, bytes, sent) {
                    Ok(true) if pool.backlog() > held.ceiling => held.withhold(answer),
                    outcome => answer(outcome.map(drop)),
                }
            }
            Ok(Job::Delay(read)) => held.reads.push((Instant::now(), read)),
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
