//! Makes an open pool read-only, or writable.

use super::{Access, Pool};
use crate::error::Result;

impl Pool {
    /// Saves all that an unmount would, and then writes nothing more. The kernel sends no changes
    /// meanwhile. `note` may add records that are not worth failing for.
    pub fn stop_writing(&self, note: impl FnOnce() -> Result<()>) -> Result<()> {
        self.prepare_to_close()?;
        self.save_finally(note)?;
        let (_membership, _journal) = (self.membership.lock(), self.journal.lock());
        *self.access.lock() = Access::ReadOnly;
        self.await_seals();
        self.members.claim_for_reading();
        Ok(())
    }

    /// As at a mount, it stays read-only for as long as there is no quorum.
    pub fn start_writing(&self, access: Access) -> Result<()> {
        let membership = self.membership.lock();
        self.check_history()?;
        if self.access().is_read_only() {
            self.members.claim_for_writing(|member| {
                let label = member.state().label.clone();
                label.is_none_or(|label| self.vet(member, &label).is_ok())
            })?;
        }
        *self.access.lock() = access;
        // Disks that are read-only drop out.
        self.members.probe();
        self.members.reset_backoff();
        drop(membership);
        self.take_up_work(None);
        if access == Access::Forced
            && let Err(error) = self.force()
        {
            tracing::warn!(%error, "cannot go on without a quorum");
        }
        Ok(())
    }
}
