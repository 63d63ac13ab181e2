//! One writer for a place that several machines can reach: an object that names its holder, and
//! expires unless renewed.
//!
//! Safety does not rest on clocks. A write counts only if the lease still names its writer afterwards,
//! so whoever takes the lease next sees every write that counted.

use std::io::{self, ErrorKind};
use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use crossbeam_channel::{RecvTimeoutError, Sender};
use lru::LruCache;
use parking_lot::Mutex;

use super::{is_full, is_local_limit};
use crate::error::{ForeignLease, Holder};
use crate::{clock, ids, workers};

pub const NAME: &str = "lease";
/// Written to read the server's time off it. The machines' clocks need not agree.
pub const CLOCK: &str = "lease-clock";
const RENEWALS_PER_LIFETIME: u32 = 3;
const RETRIES_PER_RENEWAL: u32 = 4;
/// Every text is padded to this, so that a cached file size cannot cut one short.
pub const TEXT_BYTES: usize = 160;
const GIVE_UP_PATIENCE: Duration = Duration::from_secs(2);

/// When this process first saw each text of a lease. Every renewal has a new one.
static FIRST_SEEN: LazyLock<Mutex<LruCache<String, Instant>>> =
    LazyLock::new(|| Mutex::new(LruCache::new(REMEMBERED_TEXTS)));
const REMEMBERED_TEXTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Whether a name at the top of a backend is that of the lease, or of something that it needs.
pub fn is_part(name: &str) -> bool {
    let scratch = name.rsplit_once('-').filter(|(_, nonce)| ids::is_full_hex(nonce));
    [NAME, CLOCK].contains(&scratch.map_or(name, |(stem, _)| stem))
}

pub fn taken_over() -> io::Error {
    io::Error::new(ErrorKind::WouldBlock, "another process has taken its lease")
}

/// Where a lease is kept.
pub trait Slot: Send + Sync {
    fn read(&self) -> io::Result<Option<Found>>;

    /// Puts a new holder in the place of `old`. `WouldBlock` if it can tell that this has changed.
    fn replace(&self, old: Option<&Found>, text: &str) -> io::Result<()>;

    /// The same for a new text of the same holder.
    fn renew(&self, own: &Found, text: &str) -> io::Result<()>;

    fn delete(&self) -> io::Result<()>;

    fn server_time(&self) -> io::Result<SystemTime>;

    /// The label beside it, which every writer changes. Empty if there is none.
    fn label(&self) -> io::Result<Vec<u8>>;
}

pub struct Found {
    /// The holder, the lifetime in milliseconds, a number that is new in each renewal, and the host.
    pub text: String,
    /// By the server's clock, and no earlier than the truth.
    pub written_by: SystemTime,
    pub e_tag: Option<String>,
}

impl Found {
    fn word(&self, index: usize) -> &str {
        self.text.split_whitespace().nth(index).unwrap_or_default()
    }

    /// It is empty for a moment while a file is created.
    fn is_lease(&self) -> bool {
        self.text.is_empty()
            || self
                .word(0)
                .split_once('-')
                .is_some_and(|(taker, term)| ids::is_full_hex(taker) && ids::is_full_hex(term))
    }

    fn lifetime(&self) -> Duration {
        Duration::from_millis(self.word(1).parse::<u32>().unwrap_or(0).into())
    }

    fn require_expired(&self, now: SystemTime) -> io::Result<()> {
        let age = now.duration_since(self.written_by).unwrap_or_default();
        // A clock that was ahead must not lock the pool until its time comes.
        let watched = FIRST_SEEN.lock().get_or_insert(self.text.clone(), Instant::now).elapsed();
        // Servers give times in whole seconds.
        let left = (self.lifetime() + Duration::from_secs(1)).checked_sub(age.max(watched));
        left.map_or(Ok(()), |left| Err(self.refusal(left)))
    }

    fn refusal(&self, left: Duration) -> io::Error {
        let name = match self.word(3) {
            "" => "another udlrcfs process".into(),
            host => format!("another udlrcfs process, on {}", host.escape_debug()),
        };
        let lease = Some(ForeignLease { text: self.text.clone(), left });
        io::Error::new(ErrorKind::WouldBlock, Holder { name, lease })
    }
}

