//! Rebuilds the tree from whatever copies of the metadata can be read. It writes nothing.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::frame::Frame;
use super::log::{self, Reader};
use super::{Record, Tree};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::members::{Head, History, Member, Members};
use crate::{backend, wire, workers};

const BATCH_RECORDS: usize = 4096;

/// The commits that follow a checkpoint.
struct Tail {
    /// The records of each commit.
    commits: Vec<Vec<u8>>,
    history: History,
    /// A journal with a commit that cannot be read although later ones can.
    rotten: Option<String>,
    /// A later journal exists, but those that lead up to it end too soon.
    is_cut_short: bool,
    /// A copy could not be listed or read, and may hold more.
    has_failed: bool,
}

/// What the backends hold of one epoch.
struct Candidate {
    /// Its checkpoints, newest first.
    heads: Vec<Head>,
    holders: Vec<String>,
    tail: Tail,
}

/// The tree, its history, and what is wrong if that ends at a gap in the journal.
pub type Recovered = (Tree, History, Option<Error>);

pub fn recover(members: &Members) -> Result<Recovered> {
    let attached = members.those(Member::is_attached);
    let mut labelled = Vec::new();
    for member in &attached {
        let holds_tree = log::holds_checkpoint(members, member)?;
        let mut state = member.state();
        state.holds_tree = holds_tree;
        let head = state.head().cloned();
        labelled.extend(head.map(|head| (head, state.enrolment.location.clone())));
    }
    // A backend that has lost only its label still has good copies.
    let sources = members.those(|member| member.is_attached() || member.is_missing());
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
    let covers_all =
        |one: &Candidate| candidates.iter().all(|c| one.tail.history.covers(&c.tail.history));
    // The members were taken from the newest label, which need not be the chosen history's.
    let knows_members = |&chosen: &usize| {
        let roster = &candidates[chosen].heads[0].roster.members;
        roster.iter().all(|enrolment| members.get(enrolment.id).is_some())
    };
    let Some(chosen) = candidates.iter().position(covers_all).filter(knows_members) else {
        return Err(diverged(&candidates));
    };
    load(members, &sources, candidates.swap_remove(chosen))
}

/// How far the metadata on one member goes. `None` if some of it cannot be read, so that it may go
/// further than it seems to.
pub fn history_on(members: &Members, member: &Arc<Member>, head: &Head) -> Result<Option<History>> {
    let tail = read_tail(members, std::slice::from_ref(member), head)?;
    Ok((!tail.has_failed && !tail.is_cut_short && tail.rotten.is_none()).then_some(tail.history))
}

/// Whether one member alone has a whole checkpoint, and every commit up to `last_commit`.
pub fn is_intact_on(members: &Members, member: &Arc<Member>, last_commit: u64) -> Result<bool> {
    let head = member.state().head().cloned();
    let Some(head) = head else { return Ok(false) };
    for name in backend::answer(members.list(member, log::FOLDER).wait())?.unwrap_or_default() {
        backend::answer(members.read_afresh(member, &format!("{}/{name}", log::FOLDER), 0).wait())?;
    }
    let mut reader =
        Reader::new(members, std::slice::from_ref(member), log::checkpoint_name(&head));
    while let Some(is_last) = reader.next(|frame| frame.is_last)? {
        if is_last {
            return Ok(
                history_on(members, member, &head)?.is_some_and(|it| it.last_commit >= last_commit)
            );
        }
    }
    Ok(false)
}

/// Loads the epoch's newest checkpoint, or an older one if its journals reach as far.
fn load(members: &Members, from: &[Arc<Member>], epoch: Candidate) -> Result<Recovered> {
    let last_commit = epoch.tail.history.last_commit;
    let mut newest_tail = Some(epoch.tail);
    for head in &epoch.heads {
        let tail = newest_tail.take().map_or_else(|| read_tail(members, from, head), Ok)?;
        // Without a quorum it is no surprise that commits are out of sight.
        let is_broken = tail.is_cut_short && members.can_recover() && !members.is_forced();
        let gap = tail.rotten.or(is_broken.then(|| "a journal".into())).map(|name| damaged(&name));
        if tail.history.last_commit >= last_commit
            && let Some(mut tree) = read_checkpoint(members, from, head)?
        {
            tail.commits.iter().try_for_each(|records| apply_all(&mut tree, records))?;
            tree.entries(Ino::ROOT).map_err(|_| damaged("the root directory"))?;
            tree.buffered_pieces(0);
            // No damage is known yet.
            tree.stripes.unassessed.clear();
            return Ok((tree, tail.history, gap));
        }
    }
    Err(damaged(&log::checkpoint_name(&epoch.heads[0])))
}

