//! Begins an epoch without a checkpoint of its own. A new one would have mended any harm to the old,
//! so every copy of that is read back.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Pool;
use crate::error::Result;
use crate::members::{CheckpointId, Event, Head, Member};
use crate::meta::{self, Checked};
use crate::workers;

/// `None` once a new checkpoint has replaced that.
fn head_of_earlier(member: &Member) -> Option<Head> {
    let state = member.state();
    state.head().filter(|it| it.earlier_checkpoint.is_some() && state.trust().is_in_step()).cloned()
}

impl Pool {
    /// `earlier` has all of the tree. If a member lacks it, a new one is written after all.
    pub(super) fn continue_from(&self, earlier: CheckpointId) -> Result<()> {
        let membership = self.membership.lock();
        self.with_promise(|promise| self.write_checkpoint(promise, Some(earlier)))?;
        drop(membership);
        self.state.lock().unread_copies = self.members.all().iter().map(|it| (it.id, 0)).collect();
        // That is all of a small tree.
        self.read_back_some();
        Ok(())
    }

    pub fn has_unread_copies(&self) -> bool {
        !self.state.lock().unread_copies.is_empty()
    }

    /// Reads some more of each copy, and replaces all if one is damaged. False if it has got no further.
    pub fn read_back_some(&self) -> bool {
        let _reading_back = self.reading_back.lock();
        let before = self.state.lock().unread_copies.clone();
        let check = |(&id, &offset): (_, &u64)| {
            let member = self.members.get(id)?;
            let head = head_of_earlier(&member)?;
            // A lack of memory or descriptors says nothing about the copy.
            let checked = meta::check_checkpoint(&self.members, &member, &head, offset);
            Some((checked.unwrap_or(Checked::UpTo(offset)), member))
        };
        let (mut unread, mut is_damaged) = (BTreeMap::new(), false);
        let note = |outcome: Option<(_, Arc<Member>)>| match outcome {
            Some((Checked::UpTo(next), member)) => drop(unread.insert(member.id, next)),
            Some((Checked::Damaged, member)) if head_of_earlier(&member).is_some() => {
                tracing::warn!(backend = ?member.location(), "its copy of the metadata is damaged");
                member.apply(Event::TreeDamaged);
                is_damaged = true;
            }
            _ => {}
        };
        let threads = if self.members.may_block() { before.len() } else { 0 };
        workers::for_each(before.iter(), threads, check, note);
        if is_damaged && let Err(error) = self.trim_journal_if(|_| !self.access().is_read_only()) {
            tracing::warn!(%error, "cannot write a checkpoint");
        }
        let has_advanced = unread != before;
        self.state.lock().unread_copies = unread;
        has_advanced
    }
}
