//! Follows the journals after a checkpoint, to learn how far some copies of the metadata go.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::log::{self, Reader, Unread};
use crate::backend;
use crate::error::Result;
use crate::members::{Event, Head, History, Member, Members, TreeCopy};

/// The commits that follow a checkpoint.
pub(super) struct Tail {
    /// The records of each commit.
    pub commits: Vec<Vec<u8>>,
    pub history: History,
    /// A journal with a commit that cannot be read although later ones can.
    pub rotten: Option<String>,
    /// A later journal exists, but those that lead up to it end too soon.
    pub is_cut_short: bool,
    /// A copy could not be listed or read, and may hold more.
    has_failed: bool,
    pub unread: Vec<Unread>,
}

pub(super) fn read_tail(members: &Members, from: &[Arc<Member>], head: &Head) -> Result<Tail> {
    let history = head.history.clone();
    let (generations, unread) = journal_generations(members, from, head)?;
    let (commits, has_failed) = (Vec::new(), !unread.is_empty());
    let mut tail = Tail { commits, history, rotten: None, is_cut_short: false, has_failed, unread };
    for &generation in generations.range(head.generation..) {
        let name = log::journal_name(&head.history, generation);
        let mut reader = Reader::new(members, from, name.clone());
        let mut records = Vec::new();
        while let Some((commit, is_last)) = reader.next(|frame| {
            records.extend_from_slice(&frame.records);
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
        let is_rotten = reader.has_commit_after(tail.history.last_commit.saturating_add(1))?;
        tail.has_failed |= reader.has_failed;
        // Only a member's first failure counts: one that could not be listed need not have this journal.
        for unread in reader.unread() {
            if tail.unread.iter().all(|known| known.member.id != unread.member.id) {
                tail.unread.push(unread.clone());
            }
        }
        if is_rotten {
            return Ok(Tail { rotten: Some(name), ..tail });
        }
    }
    Ok(tail)
}

/// Also returns the listings that have failed.
fn journal_generations(
    members: &Members,
    from: &[Arc<Member>],
    head: &Head,
) -> Result<(BTreeSet<u32>, Vec<Unread>)> {
    let prefix = log::journal_prefix(&head.history);
    let listings: Vec<_> = from.iter().map(|member| members.list(member, log::FOLDER)).collect();
    let (mut generations, mut unread) = (BTreeSet::new(), Vec::new());
    for (member, listing) in from.iter().zip(listings) {
        let listed = listing.wait().inspect_err(|error| {
            let folder = Unread::new(members, member, log::FOLDER, error);
            unread.push(Unread { is_known_to_exist: false, ..folder });
        });
        let names = backend::answer(listed)?.unwrap_or_default();
        generations
            .extend(names.iter().filter_map(|n| n.strip_prefix(&prefix)?.parse::<u32>().ok()));
    }
    // A network filesystem's listing may be older than the latest journal.
    if from.iter().any(|member| member.lease().is_some() && !member.is_remote()) {
        let last = generations.last().map_or(head.generation, |last| head.generation.max(*last));
        generations.extend([head.generation, last.saturating_add(1)]);
    }
    Ok((generations, unread))
}

/// How far the metadata on one member goes. `None` if some of it cannot be read, so that it may go
/// further than it seems to.
pub fn history_on(members: &Members, member: &Arc<Member>, head: &Head) -> Result<Option<History>> {
    let tail = read_tail(members, std::slice::from_ref(member), head)?;
    Ok((!tail.has_failed && !tail.is_cut_short && tail.rotten.is_none()).then_some(tail.history))
}

/// How one member's metadata compares with a tree that has this last commit.
pub fn check_tree(members: &Members, member: &Arc<Member>, last_commit: u64) {
    let head = member.state().head().cloned();
    let is_there = |_: &Head| log::holds_checkpoint(members, member).unwrap_or(false);
    let history = head.filter(is_there).map(|head| history_on(members, member, &head));
    member.apply(Event::TreeChecked(match history {
        _ if !member.state().trust().holds_tree() => TreeCopy::Unusable,
        None => TreeCopy::Unusable,
        Some(Ok(Some(history))) if history.last_commit == last_commit => TreeCopy::Current,
        Some(_) => TreeCopy::PerhapsOld,
    }));
}

/// The last commit that one member alone can rebuild. `None` if its copy is damaged.
pub fn last_commit_on(members: &Members, member: &Arc<Member>) -> Result<Option<u64>> {
    let head = member.state().head().cloned();
    let Some(head) = head else { return Ok(None) };
    for name in backend::answer(members.list(member, log::FOLDER).wait())?.unwrap_or_default() {
        backend::answer(members.evict(member, &format!("{}/{name}", log::FOLDER)).wait())?;
    }
    let mut reader =
        Reader::new(members, std::slice::from_ref(member), log::checkpoint_name(&head));
    while let Some(is_last) = reader.next(|frame| frame.is_last)? {
        if is_last {
            return Ok(history_on(members, member, &head)?.map(|history| history.last_commit));
        }
    }
    Ok(None)
}
