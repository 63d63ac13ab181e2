//! One backend of the pool: what is known of it, and the timers around its [`Trust`].

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::backoff::{self, Backoff};
use super::label::{Enrolment, Feature, Head, Label};
use super::site::Site;
use super::traffic::MemberCounters;
use super::trust::{Action, Event, Outage, Standing, TreeCopy, Trust};
use crate::backend::{Lease, Space};
use crate::ids::BackendId;

const READ_TIME_MEMORY: Duration = Duration::from_secs(5);

pub struct Member {
    pub id: BackendId,
    /// `None` if the configuration no longer lists it.
    pub site: Option<Arc<Site>>,
    state: Mutex<MemberState>,
}

pub struct MemberState {
    pub enrolment: Enrolment,
    trust: Trust,
    /// The label as last read or written. `None` on a recreated backend.
    pub label: Option<Label>,
    pub inventory: InventoryState,
    pub space: Space,
    pub counters: MemberCounters,
    /// This user has lacked the permission to read something on it, since the last command.
    pub(super) has_denied_read: bool,
    /// Why a write last failed on it.
    pub(super) write_error: Option<String>,
    /// How long its reads have taken of late, and when the last one ended.
    pub(super) read_time: Option<(Duration, Instant)>,
    pub(super) probed_at: Option<Instant>,
    /// While it is gone: its fingerprint, and since when that has stayed the same.
    pub(super) unchanged: Option<(u64, Instant)>,
    pub(super) lost_at: Option<Instant>,
    /// When it first went offline since it was last in step.
    failed_at: Option<Instant>,
    pub(super) backoff: Backoff,
}

/// How far its shards have been compared with the tree.
#[derive(Clone, Copy, Default)]
pub struct InventoryState {
    /// When the inventory that is due was asked for.
    pub requested: Option<Instant>,
    /// One that began before the latest request starts again.
    pub request_count: u64,
    /// One has ended since it came within reach.
    pub is_verified: bool,
    /// Files were deleted from it, and no inventory has yet told which.
    pub expects_losses: bool,
    pub folders_done: u64,
    /// The names and stripes that the one under way has looked at.
    pub looks: u64,
    /// Shards of other backends that the last one found here, and that may be the only copies.
    pub kept_strays: u64,
}

impl InventoryState {
    pub(super) fn request(&mut self) {
        self.request_count += 1;
        (self.requested, self.folders_done, self.looks) = (Some(Instant::now()), 0, 0);
    }

    fn finish(&mut self, kept_strays: u64) {
        self.kept_strays = kept_strays;
        (self.requested, self.is_verified, self.expects_losses) = (None, true, false);
    }
}

impl Member {
    pub(super) fn new(enrolment: Enrolment, site: Option<Arc<Site>>) -> Self {
        let id = enrolment.id;
        let state = MemberState {
            enrolment,
            trust: Trust::UNSEEN,
            label: None,
            inventory: InventoryState::default(),
            space: Space::default(),
            counters: MemberCounters::default(),
            has_denied_read: false,
            write_error: None,
            read_time: None,
            probed_at: None,
            unchanged: None,
            lost_at: None,
            failed_at: None,
            backoff: Backoff::default(),
        };
        Self { id, site, state: Mutex::new(state) }
    }

    /// For looking. Every change from another layer is an operation of the member.
    pub fn state(&self) -> impl Deref<Target = MemberState> {
        self.state.lock()
    }

