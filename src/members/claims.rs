//! Turns a reader of the backends into their writer, and back, without letting go of them.

use super::calls::Blame;
use super::{Event, Member, Members, TreeCopy, site};
use crate::backend::{self, Backend, Claim};
use crate::error::{Error, Result};

impl Members {
    /// A directory is locked already. But a reader has no lease on a bucket, so another machine may
    /// have written the pool since its tree was read.
    pub fn claim_for_writing(&self) -> Result<()> {
        let remote = self.those(|member| member.is_attached() && member.is_remote());
        let claim_and_look = |backend: &dyn Backend| {
            backend.claim(Claim::Existing)?;
            site::look(backend)
        };
        for member in &remote {
            let problem = match self.call(member, Blame::Object, claim_and_look).wait() {
                Ok(found) if found.label.as_ref().ok() == member.state().label.as_ref() => continue,
                Ok(_) => "has been written since the pool was mounted".into(),
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {
                    format!("is in use by {}", backend::holder(&error))
                }
                Err(error) => format!("cannot be claimed: {error}"),
            };
            remote.iter().for_each(|member| drop(self.unlock(member).wait()));
            return Err(Error::Failed(format!(
                "backend {} {problem}; unmount the pool, and mount it again",
                member.location()
            )));
        }
        *self.claim.lock() = Claim::Existing;
        Ok(())
    }

    /// Leaves each member as a reader finds it: locked, and not written. No commit may run meanwhile.
    pub fn claim_for_reading(&self) {
        *self.claim.lock() = Claim::Read;
        // The others may be written elsewhere from now on.
        self.rule.lock().waiver = None;
        for member in self.those(Member::can_write) {
            let is_current = member.state().trust().holds_every_commit();
            member.apply(Event::MissedCommit);
            if is_current {
                member.apply(Event::TreeChecked(TreeCopy::Current));
            }
        }
    }
}
