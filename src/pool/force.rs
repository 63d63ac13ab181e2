//! Lets the pool go on without a quorum, when its administrator says so.

use std::sync::atomic::Ordering;
use std::time::Instant;

use super::{Access, Pool};
use crate::error::{Error, Result};
use crate::ids::BackendId;
use crate::members::{Member, Recreation};

impl Pool {
    /// Goes on without the backends that are gone, if the rest are no quorum, until they are one again.
    pub fn force(&self) -> Result<()> {
        let _membership = self.membership.lock();
        self.check_history()?;
        if self.access().is_read_only() {
            return Ok(());
        }
        if self.members.those(Member::is_attached).is_empty() {
            // The tree in memory may be the last.
            let deadline = self.settling_deadline();
            self.members.reset_backoff();
            while self.look_for_gone(Recreation::Allowed) && Instant::now() < deadline {
                std::thread::sleep(self.config.quiet_period / 20);
            }
        }
        let is_needed = !self.members.can_recover() || self.would_force_make_room();
        if is_needed { self.begin_forced_epoch() } else { Ok(()) }
    }

    /// Whether some backends are gone or blank, and the rest are no quorum only because some are
    /// full. With none gone, deleting makes room, and a waiver would give up safety for nothing.
    pub fn would_force_make_room(&self) -> bool {
        self.is_out_of_room()
            && self.members.count_without_tree() > 0
            && !self.members.can_commit()
            && !self.has_quorum_with_room()
            && !self.with_room_for_tree().is_empty()
    }

    pub fn with_room_for_tree(&self) -> Vec<BackendId> {
        let roomy = self.members.those(|it| it.is_attached() && self.store.has_room_for_tree(it));
        roomy.iter().map(|member| member.id).collect()
    }

    pub fn has_quorum_with_room(&self) -> bool {
        let roomy = self.with_room_for_tree();
        self.members.is_quorum(|id, it| roomy.contains(&id) && it.trust().hides_no_commit())
    }

    pub(super) fn begin_forced_epoch(&self) -> Result<()> {
        self.check_history()?;
        self.members.check_access()?;
        self.check_none_is_ahead()?;
        self.journal.lock().end_epoch();
        let outcome = self.members.waive_quorum(|| self.checkpoint());
        if outcome.is_ok() {
            self.was_forced.store(true, Ordering::SeqCst);
            return Ok(());
        }
        self.check_trees();
        outcome.map_err(|error| match error {
            Error::NoSpace => Error::Failed(
                "the backends that are left have no room for the metadata; free space on their disks"
                    .into(),
            ),
            other => other,
        })
    }

    pub fn may_force(&self) -> bool {
        self.access() == Access::Forced
    }

    /// Follows each rise in the number of members in step. `--degraded` holds for one outage, and so
    /// ends with its waiver.
    pub(super) fn tighten_waiver(&self) {
        let was_waived = self.members.is_quorum_waived();
        self.members.tighten_waiver();
        if was_waived && !self.members.is_quorum_waived() && self.may_force() {
            *self.access.lock() = Access::ReadWrite;
        }
    }

    /// Orphans are deleted only if no backend can hold a commit that names them.
    pub fn may_sweep(&self) -> bool {
        let has_heard_all = || self.members.all().iter().all(|member| member.is_in_step());
        self.members.can_commit() && (!self.was_forced.load(Ordering::SeqCst) || has_heard_all())
    }
}