    pub(super) fn state_mut(&self) -> MutexGuard<'_, MemberState> {
        self.state.lock()
    }

    /// One that is under way goes on from where it is.
    pub fn ensure_inventory(&self) {
        let inventory = &mut self.state_mut().inventory;
        if inventory.requested.is_none() {
            inventory.request();
        }
    }

    /// This and `finish_inventory` do nothing if another has been requested since that one.
    pub fn advance_inventory(&self, request: u64, folders_done: u64, looks: u64) {
        let inventory = &mut self.state_mut().inventory;
        if inventory.request_count == request {
            (inventory.folders_done, inventory.looks) = (folders_done, looks);
        }
    }

    pub fn finish_inventory(&self, request: u64, kept_strays: u64) {
        let inventory = &mut self.state_mut().inventory;
        if inventory.request_count == request {
            inventory.finish(kept_strays);
        }
    }

    #[cfg(test)]
    pub fn skip_inventory(&self) {
        self.state_mut().inventory.finish(0);
    }

    pub fn note_checksum_errors(&self, blocks: usize) {
        self.state_mut().counters.checksum_errors += blocks as u64;
    }

    pub fn location(&self) -> String {
        self.state().enrolment.location.clone()
    }

    /// The only way in which its trust changes.
    pub fn apply(&self, event: Event) {
        let state = &mut *self.state_mut();
        let actions;
        (state.trust, actions) = state.trust.after(event);
        actions.into_iter().for_each(|action| state.act(action));
        if state.trust.is_offline() {
            state.failed_at.get_or_insert_with(Instant::now);
        } else if state.trust.is_in_step() {
            state.failed_at = None;
        }
    }

    pub fn can_read(&self) -> bool {
        self.state().trust.can_read()
    }

    pub fn is_attached(&self) -> bool {
        self.state().trust.is_attached()
    }

    pub fn can_write(&self) -> bool {
        self.state().trust.can_write()
    }

    pub fn is_in_step(&self) -> bool {
        self.state().trust.is_in_step()
    }

    pub fn is_in(&self, standing: &Standing) -> bool {
        self.state().trust.standing() == standing
    }

    pub fn denies_reads(&self) -> bool {
        self.is_in(&Standing::Offline(Outage::Denied)) || self.state().has_denied_read
    }

    pub fn is_missing(&self) -> bool {
        self.is_in(&Standing::Missing)
    }

    pub fn is_behind(&self) -> bool {
        self.is_in(&Standing::Behind)
    }

    /// Whether new stripes may name it. A crash could yet undo a newcomer's membership.
    pub fn is_staying(&self) -> bool {
        let trust = &self.state().trust;
        !trust.is_leaving() && !trust.is_newcomer()
    }

    /// Whether it is a spare that is in use.
    pub fn is_spare(&self) -> bool {
        self.site.as_ref().is_some_and(|site| site.is_spare())
    }

    /// For how long it has been offline, or failed again before it was caught up. `None` if it is not
    /// offline now, or if that is no fault of its disk.
    pub fn failure_time(&self) -> Option<Duration> {
        let state = self.state();
        match state.trust.standing() {
            Standing::Offline(Outage::Denied | Outage::Moved | Outage::Ahead) => None,
            Standing::Offline(_) => state.failed_at.map(|at| at.elapsed()),
            _ => None,
        }
    }

    pub fn has_feature(&self, feature: Feature) -> bool {
        self.state().label.as_ref().is_some_and(|label| label.features & feature.0 != 0)
    }

    pub fn is_remote(&self) -> bool {
        self.site.as_ref().is_some_and(|site| site.backend.is_remote())
    }

    /// Its own answer, if it has failed.
    pub fn why_unwritten(&self) -> Option<String> {
        let state = self.state();
        match state.trust.standing() {
            Standing::Offline(outage) => state.write_error.clone().or(Some(outage.to_string())),
            _ => state.write_error.clone(),
        }
    }

    /// A bucket does not say what it holds, so until its inventory has ended it goes by this.
    pub fn expect_unlisted(&self, bytes: u64) {
        self.site.iter().for_each(|site| site.backend.expect_unlisted(bytes));
    }

    pub fn lease(&self) -> Option<Arc<Lease>> {
        self.site.as_ref()?.backend.lease()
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
        let mut state = self.state_mut();
        let before = state.read_time.map_or(Duration::ZERO, |(time, _)| time);
        state.read_time = Some(((before * 3 + took) / 4, Instant::now()));
        state.counters.timed_reads += 1;
        state.counters.read_seconds += took.as_secs_f64();
    }

    pub(super) fn note_write_time(&self, took: Duration) {
        let counters = &mut self.state_mut().counters;
        counters.timed_writes += 1;
        counters.write_seconds += took.as_secs_f64();
    }

    /// Whether its shards can be read, and have yet to be compared with the tree.
    pub fn is_unverified(&self) -> bool {
        self.can_read() && !self.state().inventory.is_verified
    }

    pub fn needs_inventory(&self) -> bool {
        self.can_read() && self.state().inventory.requested.is_some()
    }

    /// Takes a claimed backend into use for reading.
    pub(super) fn attach(&self, label: Option<Label>, anchor: String, space: Space) {
        let has_head = label.as_ref().is_some_and(|label| label.head.is_some());
        {
            let mut state = self.state_mut();
            (state.label, state.space, state.unchanged) = (label, space, None);
            state.write_error = None;
            state.enrolment.anchor = anchor;
        }
        self.apply(Event::Attached(if has_head {
            TreeCopy::PerhapsOld
        } else {
            TreeCopy::Unusable
        }));
    }
}

impl MemberState {
    pub fn trust(&self) -> &Trust {
        &self.trust
    }

    /// The checkpoint that its label names.
    pub fn head(&self) -> Option<&Head> {
        self.label.as_ref()?.head.as_ref()
    }

    fn act(&mut self, action: Action) {
        let (now, backend) = (Instant::now(), &self.enrolment.location);
        match action {
            Action::LogStanding => match self.trust.standing() {
                Standing::Offline(why) => {
                    tracing::warn!(?backend, reason = why.to_string(), "offline")
                }
                _ => tracing::warn!(?backend, "missing"),
            },
            Action::NoteLoss => (self.lost_at, self.probed_at) = (Some(now), None),
            Action::DistrustShards => {
                self.inventory.request();
                self.inventory.is_verified = false;
            }
            Action::RequestInventory => self.inventory.request(),
            Action::BackOff => self.backoff.note_failure(now, backoff::LONGEST_PAUSE),
            Action::BackOffLong => self.backoff.note_failure(now, backoff::LONGEST_COSTLY_PAUSE),
        }
    }
}
