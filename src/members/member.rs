//! One backend of the pool, and how far it can be trusted now.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::label::{Enrolment, Head, Label};
use super::site::Site;
use crate::backend::Space;
use crate::ids::BackendId;

const READ_TIME_MEMORY: Duration = Duration::from_secs(5);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

/// A member climbs from `Readable` to `Whole` only during a checkpoint, and may fall at any time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Deleted, wholly or in part, on a disk that is still there.
    Missing,
    /// Out of reach, or not ours to write, for this reason.
    Offline(String),
    /// Locked and read. It takes no shards or commits, only deletions.
    Readable,
    /// Takes shards and commits, while its checkpoint is on the way.
    Joining,
    /// Holds a checkpoint and every commit since. Only these make a commit durable.
    Whole,
}

impl Standing {
    pub fn is_attached(&self) -> bool {
        !matches!(self, Self::Missing | Self::Offline(_))
    }

    pub fn is_writable(&self) -> bool {
        matches!(self, Self::Joining | Self::Whole)
    }
}

pub struct Member {
    pub id: BackendId,
    /// `None` if the configuration no longer lists it.
    pub site: Option<Arc<Site>>,
    state: Mutex<MemberState>,
}

pub struct MemberState {
    pub enrolment: Enrolment,
    pub standing: Standing,
    /// The label as last read or written. `None` on a recreated backend.
    pub label: Option<Label>,
    /// Its label names a checkpoint that it has, though perhaps an old one.
    pub holds_tree: bool,
    pub inventory: InventoryState,
    pub space: Space,
    /// It has joined the pool, and no quorum has recorded that yet.
    pub is_newcomer: bool,
    /// It is being removed, and takes no new stripes.
    pub is_leaving: bool,
    /// How long its reads have taken of late, and when the last one ended.
    pub(super) read_time: Option<(Duration, Instant)>,
    pub(super) probed_at: Option<Instant>,
    /// While it is gone: its fingerprint, and since when that has stayed the same.
    pub(super) unchanged: Option<(u64, Instant)>,
    pub(super) lost_at: Option<Instant>,
    retry_at: Instant,
    backoff: Duration,
}

/// How far its shards have been compared with the tree.
#[derive(Clone, Copy, Default)]
pub struct InventoryState {
    /// When the inventory that is due was asked for.
    pub requested: Option<Instant>,
    /// One that began before the latest request starts again.
    pub request_count: u64,
    /// One has ended since it was attached.
    pub is_verified: bool,
    /// Files were deleted from it, and no inventory has yet told which.
    pub expects_losses: bool,
    pub folders_done: u64,
    /// The names and stripes that the one under way has looked at.
    pub looks: u64,
}

impl InventoryState {
    pub fn request(&mut self) {
        self.request_count += 1;
        (self.requested, self.folders_done, self.looks) = (Some(Instant::now()), 0, 0);
    }

    pub fn finish(&mut self) {
        (self.requested, self.is_verified, self.expects_losses) = (None, true, false);
    }
}

impl Member {
    pub(super) fn new(enrolment: Enrolment, site: Option<Arc<Site>>, standing: Standing) -> Self {
        let id = enrolment.id;
        let state = MemberState {
            enrolment,
            standing,
            label: None,
            holds_tree: false,
            inventory: InventoryState::default(),
            space: Space::default(),
            is_newcomer: false,
            is_leaving: false,
            read_time: None,
            probed_at: None,
            unchanged: None,
            lost_at: None,
            retry_at: Instant::now(),
            backoff: Duration::ZERO,
        };
        Self { id, site, state: Mutex::new(state) }
    }

