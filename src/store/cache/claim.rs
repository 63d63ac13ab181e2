//! Makes sure that the directory is this pool's cache, on the right disk, and notices when it is no more.

use std::io::{self, ErrorKind, IoSlice};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::{Cache, Phase, Problem, anchor};
use crate::backend::{self, Backend, Claim, LABEL, MAX_LABEL_BYTES, Space};
use crate::layout::ShardId;
use crate::members::{Label, LabelError};
use crate::store::Folder;

const LABEL_START: &str = "udlrcfs cache of pool ";
const LOOKS_PER_QUIET_PERIOD: u32 = 5;
/// After failed writes. Each try may wake the backends.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const FIRST_QUOTA_PAUSE: Duration = Duration::from_secs(15);
/// It leaves a twentieth of its disk free for others, or this if that is less.
const MOST_SPARED_BYTES: u64 = 4 << 30;
const SPARED_INODES: u64 = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// Nothing is created or added.
    #[default]
    Look,
    Fill,
}

pub enum Tended {
    Closed,
    /// Its copies are yet to be listed.
    Opened,
    Open,
}

impl Cache {
    /// Opens it, or checks that it is still there, if the time has come.
    pub fn tend(&self, purpose: Purpose) -> Tended {
        let mut state = self.state.lock();
        if purpose > state.purpose {
            (state.phase, state.purpose, state.next_look) = (Phase::Unopened, purpose, None);
        }
        let is_open = matches!(state.phase, Phase::Listing | Phase::Listed);
        let now = Instant::now();
        if state.next_look.is_some_and(|time| now < time)
            || !state.failures.is_over(now, self.quiet_period, LONGEST_PAUSE)
        {
            return if is_open { Tended::Open } else { Tended::Closed };
        }
        state.next_look = Some(now + self.quiet_period / LOOKS_PER_QUIET_PERIOD);
        let (purpose, was_deleted) =
            (state.purpose, state.phase == Phase::Closed(Problem::Missing));
        drop(state);
        let outcome = match is_open {
            true => self.measure().map(|()| Tended::Open),
            false if was_deleted && !self.is_at_rest() => Err(Problem::Missing),
            false => self.open(purpose).map(|()| Tended::Opened),
        };
        outcome.unwrap_or_else(|problem| {
            self.close(problem);
            Tended::Closed
        })
    }

    /// So that a report misses no loss of a moment ago.
    pub fn probe(&self) {
        if self.state.lock().phase == Phase::Listed
            && let Err(error) = self.impatient_site.start(|it| it.check()).wait()
            && error.kind() == ErrorKind::NotFound
        {
            self.close(Problem::Missing);
        }
    }

    /// Forgets why it would not be tried again now.
    pub fn retry(&self) {
        let mut state = self.state.lock();
        (state.quota_bytes, state.refusals, state.failures) = Default::default();
        if state.phase != Phase::Closed(Problem::Missing) {
            state.next_look = None;
        }
    }

    pub fn release(&self) {
        self.is_released.store(true, Ordering::SeqCst);
        self.impatient_site.release();
    }

    /// The copies in a folder, which are then to be adopted or deleted.
    pub fn list(&self, folder: Folder) -> Vec<ShardId> {
        let path = self.pool.qualify(&folder.path());
        let list = move |it: &dyn Backend| {
            let names = it.scan(&path)?.inspect(|_| backend::progress::note());
            names.collect::<io::Result<Vec<_>>>()
        };
        let names = self.call(list).map_err(|error| self.close_for_longer(error.into()));
        folder.shards(&names.unwrap_or_default()).collect()
    }

    pub fn end_listing(&self) {
        if let Err(problem) = self.measure() {
            return self.close(problem);
        }
        let mut state = self.state.lock();
        if state.phase == Phase::Listing {
            state.phase = Phase::Listed;
        }
    }

