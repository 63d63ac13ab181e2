//! Writes an image of the tree to the backends, points their labels at it, and deletes what it replaces.

use std::sync::Arc;

use bytes::Bytes;

use super::frame::{Framer, Key};
use super::{Image, log};
use crate::error::Result;
use crate::ids::BackendId;
use crate::members::{CheckpointId, Event, Head, Label, Member, Members};

const BATCH_BYTES: usize = 8 << 20;

/// A checkpoint whose journal has started. Commits go on while it is written.
pub struct Checkpoint {
    pub(super) head: Head,
    pub(super) targets: Vec<Arc<Member>>,
}

/// A quorum can rebuild its tree, so labels may name it.
pub struct Stored {
    head: Head,
    holders: Vec<Arc<Member>>,
}

/// A quorum's labels name it, so what it replaces may go.
pub struct Published(Stored);

impl Checkpoint {
    /// Has an earlier one stand for it, which must have the same tree. `None` if a member lacks that.
    pub fn find_stored(&self, earlier: CheckpointId) -> Option<Stored> {
        let holds_it = |member: &Arc<Member>| {
            let state = member.state();
            state.trust().holds_tree() && state.head().is_some_and(|it| it.checkpoint() == earlier)
        };
        let head = Head { earlier_checkpoint: Some(earlier), ..self.head.clone() };
        self.targets.iter().all(holds_it).then(|| Stored { head, holders: self.targets.clone() })
    }

    /// A member in step that cannot take it stays so, on its older checkpoint and journals.
    pub fn store(self, members: &Members, image: &Image) -> Result<Stored> {
        let name = log::checkpoint_name(&self.head);
        let mut holders = self.targets;
        let mut frames = Framer::new(
            Key::new(members, &name),
            0,
            self.head.history.last_commit,
            image.records(),
        );
        let mut next = frames.next_batch(BATCH_BYTES);
        while let Some((offset, batch)) = next {
            let batch = Bytes::from(batch);
            let append = |member| members.append(member, &name, offset, batch.clone());
            let calls: Vec<_> = holders.iter().map(append).collect();
            // While the disks are at work.
            next = frames.next_batch(BATCH_BYTES);
            let mut answers = calls.into_iter().map(|call| call.wait());
            holders.retain(|member| {
                let is_written = answers.next().is_some_and(|answer| answer.is_ok());
                if !is_written {
                    let _ = members.remove_log(member, &name).wait();
                }
                is_written
            });
        }
        // Recovery follows the newest label, so a few copies, which could all rot, must not get one.
        // A member in step counts, since its journals lead to the same tree.
        if members.is_quorum(|id, it| includes(&holders, id) || it.trust().is_in_step()) {
            return Ok(Stored { head: self.head, holders });
        }
        holders.iter().for_each(|member| drop(members.remove_log(member, &name).wait()));
        Err(members.why_no_quorum())
    }
}

impl Stored {
    pub fn publish(mut self, members: &Members, image: &Image) -> Result<Published> {
        // The next mount counts each member that a label lists. One without the tree could cost it its
        // quorum, so a newcomer is listed only once it has that, or the only copy of some bytes.
        let newcomers = members.those(|member| member.state().trust().is_newcomer());
        let (new, old): (Vec<_>, Vec<_>) =
            self.holders.iter().cloned().partition(|member| includes(&newcomers, member.id));
        // A label has the slots of the checkpoint that it names, and so none that the tree never had.
        let point_at = |head: &Head, label: &mut Label| {
            (label.head, label.slots) = (Some(head.clone()), image.keys.slots.clone());
        };
        let mut holders = members.relabel(&new, |label| point_at(&self.head, label));
        self.head.roster.members.retain(|it| {
            !includes(&newcomers, it.id) || includes(&holders, it.id) || image.has_shards_on(it.id)
        });
        holders.extend(members.relabel(&old, |label| point_at(&self.head, label)));
        holders.iter().for_each(|member| member.apply(Event::CaughtUp));
        if !members.is_quorum(|id, _| includes(&holders, id)) {
            return Err(members.why_no_quorum());
        }
        holders.iter().for_each(|member| member.apply(Event::Recorded));
        Ok(Published(Self { holders, ..self }))
    }
}

impl Published {
    /// What a failure leaves behind goes after the next checkpoint.
    pub fn delete_older(self, members: &Members) {
        let own = log::checkpoint_name(&self.0.head);
        remove_older(members, &self.0.holders, self.0.head.age_order(), |_, name| name != own);
    }
}

/// Deletes what crashes and failures have left from before `age`. It is only for backends that
/// need the room, since these could be spare copies of what another's label names.
pub fn delete_leftovers(members: &Members, from: &[Arc<Member>], age: (u32, u32)) {
    // Taken first, since commits go on: one that falls behind later may have the only journal.
    let behind = members.those(Member::is_behind);
    let in_step = members.those(Member::is_in_step);
    let are_commits_safe = members.can_commit() && in_step.len() > members.tolerate();
    remove_older(members, from, age, |member, name| match log::is_checkpoint(name) {
        true => member.state().head().is_none_or(|head| log::checkpoint_name(head) != name),
        false => are_commits_safe && includes(&behind, member.id),
    });
}

/// Anything newer stays: it is the work of a process that has taken over while this one was stalled.
fn remove_older(
    members: &Members,
    from: &[Arc<Member>],
    age: (u32, u32),
    is_spent: impl Fn(&Member, &str) -> bool,
) {
    let is_older = |name: &String| log::age_order(name).is_some_and(|own| own < age);
    let listings: Vec<_> = from.iter().map(|member| members.list(member, log::FOLDER)).collect();
    let removals: Vec<_> = (from.iter().zip(listings))
        .flat_map(|(member, listing)| {
            let found = listing.wait().unwrap_or_default().into_iter();
            let names = found.filter(is_older).map(|name| format!("{}/{name}", log::FOLDER));
            names
                .filter(|name| is_spent(member, name))
                .map(|name| members.remove_log(member, &name))
        })
        .collect();
    removals.into_iter().for_each(|removal| drop(removal.wait()));
}

fn includes(members: &[Arc<Member>], id: BackendId) -> bool {
    members.iter().any(|member| member.id == id)
}
