//! One entry of the configuration, and calls to it that can be given up on.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, bounded};

use super::label::{Label, LabelError, MAX_LABEL_BYTES};
use crate::backend::{self, Backend, Bucket, Directory, LABEL, Survey};
use crate::config::{BackendConfig, BackendKind};
use crate::workers;

pub struct Site {
    /// As written in the configuration.
    pub listed: String,
    /// As reports show it.
    pub location: String,
    pub identity: String,
    pub domain: Option<String>,
    pub backend: Box<dyn Backend>,
    running_calls: AtomicUsize,
    was_given_up_on: AtomicBool,
}

/// What a look at a site found.
pub struct Sighting {
    pub survey: Survey,
    /// `Damaged` also stands for no label at all.
    pub label: Result<Label, LabelError>,
}

/// The answer to a call that may still be running.
pub struct Pending<T> {
    answer: io::Result<Receiver<io::Result<T>>>,
    started: Instant,
    site: Option<Arc<Site>>,
}

impl Site {
    pub fn open(config: &BackendConfig, io_timeout: Duration) -> crate::error::Result<Arc<Self>> {
        let backend: Box<dyn Backend> = match &config.kind {
            BackendKind::Directory(path) => Box::new(Directory::new(path)),
            BackendKind::Bucket(bucket) => Box::new(Bucket::new(bucket, io_timeout)?),
        };
        Ok(Self::new(config, backend))
    }

    pub fn new(config: &BackendConfig, backend: Box<dyn Backend>) -> Arc<Self> {
        let BackendConfig { listed, location, domain, .. } = config.clone();
        let (identity, (running_calls, was_given_up_on)) = (config.identity(), Default::default());
        Arc::new(Self {
            listed,
            location,
            identity,
            domain,
            backend,
            running_calls,
            was_given_up_on,
        })
    }

    /// Whether a call that timed out is still running. It could yet write, so nothing else may.
    pub fn is_stuck(&self) -> bool {
        if self.running_calls.load(Ordering::SeqCst) == 0 {
            self.was_given_up_on.store(false, Ordering::SeqCst);
        }
        self.was_given_up_on.load(Ordering::SeqCst)
    }

    pub fn is_idle(&self) -> bool {
        self.running_calls.load(Ordering::SeqCst) == 0
    }

    pub fn start<T: Send + 'static>(
        self: &Arc<Self>,
        call: impl Fn(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        if self.is_stuck() {
            return Pending::failed(no_answer());
        }
        let running = Running::new(self);
        let work = move || call(&*running.0.backend);
        let answer = if self.backend.may_block() {
            workers::spawn(move || outlasting_local_limits(&work))
        } else {
            let (sender, receiver) = bounded(1);
            let _ = sender.send(work());
            Ok(receiver)
        };
        Pending { answer, started: Instant::now(), site: Some(Arc::clone(self)) }
    }
}

/// Counts a call for as long as its closure lives.
struct Running(Arc<Site>);

impl Running {
    fn new(site: &Arc<Site>) -> Self {
        site.running_calls.fetch_add(1, Ordering::SeqCst);
        Self(Arc::clone(site))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.running_calls.fetch_sub(1, Ordering::SeqCst);
    }
}

/// A shortage of descriptors is usually over once other calls have finished.
fn outlasting_local_limits<T>(call: impl Fn() -> io::Result<T>) -> io::Result<T> {
    for pause_ms in [1, 4, 15, 60] {
        match call() {
            Err(error) if backend::is_local_limit(&error) => {
                std::thread::sleep(Duration::from_millis(pause_ms));
            }
            result => return result,
        }
    }
    call()
}

impl<T> Pending<T> {
    pub fn failed(error: io::Error) -> Self {
        Self { answer: Err(error), started: Instant::now(), site: None }
    }

    /// Whether the answer is in by `limit` after the start. It stays available either way.
    pub fn answers_within(&self, limit: Duration) -> bool {
        let Ok(answer) = &self.answer else { return true };
        let mut select = crossbeam_channel::Select::new();
        select.recv(answer);
        !answer.is_empty() || select.ready_deadline(self.started + limit).is_ok()
    }

    /// The answer, or `TimedOut` if there is none by `limit` after the start.
    pub fn wait(self, limit: Duration) -> io::Result<T> {
        self.answer?.recv_deadline(self.started + limit).unwrap_or_else(|_| {
            if let Some(site) = &self.site {
                site.was_given_up_on.store(true, Ordering::SeqCst);
            }
            Err(no_answer())
        })
    }
}

fn no_answer() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "no answer within io_timeout")
}

pub fn look(backend: &dyn Backend) -> io::Result<Sighting> {
    let survey = backend.survey()?;
    let label = match backend.read(LABEL, 0, MAX_LABEL_BYTES) {
        Ok(bytes) => Label::decode(&bytes),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(LabelError::Damaged),
        Err(error) => return Err(error),
    };
    Ok(Sighting { survey, label })
}