    fn open(&self, purpose: Purpose) -> Result<(), Problem> {
        let label = format!("{LABEL_START}{}\n", self.pool);
        let (own, folder) = (label.clone(), self.pool.to_string());
        let is_labelled = self.call(move |it| examine(it, &own, &folder))??;
        let check_anchor = || {
            let mount_point = self.call(|it| it.survey())?.anchor;
            match anchor::check(&self.config, mount_point, purpose) {
                // A label shows as well that the disk is there.
                Err(Problem::Unrecorded { .. }) if is_labelled => Ok(()),
                outcome => outcome,
            }
        };
        check_anchor()?;
        if purpose == Purpose::Look {
            self.call(move |it| if is_labelled { it.claim(Claim::Read) } else { Ok(()) })?;
        } else {
            self.call(|it| it.claim(Claim::Create))?;
            // Its disk can no longer be unmounted unnoticed.
            check_anchor()?;
            match self.call(move |it| it.put(LABEL, &[IoSlice::new(label.as_bytes())])) {
                Err(error) if is_labelled && backend::is_full(&error) => {}
                outcome => outcome?,
            }
        }
        let mut state = self.state.lock();
        state.exists = is_labelled || purpose == Purpose::Fill;
        (state.phase, state.fitting_bytes) = (Phase::Listing, u64::MAX);
        (state.copies, state.used_bytes, state.quota_bytes, state.fingerprint) = Default::default();
        Ok(())
    }

    fn measure(&self) -> Result<(), Problem> {
        if !self.exists() {
            return Ok(());
        }
        let Space { total_bytes, free_bytes, free_objects, .. } = self.call(|it| it.check())?;
        let free_bytes = if free_objects > SPARED_INODES { free_bytes } else { 0 };
        let mut state = self.state.lock();
        let spared_bytes = (total_bytes / 20).min(MOST_SPARED_BYTES);
        state.fitting_bytes =
            state.used_bytes.saturating_add(free_bytes.saturating_sub(spared_bytes));
        // A disk that is simply full shows when it is so no more. Otherwise only a write can tell.
        let is_due = state.refusals.is_over(Instant::now(), FIRST_QUOTA_PAUSE, LONGEST_PAUSE);
        state.quota_bytes.take_if(|_| free_bytes <= spared_bytes || is_due);
        Ok(())
    }

    /// New files would be in the way of an `rm -rf` that is still running.
    fn is_at_rest(&self) -> bool {
        let now = self.call(|it| it.fingerprint()).ok();
        std::mem::replace(&mut self.state.lock().fingerprint, now) == now
    }

    pub(super) fn close(&self, problem: Problem) {
        let mut state = self.state.lock();
        let phase = Phase::Closed(problem.clone());
        if state.phase != phase && !self.is_released.load(Ordering::SeqCst) {
            tracing::warn!(cache = ?self.config.directory.location, %problem);
        }
        (state.phase, state.next_look) = (phase, Some(Instant::now() + self.quiet_period));
        (state.copies, state.used_bytes) = Default::default();
        drop(state);
        self.gathered.lock().clear();
        // Its disk must be free to be unmounted.
        self.impatient_site.release();
    }

    /// For a failure that opening it does not show.
    pub(super) fn close_for_longer(&self, problem: Problem) {
        if !self.is_closed() {
            self.state.lock().failures.note_failure(Instant::now(), LONGEST_PAUSE);
            self.close(problem);
        }
    }

    /// A write has found no room, whatever its disk says.
    pub(super) fn note_refusal(&self) {
        let mut state = self.state.lock();
        let used_bytes = state.used_bytes;
        if state.quota_bytes.replace(used_bytes).is_none() {
            state.refusals.note_failure(Instant::now(), LONGEST_PAUSE);
        }
    }
}

/// Whether it has the `own` label. Without that it must be empty, or what is left of this cache.
fn examine(backend: &dyn Backend, own: &str, folder: &str) -> io::Result<Result<bool, Problem>> {
    let label = match backend.read(LABEL, 0, MAX_LABEL_BYTES) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        outcome => outcome?,
    };
    let parts = backend.list(folder)?;
    let is_own = |name: &String| {
        [LABEL, backend::STAGING, backend::LOST_AND_FOUND, folder].contains(&&**name)
    };
    let other_pool = label.strip_prefix(LABEL_START.as_bytes()).filter(|_| parts.is_empty());
    let contents = if parts.iter().any(|it| it == backend::METADATA)
        || Label::decode(&label, None) != Err(LabelError::Damaged)
    {
        "it is a backend"
    } else if label == own.as_bytes() {
        return Ok(Ok(true));
    } else if other_pool.is_some() {
        "it is the cache of another pool"
    } else if backend.survey()?.is_vacant
        || (!parts.is_empty() && backend.list("")?.iter().all(is_own))
    {
        return Ok(Ok(false));
    } else {
        "it holds other files"
    };
    Ok(Err(Problem::Foreign(contents.into())))
}