fn read_checkpoint(members: &Members, from: &[Arc<Member>], head: &Head) -> Result<Option<Tree>> {
    let mut reader = Reader::new(members, from, log::checkpoint_name(head));
    let mut is_complete = false;
    let read_batch = || {
        let mut records = Vec::with_capacity(BATCH_RECORDS + BATCH_RECORDS / 8);
        while !is_complete && records.len() < BATCH_RECORDS {
            let decode = |frame: Frame<'_>| {
                is_complete = frame.is_last;
                decoded(frame.payload).try_for_each(|record| record.map(|it| records.push(it)))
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
    let mut tree = Tree::default();
    workers::pipeline(std::iter::from_fn(read_batch), members.may_block(), |records| {
        records?.iter().try_for_each(|record| tree.apply(record))
    })?;
    Ok(is_complete.then_some(tree))
}

fn decoded(mut bytes: &[u8]) -> impl Iterator<Item = Result<Record>> {
    std::iter::from_fn(move || {
        (!bytes.is_empty()).then(|| wire::decode(&mut bytes).ok_or_else(|| damaged("a record")))
    })
}

pub(super) fn apply_all(tree: &mut Tree, records: &[u8]) -> Result<()> {
    decoded(records).try_for_each(|record| tree.apply(&record?))
}

fn read_tail(members: &Members, from: &[Arc<Member>], head: &Head) -> Result<Tail> {
    let history = head.history.clone();
    let (generations, has_failed) = journal_generations(members, from, head)?;
    let mut tail =
        Tail { commits: Vec::new(), history, rotten: None, is_cut_short: false, has_failed };
    for &generation in generations.range(head.generation..) {
        let name = log::journal_name(&head.history, generation);
        let mut reader = Reader::new(members, from, name.clone());
        let mut records = Vec::new();
        while let Some((commit, is_last)) = reader.next(|frame| {
            records.extend_from_slice(frame.payload);
            (frame.commit, frame.is_last)
        })? {
            if commit.checked_sub(1) != Some(tail.history.last_commit) {
                return Ok(Tail { is_cut_short: true, ..tail });
            }
            if is_last {
                tail.commits.push(std::mem::take(&mut records));
                tail.history.last_commit = commit;
            }
        }
        if reader.has_commit_after(tail.history.last_commit.saturating_add(1))? {
            return Ok(Tail { rotten: Some(name), ..tail });
        }
        tail.has_failed |= reader.has_failed;
    }
    Ok(tail)
}

/// Also returns whether a listing has failed.
fn journal_generations(
    members: &Members,
    from: &[Arc<Member>],
    head: &Head,
) -> Result<(BTreeSet<u32>, bool)> {
    let prefix = log::prefix("journal", &head.history);
    let listings: Vec<_> = from.iter().map(|member| members.list(member, log::FOLDER)).collect();
    let (mut generations, mut has_failed) = (BTreeSet::new(), false);
    for listing in listings {
        let names = backend::answer(listing.wait())?;
        has_failed |= names.is_none();
        let names = names.unwrap_or_default();
        generations
            .extend(names.iter().filter_map(|n| n.strip_prefix(&prefix)?.parse::<u32>().ok()));
    }
    Ok((generations, has_failed))
}

fn damaged(what: &str) -> Error {
    Error::Failed(format!(
        "the pool's metadata is damaged: no backend that can be reached has {what} intact; \
         nothing was changed. Bring back any other backends"
    ))
}

fn diverged(candidates: &[Candidate]) -> Error {
    if candidates.is_empty() {
        return damaged("a checkpoint");
    }
    let sides: Vec<_> = (candidates.iter())
        .map(|side| {
            let history = &side.tail.history;
            let (epoch, commit) = (history.epoch_number(), history.last_commit);
            format!("  epoch {epoch}, commit {commit}: {}", side.holders.join(", "))
        })
        .collect();
    Error::Failed(format!(
        "the backends were written apart, and their histories have diverged:\n{}\n\
         Choose the side to keep, move the other side's directories away, and mount with \
         --degraded. `udlrcfs extract` can still copy files out of the side that was moved",
        sides.join("\n")
    ))
}