    pub fn state(&self) -> MutexGuard<'_, MemberState> {
        self.state.lock()
    }

    pub fn location(&self) -> String {
        self.state().enrolment.location.clone()
    }

    pub fn is_attached(&self) -> bool {
        self.state().standing.is_attached()
    }

    pub fn is_writable(&self) -> bool {
        self.state().standing.is_writable()
    }

    pub fn is_whole(&self) -> bool {
        self.state().standing == Standing::Whole
    }

    pub fn is_missing(&self) -> bool {
        self.state().standing == Standing::Missing
    }

    /// Attached, but in need of a checkpoint before it is written.
    pub fn is_behind(&self) -> bool {
        self.state().standing == Standing::Readable
    }

    /// Whether new stripes may name it. A crash could yet undo a newcomer's membership.
    pub fn is_staying(&self) -> bool {
        let state = self.state();
        !state.is_leaving && !state.is_newcomer
    }

    pub fn is_remote(&self) -> bool {
        self.site.as_ref().is_some_and(|site| site.backend.is_remote())
    }

    /// Whether it has made no progress for so long that reads should go around it.
    pub fn is_late(&self) -> bool {
        self.site.as_ref().is_some_and(|site| site.is_late())
    }

    pub(super) fn note_awake(&self) {
        self.site.iter().for_each(|site| site.note_medium_reached());
    }

    /// What a read from it is likely to take. Old experience is forgotten, so that a backend that
    /// was slow gets another chance.
    pub fn read_time(&self) -> Duration {
        let recent = self.state().read_time.filter(|(_, at)| at.elapsed() < READ_TIME_MEMORY);
        recent.map_or(Duration::ZERO, |(time, _)| time)
    }

    pub(super) fn note_read_time(&self, took: Duration) {
        let mut state = self.state();
        let before = state.read_time.map_or(Duration::ZERO, |(time, _)| time);
        state.read_time = Some(((before * 3 + took) / 4, Instant::now()));
    }

    pub fn needs_inventory(&self) -> bool {
        self.is_attached() && self.state().inventory.requested.is_some()
    }

    /// Changes the standing, unless it has meanwhile become something other than `from`.
    pub fn shift(&self, from: &Standing, to: Standing) -> bool {
        let mut state = self.state();
        let is_unchanged = state.standing == *from;
        if is_unchanged {
            state.standing = to;
        }
        is_unchanged
    }

    /// Stops writing to it until a checkpoint has caught it up.
    pub fn fall_behind(&self) {
        let mut state = self.state();
        if state.standing.is_writable() {
            (state.standing, state.lost_at) = (Standing::Readable, Some(Instant::now()));
        }
    }

    /// Takes a claimed backend into use for reading.
    pub(super) fn attach(&self, label: Option<Label>, anchor: String, space: Space) {
        let mut state = self.state();
        state.holds_tree = label.as_ref().is_some_and(|label| label.head.is_some());
        state.enrolment.anchor = anchor;
        state.standing = Standing::Readable;
        (state.label, state.space) = (label, space);
        state.inventory.request();
        (state.inventory.is_verified, state.unchanged) = (false, None);
    }

    pub(super) fn lose(&self, standing: Standing) {
        let before = std::mem::replace(&mut self.state().standing, standing.clone());
        if before.is_attached() {
            self.state().lost_at = Some(Instant::now());
        }
        if before != standing {
            match standing {
                Standing::Offline(reason) => {
                    tracing::warn!(backend = ?self.location(), ?reason, "offline")
                }
                _ => tracing::warn!(backend = ?self.location(), "missing"),
            }
        }
    }
}

impl MemberState {
    /// The checkpoint that its label names.
    pub fn head(&self) -> Option<&Head> {
        self.label.as_ref()?.head.as_ref()
    }

    /// Whether this process is sure to know every commit that it holds. A whole member has them all
    /// from this process, even if its copy cannot be read back.
    pub fn vouches(&self) -> bool {
        self.standing == Standing::Whole || (self.standing.is_attached() && self.holds_tree)
    }

    /// Spaces out attempts on a backend that keeps failing.
    pub fn back_off(&mut self, first_pause: Duration) {
        self.backoff = (self.backoff * 2).max(first_pause).min(LONGEST_BACKOFF);
        self.retry_at = Instant::now() + self.backoff;
    }

    pub fn forgive(&mut self) {
        (self.backoff, self.retry_at, self.probed_at) = (Duration::ZERO, Instant::now(), None);
    }

    pub fn is_due(&self) -> bool {
        self.retry_at <= Instant::now()
    }
}