/// This process's claim to one slot. Dropping it gives the lease up.
pub struct Lease {
    slot: Arc<dyn Slot>,
    /// For the log.
    backend: String,
    /// Tells the terms that this has begun from all others.
    taker: u64,
    lifetime: Duration,
    state: Mutex<State>,
    /// Held while a term begins.
    taking: Mutex<()>,
}

#[derive(Clone, Default)]
enum State {
    #[default]
    Released,
    /// Free, but it could not be written. Deleting is allowed, since that may make the room.
    Awaited(Traces),
    Held(Arc<Term>),
}

/// What another writer would change, by beginning or by going on.
#[derive(Clone, PartialEq)]
struct Traces {
    label: Vec<u8>,
    lease: Option<String>,
}

impl Lease {
    /// Does no I/O. A `taker` may take back what it has left behind.
    pub fn new(slot: Arc<dyn Slot>, backend: String, taker: u64, lifetime: Duration) -> Self {
        let (state, taking) = Default::default();
        Self { slot, backend, taker, lifetime, state, taking }
    }

    pub fn lifetime(&self) -> Duration {
        self.lifetime
    }

    pub fn renewal_period(&self) -> Duration {
        self.lifetime / RENEWALS_PER_LIFETIME
    }

    /// For one who writes nothing, and so goes by its own clock.
    pub fn check_free(&self) -> io::Result<()> {
        let foreign = self.slot.read()?.filter(|found| !self.is_own(found));
        foreign.map_or(Ok(()), |found| found.require_expired(SystemTime::now()))
    }

    /// `WouldBlock` if another holds it.
    pub fn take(&self) -> io::Result<()> {
        let _taking = self.taking.lock();
        let is_unwritable = |error: &io::Error| {
            is_full(error)
                || matches!(
                    error.kind(),
                    ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied
                )
        };
        let state = match self.begin_term() {
            Err(error) if is_unwritable(&error) => {
                let old = self.slot.read()?;
                if let Some(old) = old.as_ref().filter(|old| !self.is_own(old)) {
                    // The server's time cannot be had, and no other clock may cost a holder its lease.
                    old.require_expired(if is_full(&error) {
                        old.written_by
                    } else {
                        SystemTime::now()
                    })?;
                }
                // That needs no room, and stops a holder that has only stalled.
                old.iter().for_each(|_| drop(self.slot.delete()));
                let traces = self.traces()?;
                if traces.lease.is_some() && traces.lease != old.map(|old| old.text) {
                    return Err(taken_over());
                }
                State::Awaited(traces)
            }
            term => State::Held(term?),
        };
        *self.state.lock() = state;
        Ok(())
    }

    pub fn give_up(&self) {
        let state = std::mem::take(&mut *self.state.lock());
        if let State::Held(term) = state {
            let _ = term.end();
        }
    }

    /// The term that the write must `confirm` when it is done.
    pub fn allow_write(&self) -> io::Result<Arc<Term>> {
        if let State::Held(term) = self.state() {
            return term.keep_current().map(|()| term);
        }
        let _taking = self.taking.lock();
        let term = match self.state() {
            State::Released => return Err(ErrorKind::NotFound.into()),
            State::Held(term) => term,
            State::Awaited(traces) => {
                require_same(self.traces()? == traces)?;
                let term = self.begin_term()?;
                let is_same = self.slot.label().is_ok_and(|label| label == traces.label);
                require_same(is_same).inspect_err(|_| drop(term.end()))?;
                *self.state.lock() = State::Held(Arc::clone(&term));
                term
            }
        };
        Ok(term)
    }

    pub fn allow_deletion(&self) -> io::Result<()> {
        match self.state() {
            State::Released => Err(ErrorKind::NotFound.into()),
            State::Awaited(traces) => require_same(self.traces()? == traces),
            State::Held(_) => self.check(),
        }
    }

    /// Fails if it was lost, or has run out and cannot be renewed although there is room. Only then
    /// does it do I/O.
    pub fn check(&self) -> io::Result<()> {
        let State::Held(term) = self.state() else { return Ok(()) };
        term.keep_current().or_else(|error| if is_full(&error) { Ok(()) } else { Err(error) })
    }

