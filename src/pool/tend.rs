//! Notices backends that have gone, and brings them back into the pool.

use std::time::{Duration, Instant};

use super::Pool;
use crate::config::Heal;
use crate::members::{Event, Member, Recreation, Return};

/// While changes cannot be saved, a quota is tried again after this. Each try holds writers up.
const QUOTA_PAUSE: Duration = Duration::from_secs(30);
/// A backend that another program keeps changing must not hold up a command for ever.
const MOST_QUIET_PERIODS: u32 = 3;

impl Pool {
    /// Until when to wait for backends that were disturbed to come to rest.
    pub fn settling_deadline(&self) -> Instant {
        Instant::now() + MOST_QUIET_PERIODS * self.config.quiet_period
    }

    /// Notices backends that have gone, attaches those that are back or can be recreated, and
    /// catches them up. True while one of them only needs more time.
    pub fn tend_backends(&self, heal: Heal) -> bool {
        let (_membership, members) = (self.membership.lock(), &*self.members);
        if members.is_released() {
            return false;
        }
        members.probe_routinely();
        // A quota may have been raised, or lag behind deletions.
        let has_retry = || members.forget_quotas(QUOTA_PAUSE);
        if self.is_out_of_room() && (self.free_room_early() || has_retry()) {
            members.reset_backoff();
        }
        let may_recreate = heal != Heal::Off && members.can_commit();
        let mut is_waiting =
            self.look_for_gone(if may_recreate { Recreation::Allowed } else { Recreation::Barred });
        if may_recreate {
            self.demote_damaged();
        }
        let behind = members.those(|member| member.is_behind() && members.is_due(member));
        if !behind.is_empty() && self.may_write() && members.can_recover() {
            // Bytes that were accepted in its absence may not fit on one that is back.
            self.seal_before_taking(0);
            if let Err(error) = self.catch_up() {
                tracing::warn!(%error, "cannot catch up the backends");
            }
            // A quorum that has just formed may now recreate the rest.
            is_waiting |= behind.iter().any(|member| member.can_write());
        }
        let can_try = || !members.those(|it| it.is_attached() && members.is_due(it)).is_empty();
        if !is_waiting && self.may_force() && !members.can_recover() && can_try() {
            is_waiting = self.begin_forced_epoch().is_ok();
        }
        self.store.refresh_capacity();
        is_waiting
    }

    /// Tries every backend now, and waits for those on their way back while `goes_on`.
    pub fn await_backends(&self, heal: Heal, mut goes_on: impl FnMut() -> bool) {
        self.members.reset_backoff();
        while self.tend_backends(heal) && goes_on() {
            std::thread::sleep(self.config.quiet_period / 20);
        }
    }

    /// A member whose metadata cannot be read back needs catching up, once the quorum can spare it.
    fn demote_damaged(&self) {
        let is_damaged = |it: &Member| it.is_in_step() && !it.state().trust().holds_every_commit();
        for member in self.members.those(is_damaged) {
            if self.members.is_quorum(|id, it| id != member.id && it.trust().is_in_step()) {
                member.apply(Event::MissedCommit);
            }
        }
    }

    /// True if one only needs more time.
    pub(super) fn look_for_gone(&self, recreation: Recreation) -> bool {
        let mut is_waiting = false;
        for member in self.members.those(|member| !member.is_attached()) {
            let could_read = member.can_read();
            match self.members.look_for(&member, recreation, |label| self.vet(&member, label)) {
                Return::No => {}
                Return::Soon => is_waiting = true,
                Return::Attached => {
                    self.check_tree(&member);
                    self.review_history();
                }
            }
            if member.can_read() && !could_read {
                self.store.forget_all_unreadable();
            }
        }
        is_waiting
    }
}
