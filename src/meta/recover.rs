//! Rebuilds the tree from whatever copies of the metadata can be read. It writes nothing.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::frame::Frame;
use super::load::Loader;
use super::log::{self, Reader, Unread};
use super::tail::{Tail, read_tail};
use super::{Record, Tree};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::members::{
    CheckpointId, Epoch, Event, Head, History, Member, MemberState, Members, Outsider, Roster,
    TreeCopy,
};
use crate::planted::Fault;
use crate::{wire, workers};

const BATCH_RECORDS: usize = 4096;

/// What the backends hold of one epoch.
struct Candidate {
    /// Its checkpoints, newest first.
    heads: Vec<Head>,
    holders: Vec<String>,
    tail: Tail,
}

pub struct Recovered {
    pub tree: Tree,
    pub history: History,
    /// The one that it was built from.
    pub checkpoint: CheckpointId,
    /// That has all of the tree, and no harm to it has been seen.
    pub is_clean: bool,
    /// What is wrong, if the journal is known to go on past the end of this history, or may.
    pub gap: Option<Error>,
}

pub enum Recovery {
    Done(Box<Recovered>),
    /// The history that is chosen has these members, so they must be found first.
    OtherMembers(Roster),
}

/// The `members` are those of `roster`.
pub fn recover(members: &Members, roster: &Roster) -> Result<Recovery> {
    let attached = members.those(Member::is_attached);
    // A backend that has lost only its label still has good copies.
    let sources = members.those(|member| member.is_attached() || member.is_missing());
    let mut labelled = Vec::new();
    for member in &attached {
        if !log::holds_checkpoint(members, member)? {
            member.apply(Event::TreeChecked(TreeCopy::Unusable));
        }
        let state = member.state();
        let head = state.head().cloned();
        labelled.extend(head.map(|head| (head, state.enrolment.location.clone())));
    }
    labelled.sort_by_key(|(head, _)| {
        Reverse((head.history.epoch().map(|e| (e.number, e.nonce)), head.generation))
    });
    let mut candidates = Vec::new();
    for same_epoch in labelled.chunk_by(|a, b| a.0.history.epoch() == b.0.history.epoch()) {
        let (mut heads, holders): (Vec<_>, Vec<_>) = same_epoch.iter().cloned().unzip();
        heads.dedup();
        candidates.push(Candidate {
            tail: read_tail(members, &sources, &heads[0])?,
            heads,
            holders,
        });
    }
    let doubt = || check_read(members, &candidates).err();
    let covers_all = |one: &Candidate| {
        let is_borne_out = |epoch| members.has_majority_for(epoch);
        candidates.iter().all(|other| one.tail.history.covers(&other.tail.history, is_borne_out))
    };
    // An epoch without commits, whose checkpoint has rotted, has the tree of the one before.
    let mut failure = None;
    for chosen in candidates.iter().filter(|one| covers_all(one)) {
        if chosen.heads[0].roster != *roster {
            return Ok(Recovery::OtherMembers(chosen.heads[0].roster.clone()));
        }
        check_outsiders(members, chosen)?;
        if let Some(recovered) = load(members, &sources, chosen)? {
            let gap = doubt().or(recovered.gap);
            return Ok(Recovery::Done(Box::new(Recovered { gap, ..recovered })));
        }
        let epoch = chosen.tail.history.epoch();
        for holder in
            members.those(|it| it.state().head().is_some_and(|it| it.history.epoch() == epoch))
        {
            holder.apply(Event::TreeChecked(TreeCopy::Unusable));
        }
        failure.get_or_insert_with(|| unloadable(chosen, candidates.len()));
    }
    if members.those(Member::is_attached).is_empty() {
        return Err(doubt().unwrap_or_else(|| {
            Error::Failed(
                "no backend that holds the pool's tree can be used, and nothing was changed".into(),
            )
        }));
    }
    Err(doubt().or(failure).unwrap_or_else(|| diverged(&candidates)))
}

/// Fails if a journal that could not be read may hold commits that the others lack.
fn check_read(members: &Members, candidates: &[Candidate]) -> Result<()> {
    let unread = candidates.iter().flat_map(|it| &it.tail.unread);
    let unread = unread.filter(|it| may_be_newest(members, it));
    let problems = BTreeMap::from_iter(unread.map(|it| (it.member.location(), &it.problem)));
    if problems.is_empty() {
        return Ok(());
    }
    let lines: String =
        problems.iter().map(|(place, problem)| format!("\n  {place}: {problem}")).collect();
    Err(Error::Failed(format!(
        "the pool's latest changes may be in journals that could not be read:{lines}\n\
         Nothing was changed. Try again once they can be. If sectors are bad, replace each journal by \
         a copy that has zeros there, as `ddrescue` makes. To give all its changes up, move it away, \
         unmount its disk, or list an empty place in its stead; then mount with --degraded"
    )))
}