    /// For how long it has been held.
    pub fn age(&self) -> Option<Duration> {
        let State::Held(term) = self.state() else { return None };
        Some(term.began.elapsed())
    }

    /// Why it is not being renewed.
    pub fn problem(&self) -> Option<String> {
        match self.state() {
            State::Released => None,
            State::Awaited(_) => Some("its lease cannot be written".into()),
            State::Held(term) => term.renewal.lock().problem.clone(),
        }
    }

    fn traces(&self) -> io::Result<Traces> {
        Ok(Traces { label: self.slot.label()?, lease: self.slot.read()?.map(|found| found.text) })
    }

    fn state(&self) -> State {
        self.state.lock().clone()
    }

    /// An outage may have kept this taker from giving it up.
    fn is_own(&self, found: &Found) -> bool {
        found.word(0).starts_with(&format!("{:016x}-", self.taker))
    }

    fn begin_term(&self) -> io::Result<Arc<Term>> {
        let old = self.slot.read()?;
        if old.as_ref().is_some_and(|it| !it.is_lease()) && self.slot.label()?.is_empty() {
            return Err(io::Error::other("it is not empty: it holds someone's file named `lease`"));
        }
        if let Some(foreign) = old.as_ref().filter(|found| !self.is_own(found)) {
            foreign.require_expired(self.slot.server_time()?)?;
        }
        let (is_alive, ended) = crossbeam_channel::bounded(0);
        let term = Arc::new(Term {
            slot: Arc::clone(&self.slot),
            backend: self.backend.clone(),
            holder: format!("{:016x}-{:016x}", self.taker, ids::nonce()?),
            lifetime: self.lifetime,
            began: Instant::now(),
            ending: OnceLock::new(),
            renewal: Mutex::new(Renewal { began: clock::since_boot(), problem: None }),
            writing: Mutex::default(),
            _is_alive: is_alive,
        });
        self.slot.replace(old.as_ref(), &term.text()?)?;
        term.confirm()?;
        let (weak, period) = (Arc::downgrade(&term), self.renewal_period());
        let renew_until_it_ends = move || {
            let mut pause = period;
            while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout)
                && let Some(term) = weak.upgrade().filter(|term| term.ending.get().is_none())
            {
                let is_worth_retrying = term.renew().is_err_and(|error| !is_full(&error));
                pause = if is_worth_retrying { period / RETRIES_PER_RENEWAL } else { period };
            }
        };
        let renewer = std::thread::Builder::new().name("lease".into()).spawn(renew_until_it_ends);
        renewer.map_err(|error| io::Error::new(ErrorKind::OutOfMemory, error))?;
        Ok(term)
    }
}

fn require_same(is_same: bool) -> io::Result<()> {
    is_same.then_some(()).ok_or_else(|| io::Error::other("another process has written to it"))
}

impl Drop for Lease {
    /// A command that fails must not keep the next one waiting for its lease to expire.
    fn drop(&mut self) {
        if let State::Held(term) = std::mem::take(self.state.get_mut())
            && let Ok(ended) = workers::spawn(move || term.end())
        {
            let _ = ended.recv_timeout(GIVE_UP_PATIENCE);
        }
    }
}

/// One unbroken holding of a lease. It is renewed for as long as this lives.
pub struct Term {
    slot: Arc<dyn Slot>,
    backend: String,
    holder: String,
    lifetime: Duration,
    began: Instant,
    ending: OnceLock<Ending>,
    renewal: Mutex<Renewal>,
    /// Keeps a renewal from bringing back a lease that is being given up.
    writing: Mutex<()>,
    _is_alive: Sender<()>,
}

struct Renewal {
    /// Of the last that succeeded, since boot.
    began: Duration,
    /// With the last one, if that failed.
    problem: Option<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Unrenewed(String);

/// Such a backend may still be read.
pub fn is_unrenewed(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|it| it.is::<Unrenewed>())
}

/// The two must not be confused: a pool counts on a deleted backend having no other writer.
#[derive(Clone, Copy)]
enum Ending {
    Deleted,
    TakenOver,
}

