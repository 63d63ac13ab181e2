//! One entry of the configuration, and calls to it that can be given up on.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use crossbeam_channel::{Receiver, bounded};
use parking_lot::Mutex;

use super::activity::Activity;
use super::label::{Label, LabelError};
use crate::backend::{self, Backend, Bucket, Directory, LABEL, MAX_LABEL_BYTES, Survey, progress};
use crate::clock::{GLANCE, Moment};
use crate::config::{BackendConfig, BackendKind, Config};
use crate::crypto::MasterKey;
use crate::workers;

pub struct Site {
    /// As written in the configuration.
    pub listed: String,
    /// As reports show it.
    pub location: String,
    pub identity: String,
    pub domain: Option<String>,
    is_spare: AtomicBool,
    pub backend: Arc<dyn Backend>,
    io_timeout: Duration,
    wake_time: Duration,
    activity: Mutex<Activity>,
    writes: AtomicUsize,
    arriving_bytes: AtomicU64,
}

/// Counts a write, and its bytes, for as long as it lives.
pub struct Writing(Arc<Site>, u64);

impl Drop for Writing {
    fn drop(&mut self) {
        self.0.arriving_bytes.fetch_sub(self.1, Ordering::SeqCst);
        self.0.writes.fetch_sub(1, Ordering::SeqCst);
    }
}

/// What a look at a site found.
pub struct Sighting {
    pub survey: Survey,
    /// `Damaged` also stands for no label at all.
    pub label: Result<Label, LabelError>,
    pub(super) label_bytes: Vec<u8>,
}

/// The answer to a call that may still be running.
pub struct Pending<T> {
    answer: io::Result<Receiver<io::Result<T>>>,
    site: Option<Arc<Site>>,
}

impl Site {
    pub fn open(entry: &BackendConfig, config: &Config) -> crate::error::Result<Arc<Self>> {
        let backend: Box<dyn Backend> = match &entry.kind {
            BackendKind::Directory(path) => {
                Box::new(Directory::new(path, entry.is_shared, config)?)
            }
            BackendKind::Bucket(bucket) => Box::new(Bucket::new(bucket, &entry.location, config)?),
        };
        Ok(Self::new(entry, config, backend))
    }

    pub fn new(entry: &BackendConfig, config: &Config, backend: Box<dyn Backend>) -> Arc<Self> {
        let BackendConfig { listed, location, domain, .. } = entry.clone();
        Arc::new(Self {
            listed,
            location,
            identity: entry.identity(),
            domain,
            is_spare: AtomicBool::new(entry.is_spare),
            io_timeout: config.io_timeout,
            wake_time: if backend.is_remote() { Duration::ZERO } else { config.wake_time },
            backend: backend.into(),
            activity: Mutex::default(),
            writes: AtomicUsize::new(0),
            arriving_bytes: AtomicU64::new(0),
        })
    }

    /// The same backend, for calls that are timed apart from the others, with no time to wake.
    pub fn with_timeout(&self, io_timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            listed: self.listed.clone(),
            location: self.location.clone(),
            identity: self.identity.clone(),
            domain: self.domain.clone(),
            is_spare: AtomicBool::new(self.is_spare()),
            backend: Arc::clone(&self.backend),
            io_timeout,
            wake_time: Duration::ZERO,
            activity: Mutex::default(),
            writes: AtomicUsize::default(),
            arriving_bytes: AtomicU64::default(),
        })
    }

    /// Whether its entry says so.
    pub fn is_spare(&self) -> bool {
        self.is_spare.load(Ordering::SeqCst)
    }

    pub fn promote(&self) {
        self.is_spare.store(false, Ordering::SeqCst);
    }

    /// Whether a call that timed out is still running. It could yet write, so nothing else may.
    pub fn is_stuck(&self) -> bool {
        self.activity.lock().is_stuck
    }

    pub fn begin_writing(self: &Arc<Self>, bytes: u64) -> Writing {
        self.arriving_bytes.fetch_add(bytes, Ordering::SeqCst);
        self.writes.fetch_add(1, Ordering::SeqCst);
        Writing(Arc::clone(self), bytes)
    }

    /// Of the writes that are under way.
    pub fn arriving_bytes(&self) -> u64 {
        self.arriving_bytes.load(Ordering::SeqCst)
    }

    pub fn is_writing(&self) -> bool {
        self.writes.load(Ordering::SeqCst) > 0
    }

    /// Whether it has made no progress for `io_timeout`. It may yet be given longer.
    pub fn is_late(&self) -> bool {
        let activity = self.activity.lock();
        activity.is_running() && activity.silence(Moment::now()) >= self.io_timeout
    }

    /// Whether it has made no progress for this many `timeouts`, and any time to wake besides.
    pub fn is_overdue(&self, timeouts: u32) -> bool {
        let (activity, now) = (self.activity.lock(), Moment::now());
        let wake_time = if activity.may_be_waking(now) { self.wake_time } else { Duration::ZERO };
        activity.silence(now) >= self.io_timeout * timeouts + wake_time
    }

    /// No cache could have answered the call that is ending, so the disk is awake.
    pub fn note_medium_reached(&self) {
        self.activity.lock().note_medium_reached(Moment::now());
    }

    /// Gives up its lock, if it answers.
    pub fn release(self: &Arc<Self>) {
        let release = |backend: &dyn Backend| {
            backend.release();
            Ok(())
        };
        let _ = self.start(release).wait();
    }

    pub fn start<T: Send + 'static>(
        self: &Arc<Self>,
        call: impl Fn(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        if self.is_stuck() {
            return Pending::failed(no_answer());
        }
        let running = Running::new(self);
        let work = move || running.noting_progress(|| running.outlasting_pauses(&call));
        let answer = if self.backend.may_block() {
            workers::spawn(move || outlasting_local_limits(&work))
        } else {
            let (sender, receiver) = bounded(1);
            let _ = sender.send(work());
            Ok(receiver)
        };
        Pending { answer, site: Some(Arc::clone(self)) }
    }
}