fn may_be_newest(members: &Members, unread: &Unread) -> bool {
    let Some(epoch) = unread.member.state().head().and_then(|it| it.history.epoch()) else {
        return false;
    };
    let was_read = |state: &MemberState| state.trust().hides_no_commit();
    let knows_it = |state: &MemberState| {
        was_read(state) && state.head().is_some_and(|head| head.history.epochs.contains(&epoch))
    };
    // Only a majority must have met one of the backends that had acknowledged a commit.
    let settles_it =
        |later: &Epoch| later.number > epoch.number && later.had_majority && !epoch.is_forced;
    let is_past_it = |state: &MemberState| {
        knows_it(state)
            && state.head().is_some_and(|head| head.history.epochs.iter().any(settles_it))
    };
    let count = |is_counted: &dyn Fn(&MemberState) -> bool| {
        members.those(|it| is_counted(&it.state())).len()
    };
    // Such a backend tells no more than one that is absent.
    let shows_nothing = !unread.is_known_to_exist && !epoch.is_forced && count(&knows_it) > 0;
    // A forced epoch has acknowledged commits on fewer, so only those who know of it can tell.
    let can_tell =
        |state: &MemberState| if epoch.is_forced { knows_it(state) } else { was_read(state) };
    // Half is a quorum only if the other half has been deleted.
    let is_outvoted =
        2 * count(&can_tell) > members.all().len() && members.is_quorum(|_, it| can_tell(it));
    !(is_outvoted || shows_nothing || count(&is_past_it) > 0)
}

/// A disk from a copy knows nothing of the backends that have joined since, and takes them for no
/// members. So they must have no changes of their own.
fn check_outsiders(members: &Members, chosen: &Candidate) -> Result<()> {
    let (outsiders, mut apart) = (members.outsiders(), Vec::new());
    // One that has left may have been away after a crash, with a commit that only it had.
    let is_outvoted = members.can_recover() && outsiders.len() < chosen.holders.len();
    for (outsider, head) in outsiders.iter().filter_map(Outsider::as_member) {
        let theirs = read_tail(members, std::slice::from_ref(&outsider), head)?.history;
        if !chosen.tail.history.covers(&theirs, |it| is_outvoted || members.has_majority_for(it)) {
            apart.push(outsider.location());
        }
    }
    if apart.is_empty() {
        return Ok(());
    }
    Err(written_apart(&format!("  {}\n  {}\n", chosen.holders.join(", "), apart.join(", "))))
}

/// Fails if too many members have never heard of the last commit's epoch for that to have had a quorum.
pub fn check_owned(members: &Members, history: &History) -> Result<()> {
    let Some(&author) = history.author().filter(|it| !it.is_forced) else { return Ok(()) };
    let (followers, others) = members.followers_of(author);
    let most_left_out = members.tolerate().min(members.all().len() / 2);
    if others < followers || others <= most_left_out || Fault::BelieveAnyEpoch.is_planted() {
        return Ok(());
    }
    let side = |follows: bool| {
        let is_on_it = |head: &Head| head.history.epochs.contains(&author) == follows;
        let own = members.those(|member| member.state().head().is_some_and(is_on_it));
        Vec::from_iter(own.iter().map(|member| member.location())).join(", ")
    };
    Err(Error::Failed(format!(
        "the backends may have diverged: too few have the latest changes for those to have been \
         made on these disks.\n  with them: {}\n  without: {}\n\
         Nothing was changed. If the first come from a copy of the pool, move their directories \
         away. If the others are old copies, delete the file `label` in each, and mount with --degraded",
        side(true),
        side(false)
    )))
}

