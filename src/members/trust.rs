//! How far one member can be trusted: a state machine without I/O or clocks. docs/trust.md has its
//! table.

use std::fmt;

/// What the pool may do with a member's place.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// Deleted, wholly or in part, on a disk that is still there.
    Missing,
    Offline(Outage),
    /// Locked. It takes no shards or commits, only deletions.
    Behind,
    /// Has promised the epoch, and takes shards and commits, but cannot yet rebuild the tree.
    Joining,
    /// Can rebuild the tree up to the last commit. Only these make a commit durable.
    InStep,
}

/// Why a member is offline.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outage {
    /// It is there, but this user may not read it.
    Denied,
    /// Its place holds another member that is gone, which a new mount would follow.
    Moved,
    /// It holds changes that this process has not seen, and may be newer than the pool as mounted.
    Ahead,
    /// Its place holds something that is no member.
    Foreign(String),
    /// It refuses writes, with this error.
    Unwritable(String),
    /// It does not answer, so asking again costs a timeout.
    Unreachable(String),
    Other(String),
}

/// What is known of the metadata on a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TreeCopy {
    /// None, or one that cannot be read to its end.
    Unusable,
    PerhapsOld,
    Current,
}

/// The facts about a member. Only [`Trust::after`] changes them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Trust {
    standing: Standing,
    tree: TreeCopy,
    /// Its shards can be read, whether or not it is attached.
    is_readable: bool,
    /// It has joined the pool, and no quorum has recorded that yet.
    is_newcomer: bool,
    is_leaving: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// It has been locked, and its label accepted.
    Attached(TreeCopy),
    Deleted,
    Failed(Outage),
    /// A look at a member that is not attached has found its shards in reach, or out of it.
    ShardsSeen,
    ShardsUnseen,
    TreeChecked(TreeCopy),
    TreeDamaged,
    Promised,
    /// Its label names a checkpoint from which its journals lead on.
    CaughtUp,
    CatchUpEnded,
    MissedCommit,
    /// There are changes that no journal will hold, only the next checkpoint.
    CommitSkipped,
    Enlisted,
    Recorded,
    BeganLeaving,
    StoppedLeaving,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    LogStanding,
    /// Writers wait a little for a quorum that has only just been lost.
    NoteLoss,
    /// What was known of its shards no longer holds.
    DistrustShards,
    RequestInventory,
    BackOff,
    /// Trying again would cost every backend a checkpoint.
    BackOffLong,
}

impl Trust {
    /// Of a member that has not been found yet.
    pub const UNSEEN: Self = Self {
        standing: Standing::Missing,
        tree: TreeCopy::Unusable,
        is_readable: false,
        is_newcomer: false,
        is_leaving: false,
    };

    pub fn after(&self, event: Event) -> (Self, Vec<Action>) {
        use Standing::{Behind, InStep, Joining, Missing, Offline};
        let (mut next, mut actions) = (self.clone(), Vec::new());
        let outdated = self.tree.min(TreeCopy::PerhapsOld);
        match (&self.standing, event) {
            (Missing | Offline(_), Event::Attached(tree)) => {
                (next.standing, next.tree, next.is_readable) = (Behind, tree, true);
            }
            (Missing | Offline(_), Event::Deleted) => next.standing = Missing,
            // Whatever else befalls it, it still holds those changes.
            (Offline(Outage::Ahead), Event::Failed(_)) => {}
            (Missing | Offline(_), Event::Failed(outage)) => next.standing = Offline(outage),
            (Missing | Offline(_), Event::ShardsSeen) => next.is_readable = true,
            (Missing | Offline(_), Event::ShardsUnseen) => next.is_readable = false,
            (_, Event::Deleted) => (next.standing, next.is_readable) = (Missing, false),
            (from, Event::Failed(outage)) => {
                next.is_readable = matches!(outage, Outage::Unwritable(_));
                next.standing = Offline(outage);
                actions.push(if *from == Behind { Action::BackOff } else { Action::BackOffLong });
            }
            (_, Event::TreeChecked(tree)) => next.tree = tree,
            (_, Event::TreeDamaged) => next.tree = outdated,
            (Behind, Event::Promised) => next.standing = Joining,
            (Joining, Event::CaughtUp) => {
                (next.standing, next.tree) = (InStep, TreeCopy::Current);
                // It has missed deletions too.
                actions.push(Action::RequestInventory);
            }
            (InStep, Event::CaughtUp) => next.tree = TreeCopy::Current,
            (Behind, Event::CaughtUp) => next.tree = TreeCopy::PerhapsOld,
            (Behind, Event::CatchUpEnded) => actions.push(Action::BackOff),
            (Joining, Event::CatchUpEnded) => {
                next.standing = Behind;
                actions.push(Action::BackOffLong);
            }
            (Joining | InStep, Event::MissedCommit) => {
                (next.standing, next.tree) = (Behind, outdated);
                actions.push(Action::NoteLoss);
            }
            (_, Event::MissedCommit) => next.tree = outdated,
            (InStep, Event::CommitSkipped) => (next.standing, next.tree) = (Joining, outdated),
            (_, Event::Enlisted) => next.is_newcomer = true,
            (_, Event::Recorded) => next.is_newcomer = false,
            (_, Event::BeganLeaving) => next.is_leaving = true,
            (_, Event::StoppedLeaving) => next.is_leaving = false,
            // Overtaken by a fall on another thread.
            _ => {}
        }
        let follow_ups = [
            (Action::NoteLoss, self.is_attached() && !next.is_attached()),
            (Action::LogStanding, self.standing != next.standing && !next.is_attached()),
            (Action::DistrustShards, next.is_readable && !self.is_readable),
        ];
        actions.extend(follow_ups.into_iter().filter_map(|(it, is_due)| is_due.then_some(it)));
        (next, actions)
    }