/// Counts a call for as long as its closure lives.
struct Running {
    site: Arc<Site>,
    number: u64,
    started: Moment,
}

impl Running {
    fn new(site: &Arc<Site>) -> Self {
        let started = Moment::now();
        Self { site: Arc::clone(site), number: site.activity.lock().start(started), started }
    }

    fn noting_progress<T>(&self, call: impl FnOnce() -> T) -> T {
        let (site, number) = (Arc::clone(&self.site), self.number);
        progress::listening(move || site.activity.lock().advance(number, Moment::now()), call)
    }

    /// A connection has timers of its own at both ends, which run on while this process is paused.
    fn outlasting_pauses<T>(&self, call: impl Fn(&dyn Backend) -> io::Result<T>) -> io::Result<T> {
        let backend = &*self.site.backend;
        let was_paused = || Moment::now().paused_since(self.started) >= self.site.io_timeout / 2;
        match call(backend) {
            Err(error)
                if backend::is_unreachable(&error) && backend.is_remote() && was_paused() =>
            {
                call(backend)
            }
            outcome => outcome,
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.site.activity.lock().end(self.number, Moment::now());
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
        Self { answer: Err(error), site: None }
    }

    /// Waits for the answer, or until the site `is_hopeless`. The answer stays available.
    pub fn answers_before(&self, is_hopeless: impl Fn(&Site) -> bool) -> bool {
        let (Ok(answer), Some(site)) = (&self.answer, &self.site) else { return true };
        let mut select = crossbeam_channel::Select::new();
        select.recv(answer);
        while answer.is_empty() && select.ready_timeout(GLANCE).is_err() {
            if is_hopeless(site) {
                return false;
            }
        }
        true
    }

    /// The answer, or `TimedOut` once the site is overdue.
    pub fn wait(self) -> io::Result<T> {
        self.wait_until(|site| site.is_overdue(1))
    }

    pub fn wait_until(self, is_hopeless: impl Fn(&Site) -> bool) -> io::Result<T> {
        if self.answers_before(is_hopeless) {
            return self.answer?.recv().unwrap_or_else(|_| Err(no_answer()));
        }
        if let Some(site) = &self.site {
            let mut activity = site.activity.lock();
            activity.is_stuck = activity.is_running();
        }
        Err(no_answer())
    }
}

fn no_answer() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "timed out, with no answer within io_timeout")
}

/// A call that looks at a site, and reads its label with this key.
pub fn look(
    key: &Option<Arc<MasterKey>>,
) -> impl Fn(&dyn Backend) -> io::Result<Sighting> + Clone + Send + use<> {
    let key = key.clone();
    move |backend| {
        let survey = backend.survey()?;
        let label_bytes = match backend.read(LABEL, 0, MAX_LABEL_BYTES) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read?,
        };
        Ok(Sighting { survey, label: Label::decode(&label_bytes, key.as_deref()), label_bytes })
    }
}
