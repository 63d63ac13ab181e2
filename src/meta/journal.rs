//! Appends commits to the journal on every backend that is in step.

use std::sync::Arc;

use bytes::Bytes;

use super::checkpoint::Checkpoint;
use super::frame::{Framer, Key};
use super::{Record, log};
use crate::error::{Error, Result};
use crate::ids;
use crate::members::{Epoch, Event, Head, History, Member, Members};

/// Shows that a quorum will follow no earlier epoch than this one.
pub struct Promise {
    pub epoch: u32,
    /// The members that were behind, and are now joining.
    pub joiners: Vec<Arc<Member>>,
}

pub struct Journal {
    history: History,
    /// `None` until this process has begun its own epoch.
    generation: Option<u32>,
    length: u64,
    /// In this generation.
    commits: u64,
    /// There are changes that only the next checkpoint will hold.
    has_skipped: bool,
    /// The last epoch in the history is this process's, and never reached a quorum.
    was_abandoned: bool,
    /// The members that have every commit of this generation.
    followers: Vec<Arc<Member>>,
}

impl Journal {
    /// A journal that goes on from `history`, in a new epoch.
    pub fn after(history: History) -> Self {
        let (generation, length, commits, has_skipped, was_abandoned, followers) =
            Default::default();
        Self { history, generation, length, commits, has_skipped, was_abandoned, followers }
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    pub fn own_epoch(&self) -> Option<Epoch> {
        self.generation.and(self.history.epoch())
    }

    pub fn next_generation(&self) -> u32 {
        self.generation.map_or(0, |generation| generation + 1)
    }

    /// The bytes since the last checkpoint began.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// How many objects it has in each bucket.
    pub fn remote_objects(&self) -> u64 {
        if self.followers.iter().any(|member| member.is_remote()) { self.commits } else { 0 }
    }

    /// Succeeds once a quorum has the records. They count as written even if it fails: a member
    /// that lacks them falls behind, and only a checkpoint catches it up.
    pub fn commit(&mut self, members: &Members, records: Vec<Record>) -> Result<()> {
        self.history.last_commit += 1;
        let name = log::journal_name(&self.history, self.generation.unwrap_or(0));
        let (key, commit) = (Key::new(members, &name), self.history.last_commit);
        let frames =
            Framer::new(key, self.length, commit, records.into_iter()).next_batch(usize::MAX);
        let (offset, bytes) = frames.unwrap_or_default();
        let bytes = Bytes::from(bytes);
        self.length += bytes.len() as u64;
        self.commits += 1;
        self.followers.retain(|member| member.can_write());
        members.those(Member::is_behind).iter().for_each(|it| it.apply(Event::MissedCommit));
        let append = |member| members.append(member, &name, offset, bytes.clone());
        let calls: Vec<_> = self.followers.iter().map(append).collect();
        let mut answers = calls.into_iter().map(|call| call.wait());
        self.followers.retain(|member| {
            let has_commit = answers.next().is_some_and(|answer| answer.is_ok());
            if !has_commit {
                member.apply(Event::MissedCommit);
            }
            has_commit
        });
        members.require_quorum()
    }

    /// Accounts for changes that only the next checkpoint will hold.
    pub fn skip_commit(&mut self) {
        self.has_skipped = true;
        self.followers.iter().for_each(|member| member.apply(Event::CommitSkipped));
    }

    /// Makes the next checkpoint begin a new epoch.
    pub fn end_epoch(&mut self) {
        self.generation = None;
        self.followers.drain(..).for_each(|member| member.apply(Event::MissedCommit));
    }

    /// Ends an epoch whose first checkpoint has failed. The next takes its place in the history:
    /// a quorum knows nothing of this one, so a change that it was credited with would diverge.
    pub fn abandon_epoch(&mut self) {
        if self.own_epoch().is_some_and(|epoch| epoch.adopted == self.history.last_commit) {
            self.end_epoch();
            self.was_abandoned = true;
        }
    }

    /// The number to promise before the next checkpoint.
    ///
    /// Another process may have begun a later epoch while the backends were out of reach. A mount
    /// would prefer that one, so this one must end, and a still later one take its place.
    pub fn epoch_to_promise(&mut self, members: &Members) -> Result<u32> {
        let all = members.all();
        let promised = all.iter().filter_map(|m| Some(m.state().label.as_ref()?.promised_epoch));
        let highest = promised.fold(self.history.epoch_number(), u32::max);
        if self.own_epoch().is_some_and(|epoch| epoch.number == highest) {
            return Ok(highest);
        }
        self.end_epoch();
        highest.checked_add(1).ok_or_else(|| Error::Failed("the pool has run out of epochs".into()))
    }

    /// Takes in the members whose labels have promised `epoch`, if that makes a quorum.
    pub fn accept_promises(
        &mut self,
        members: &Members,
        epoch: u32,
        joiners: Vec<Arc<Member>>,
    ) -> Result<Promise> {
        let is_forced = members.is_quorum_waived();
        let has_promised = |id| joiners.iter().any(|member| member.id == id);
        if !members.is_quorum(|id, it| {
            (is_forced || it.trust().hides_no_commit())
                && (it.trust().can_write() || has_promised(id))
        }) {
            return Err(members.why_no_quorum());
        }
        // They follow only from the next generation on.
        self.followers.retain(|member| !has_promised(member.id));
        joiners.iter().for_each(|member| member.apply(Event::Promised));
        Ok(Promise { epoch, joiners })
    }

    /// Starts the next generation, and with the first this process's epoch. Returns the checkpoint
    /// that belongs before it.
    pub fn rotate(&mut self, members: &Members, promise: &Promise) -> Result<Checkpoint> {
        let last_commit = self.history.last_commit + u64::from(self.has_skipped);
        if self.generation.is_none() {
            self.begin_epoch(members, promise, last_commit)?;
        }
        (self.history.last_commit, self.has_skipped) = (last_commit, false);
        let generation = self.next_generation();
        (self.generation, self.length, self.commits) = (Some(generation), 0, 0);
        self.followers = members.those(Member::can_write);
        members.those(|it| !it.can_write()).iter().for_each(|it| it.apply(Event::MissedCommit));
        let (history, roster) = (self.history.clone(), members.roster());
        let head = Head { history, generation, roster, earlier_checkpoint: None };
        Ok(Checkpoint { head, targets: self.followers.clone() })
    }

    fn begin_epoch(
        &mut self,
        members: &Members,
        promise: &Promise,
        last_commit: u64,
    ) -> Result<()> {
        let (nonce, is_forced) = (ids::nonce()?, members.is_quorum_waived());
        // A crash may leave this epoch on a minority, where a commit of its own would look like
        // divergence. Only a forced epoch acknowledges one there, and so must own it.
        let adopted = if is_forced { self.history.last_commit } else { last_commit };
        let witnesses = promise.joiners.iter().filter(|it| it.state().trust().holds_tree()).count();
        let had_majority = 2 * witnesses > members.all().len();
        if std::mem::take(&mut self.was_abandoned) {
            self.history.epochs.pop();
        }
        self.history.begin(Epoch {
            number: promise.epoch,
            nonce,
            adopted,
            had_majority,
            is_forced,
        });
        Ok(())
    }
}