/// Loads the epoch's newest checkpoint, or an older one if its journals reach as far.
fn load(members: &Members, from: &[Arc<Member>], epoch: &Candidate) -> Result<Option<Recovered>> {
    for (index, head) in epoch.heads.iter().enumerate() {
        let older = (index > 0).then(|| read_tail(members, from, head)).transpose()?;
        let tail = older.as_ref().unwrap_or(&epoch.tail);
        // Without a quorum it is no surprise that commits are out of sight.
        let is_broken = tail.is_cut_short && members.can_recover();
        let gap = tail.rotten.as_deref().or(is_broken.then_some("a journal")).map(damaged);
        if tail.history.last_commit >= epoch.tail.history.last_commit
            && let Some((mut tree, is_unharmed)) = read_checkpoint(members, from, head)?
        {
            tail.commits.iter().try_for_each(|records| apply_all(&mut tree, records))?;
            tree.find(Ino::ROOT, b"").map_err(|_| damaged("the root directory"))?;
            tree.buffered_pieces(0);
            // No damage is known yet.
            tree.stripes.unassessed = Default::default();
            let (history, checkpoint) = (tail.history.clone(), head.checkpoint());
            let is_clean = is_unharmed && index == 0 && tail.commits.is_empty();
            return Ok(Some(Recovered { tree, history, checkpoint, is_clean, gap }));
        }
    }
    Ok(None)
}

/// Also returns whether the first copy had it all.
fn read_checkpoint(
    members: &Members,
    from: &[Arc<Member>],
    head: &Head,
) -> Result<Option<(Tree, bool)>> {
    let mut reader = Reader::new(members, from, log::checkpoint_name(head)).reading_ahead();
    let mut is_complete = false;
    let read_batch = || {
        let mut records = Vec::with_capacity(BATCH_RECORDS + BATCH_RECORDS / 8);
        while !is_complete && records.len() < BATCH_RECORDS {
            let decode = |frame: Frame<'_>| {
                is_complete = frame.is_last;
                decoded(&frame.records).try_for_each(|record| record.map(|it| records.push(it)))
            };
            match reader.next(decode).and_then(Option::transpose) {
                Ok(Some(())) => {}
                Ok(None) => break,
                Err(error) => return Some(Err(error)),
            }
        }
        (!records.is_empty()).then_some(Ok(records))
    };
    // Reading and decoding take about as long as building the tree.
    let mut loader = Loader::default();
    workers::pipeline(std::iter::from_fn(read_batch), members.may_block(), |records| {
        records?.iter().try_for_each(|record| loader.apply(record))
    })?;
    let is_unharmed = !reader.has_met_gap && !reader.has_failed;
    is_complete.then(|| Ok((loader.finish()?, is_unharmed))).transpose()
}

fn decoded(mut bytes: &[u8]) -> impl Iterator<Item = Result<Record>> {
    std::iter::from_fn(move || {
        (!bytes.is_empty()).then(|| wire::decode(&mut bytes).ok_or_else(|| damaged("a record")))
    })
}

pub(super) fn apply_all(tree: &mut Tree, records: &[u8]) -> Result<()> {
    decoded(records).try_for_each(|record| {
        tree.apply(&record?)?;
        // The next may drop a stripe that only a deleted snapshot held.
        while tree.expire_some() {}
        Ok(())
    })
}

fn damaged(what: &str) -> Error {
    Error::Failed(format!(
        "the pool's metadata is damaged: no backend that can be reached has {what} intact; \
         nothing was changed. Bring back any other backends"
    ))
}

fn unloadable(newest: &Candidate, candidate_count: usize) -> Error {
    let error = damaged(&log::checkpoint_name(&newest.heads[0]));
    if candidate_count == 1 {
        return error;
    }
    Error::Failed(format!(
        "{error}. To go back to an older tree instead, and lose what has changed since, move these \
         away and mount with --degraded: {}",
        newest.holders.join(", ")
    ))
}

fn sides(candidates: &[Candidate]) -> String {
    let line = |side: &Candidate| {
        let history = &side.tail.history;
        let (epoch, commit) = (history.epoch_number(), history.last_commit);
        format!("  epoch {epoch}, commit {commit}: {}\n", side.holders.join(", "))
    };
    candidates.iter().map(line).collect()
}

fn diverged(candidates: &[Candidate]) -> Error {
    if candidates.is_empty() {
        return damaged("a checkpoint");
    }
    written_apart(&sides(candidates))
}

fn written_apart(sides: &str) -> Error {
    Error::Failed(format!(
        "the backends were written apart, and their histories have diverged:\n{sides}\
         Nothing was changed. A backend that comes from a copy of the pool is on the wrong side, \
         whatever its numbers. So is one that was away after a crash, with a commit or two in an \
         older epoch. Choose the side to keep, move the other side's directories away, and \
         mount again, with --degraded if too few are left. `udlrcfs extract` can still copy files \
         out of the side that was moved"
    ))
}