    pub fn standing(&self) -> &Standing {
        &self.standing
    }

    /// Whether files can be read depends on this alone.
    pub fn can_read(&self) -> bool {
        self.is_readable
    }

    /// Whether it is locked, and takes deletions.
    pub fn is_attached(&self) -> bool {
        !matches!(self.standing, Standing::Missing | Standing::Offline(_))
    }

    pub fn can_write(&self) -> bool {
        matches!(self.standing, Standing::Joining | Standing::InStep)
    }

    pub fn is_in_step(&self) -> bool {
        self.standing == Standing::InStep
    }

    pub fn is_offline(&self) -> bool {
        matches!(self.standing, Standing::Offline(_))
    }

    /// Whether there is no point in looking for its shards at its place.
    pub fn is_out_of_reach(&self) -> bool {
        matches!(self.standing, Standing::Offline(Outage::Unreachable(_)))
    }

    /// Whether its own files are in reach, and not just what another has left at its place.
    pub fn is_in_place(&self) -> bool {
        self.is_readable
            && !matches!(self.standing, Standing::Offline(Outage::Foreign(_) | Outage::Moved))
    }

    pub fn holds_tree(&self) -> bool {
        self.tree != TreeCopy::Unusable
    }

    /// Whether the pool would lose no commit if only this member were left.
    pub fn holds_every_commit(&self) -> bool {
        self.is_attached() && self.tree == TreeCopy::Current
    }

    /// Whether this process is sure to know every commit that it holds. One in step has them all
    /// from this process, even if its copy cannot be read back.
    pub fn hides_no_commit(&self) -> bool {
        self.is_in_step() || (self.is_attached() && self.holds_tree())
    }

    pub fn is_newcomer(&self) -> bool {
        self.is_newcomer
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving
    }
}

impl fmt::Display for Outage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Denied => write!(formatter, "permission denied: this user cannot read it"),
            Self::Moved => {
                write!(formatter, "it holds another backend of this pool; mount again to follow it")
            }
            Self::Ahead => write!(formatter, "it holds changes that this mount has not seen"),
            Self::Unwritable(error) => write!(formatter, "it cannot be written: {error}"),
            Self::Unreachable(reason) | Self::Foreign(reason) | Self::Other(reason) => {
                formatter.write_str(reason)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn events() -> Vec<Event> {
        use Event::*;
        let trees = [TreeCopy::Unusable, TreeCopy::PerhapsOld, TreeCopy::Current];
        let reasoned = [Outage::Foreign, Outage::Unwritable, Outage::Unreachable, Outage::Other];
        let outages = reasoned.map(|it| it("".into())).into_iter().chain([
            Outage::Denied,
            Outage::Moved,
            Outage::Ahead,
        ]);
        let mut all = vec![Deleted, ShardsSeen, ShardsUnseen, Promised, CaughtUp, CatchUpEnded];
        all.extend([
            TreeDamaged,
            MissedCommit,
            CommitSkipped,
            Enlisted,
            Recorded,
            BeganLeaving,
            StoppedLeaving,
        ]);
        all.extend(trees.into_iter().flat_map(|tree| [Attached(tree), TreeChecked(tree)]));
        all.extend(outages.map(Failed));
        all
    }

    fn reachable_from(first: Trust) -> BTreeSet<Trust> {
        let (mut seen, mut unvisited) = (BTreeSet::new(), vec![first]);
        while let Some(state) = unvisited.pop() {
            if seen.insert(state.clone()) {
                unvisited.extend(events().into_iter().map(|event| state.after(event).0));
            }
        }
        seen
    }

    #[test]
    fn trust_is_gained_a_step_at_a_time_and_lost_with_any_fault() {
        for state in reachable_from(Trust::UNSEEN) {
            assert!(state.can_read() || !state.is_attached(), "{state:?}");
            for event in events() {
                let (next, actions) = state.after(event.clone());
                let case = format!("{state:?} and {event:?}");
                if next.is_in_step() && !state.is_in_step() {
                    assert!(state.can_write() && event == Event::CaughtUp, "{case}");
                }
                if next.can_write() && !state.can_write() {
                    assert!(state.is_attached() && event == Event::Promised, "{case}");
                }
                if matches!(event, Event::Deleted | Event::Failed(_) | Event::MissedCommit) {
                    assert!(!next.can_write() && !next.holds_every_commit(), "{case}");
                }
                if matches!(event, Event::Failed(Outage::Unwritable(_))) {
                    assert_eq!(next.can_read(), state.can_read(), "{case}");
                }
                let is_back = next.can_read() && !state.can_read();
                assert_eq!(actions.contains(&Action::DistrustShards), is_back, "{case}");
            }
        }
    }

    #[test]
    fn no_state_is_a_dead_end() {
        for state in reachable_from(Trust::UNSEEN) {
            let back = [Event::Attached(TreeCopy::Unusable), Event::Promised, Event::CaughtUp];
            assert!(back.into_iter().fold(state, |it, event| it.after(event).0).is_in_step());
        }
    }
}