impl From<Ending> for io::Error {
    fn from(ending: Ending) -> Self {
        match ending {
            Ending::Deleted => ErrorKind::NotFound.into(),
            Ending::TakenOver => taken_over(),
        }
    }
}

impl Term {
    /// `NotFound` if it was deleted, and `WouldBlock` if it was taken over.
    pub fn confirm(&self) -> io::Result<()> {
        self.own().map(drop)
    }

    fn own(&self) -> io::Result<Found> {
        self.check_not_ended()?;
        let ending = match self.slot.read()? {
            Some(found) if found.word(0) == self.holder => return Ok(found),
            Some(_) => Ending::TakenOver,
            None => Ending::Deleted,
        };
        Err((*self.ending.get_or_init(|| ending)).into())
    }

    fn check_not_ended(&self) -> io::Result<()> {
        self.ending.get().map_or(Ok(()), |&ending| Err(ending.into()))
    }

    fn has_run_out(&self) -> bool {
        clock::since_boot().saturating_sub(self.renewal.lock().began) >= self.lifetime
    }

    /// It runs out if renewals fail, and also while the machine is suspended.
    fn keep_current(&self) -> io::Result<()> {
        self.check_not_ended()?;
        if !self.has_run_out() {
            return Ok(());
        }
        let _writing = self.writing.lock();
        if self.has_run_out() { self.write_again() } else { Ok(()) }
    }

    fn renew(&self) -> io::Result<()> {
        let _writing = self.writing.lock();
        self.write_again()
    }

    fn write_again(&self) -> io::Result<()> {
        let (began, backend) = (clock::since_boot(), &self.backend);
        let outcome = self.own().and_then(|own| self.slot.renew(&own, &self.text()?));
        self.check_not_ended()?;
        let mut renewal = self.renewal.lock();
        let Err(error) = outcome else {
            if renewal.problem.take().is_some() {
                tracing::info!(?backend, "its lease is renewed again");
            }
            renewal.began = began;
            return Ok(());
        };
        let problem = format!("its lease cannot be renewed: {error}");
        if renewal.problem.replace(problem.clone()).is_none() {
            tracing::warn!(?backend, %error, "cannot renew the lease");
        }
        Err(if is_local_limit(&error) {
            error
        } else {
            io::Error::new(error.kind(), Unrenewed(problem))
        })
    }

    fn end(&self) -> io::Result<()> {
        let _writing = self.writing.lock();
        let own = self.own();
        let _ = self.ending.set(Ending::Deleted);
        own.and_then(|_| self.slot.delete())
    }

