//! Passes the kernel's write-back to the pool, and holds its answers back while too much of it waits.
//!
//! The kernel stops a program that has many pages without an answer, which bounds the memory. One
//! thread serves them all, so none that reads requests is ever held up.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, unbounded};

use crate::error::Result;
use crate::ids::Ino;
use crate::pool::{Pool, Sequence};

const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub struct Write {
    pub ino: Ino,
    pub offset: u64,
    pub bytes: Bytes,
    pub sent: Sequence,
}

type Answer = Box<dyn FnOnce(Result<()>) + Send>;

/// Its thread ends when it is dropped.
pub struct WriteBackQueue(Sender<(Write, Answer)>);

impl WriteBackQueue {
    pub fn start(pool: Arc<Pool>) -> io::Result<Self> {
        let (queue, queued) = unbounded();
        std::thread::Builder::new()
            .name("write-back".into())
            .spawn(move || serve(&pool, &queued))?;
        Ok(Self(queue))
    }

    pub fn push(&self, write: Write, answer: impl FnOnce(Result<()>) + Send + 'static) {
        let _ = self.0.send((write, Box::new(answer)));
    }
}

fn serve(pool: &Pool, queued: &Receiver<(Write, Answer)>) {
    let (mut unanswered, mut next_retry, mut tried) = (Vec::<Answer>::new(), Instant::now(), 0);
    loop {
        let next = match pool.waiting_page_bytes() {
            0 if unanswered.is_empty() => queued.recv().map_err(Into::into),
            _ => queued.recv_deadline(next_retry),
        };
        match next {
            Ok((write, answer)) => {
                match pool.write_back(write.ino, write.offset, write.bytes, write.sent) {
                    Ok(true) if pool.has_many_waiting_pages() => unanswered.push(answer),
                    outcome => answer(outcome.map(drop)),
                }
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if Instant::now() >= next_retry {
            pool.retry_waiting_pages(&mut tried);
            next_retry = Instant::now() + RETRY_PAUSE;
        }
        if !pool.has_many_waiting_pages() {
            unanswered.drain(..).for_each(|answer| answer(Ok(())));
        }
    }
}