    fn text(&self) -> io::Result<String> {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let host: String = host.chars().filter(char::is_ascii_graphic).collect();
        let line =
            format!("{} {} {} {host}", self.holder, self.lifetime.as_millis(), ids::nonce()?);
        Ok(format!("{line:<0$}\n", TEXT_BYTES - 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    /// Its server's clock stands at 1970, and what it holds was written long after.
    #[derive(Default)]
    struct Memory {
        text: Mutex<Option<String>>,
        label: Mutex<Vec<u8>>,
        write_error: Mutex<Option<ErrorKind>>,
        /// How far this machine's clock is ahead of the one that stamps the lease.
        skew: Mutex<Duration>,
    }

    impl Slot for Memory {
        fn read(&self) -> io::Result<Option<Found>> {
            let found = |text| Found {
                text,
                written_by: SystemTime::now() - *self.skew.lock(),
                e_tag: None,
            };
            Ok(self.text.lock().clone().map(found))
        }

        fn replace(&self, _: Option<&Found>, text: &str) -> io::Result<()> {
            self.write_error.lock().map_or(Ok(()), Err)?;
            *self.text.lock() = Some(text.into());
            Ok(())
        }

        fn renew(&self, own: &Found, text: &str) -> io::Result<()> {
            self.replace(Some(own), text)
        }

        fn delete(&self) -> io::Result<()> {
            *self.text.lock() = None;
            Ok(())
        }

        fn server_time(&self) -> io::Result<SystemTime> {
            self.write_error.lock().map_or(Ok(SystemTime::UNIX_EPOCH), |kind| Err(kind.into()))
        }

        fn label(&self) -> io::Result<Vec<u8>> {
            Ok(self.label.lock().clone())
        }
    }

    fn rivals() -> (Arc<Memory>, [Lease; 2]) {
        let slot = Arc::new(Memory::default());
        let leases = [1, 2].map(|taker| Lease::new(slot.clone(), "backend".into(), taker, MINUTE));
        (slot, leases)
    }

    fn kind<T>(outcome: io::Result<T>) -> Option<ErrorKind> {
        outcome.err().map(|error| error.kind())
    }

    #[test]
    fn a_lease_that_was_not_given_up_blocks_all_but_its_own_taker() {
        let (_, [first, second]) = rivals();
        first.take().unwrap();
        let old = first.allow_write().unwrap();
        assert_eq!(kind(second.take()), Some(ErrorKind::WouldBlock));
        first.take().unwrap();
        assert!(old.confirm().is_err());
    }

    #[test]
    fn a_lease_from_the_future_expires_once_it_has_been_seen_unrenewed() {
        let (slot, [first, second]) = rivals();
        first.take().unwrap();
        assert!(second.check_free().is_err());
        let long_ago = Instant::now() - Duration::from_secs(62);
        FIRST_SEEN.lock().put(slot.text.lock().clone().unwrap(), long_ago);
        second.check_free().unwrap();
        first.allow_write().unwrap().renew().unwrap();
        assert!(second.check_free().is_err());
    }

    #[test]
    fn on_a_full_store_only_watching_shows_that_a_lease_has_run_out() {
        let (slot, [first, second]) = rivals();
        first.take().unwrap();
        (*slot.write_error.lock(), *slot.skew.lock()) =
            (Some(ErrorKind::QuotaExceeded), 2 * MINUTE);
        assert_eq!(kind(second.take()), Some(ErrorKind::WouldBlock));
        first.allow_write().unwrap().confirm().unwrap();
        FIRST_SEEN
            .lock()
            .put(slot.text.lock().clone().unwrap(), Instant::now() - Duration::from_secs(62));
        second.take().unwrap();
        assert!(first.allow_write().unwrap().confirm().is_err());
    }

    #[test]
    fn failing_renewals_are_reported_and_stop_writes_once_it_has_run_out() {
        let (slot, [lease, _]) = rivals();
        lease.take().unwrap();
        let term = lease.allow_write().unwrap();
        *slot.write_error.lock() = Some(ErrorKind::NotConnected);
        assert!(term.renew().is_err() && lease.problem().is_some() && lease.check().is_ok());

        term.renewal.lock().began -= MINUTE;
        assert!(lease.check().unwrap_err().to_string().contains("cannot be renewed"));
        assert!(lease.allow_write().is_err() && lease.allow_deletion().is_err());
        *slot.write_error.lock() = Some(ErrorKind::QuotaExceeded);
        assert!(lease.allow_write().is_err() && lease.allow_deletion().is_ok());
        *slot.write_error.lock() = None;
        assert!(lease.allow_write().is_ok() && lease.problem().is_none());
    }

    #[test]
    fn a_file_of_that_name_is_replaced_only_beside_a_label() {
        let (slot, [lease, _]) = rivals();
        *slot.text.lock() = Some("of the flat".into());
        assert!(lease.take().unwrap_err().to_string().contains("not empty"));
        slot.label.lock().push(1);
        FIRST_SEEN.lock().put("of the flat".into(), Instant::now() - Duration::from_secs(2));
        lease.take().unwrap();
    }

    #[test]
    fn without_room_for_it_deleting_works_and_writing_waits_unless_another_came_between() {
        let (slot, [first, second]) = rivals();
        *slot.write_error.lock() = Some(ErrorKind::StorageFull);
        [&first, &second].iter().for_each(|lease| lease.take().unwrap());
        first.allow_deletion().unwrap();
        assert_eq!(kind(first.allow_write()), Some(ErrorKind::StorageFull));

        *slot.write_error.lock() = None;
        first.allow_write().unwrap();
        assert!(second.allow_deletion().is_err() && second.allow_write().is_err());
        slot.label.lock().push(1);
        first.give_up();
        assert!(second.allow_deletion().is_err() && second.allow_write().is_err());
        assert!(slot.text.lock().is_none());
    }
}
