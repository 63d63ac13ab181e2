//! Epochs, and whether one copy of the metadata contains all that matters of another.

use serde::{Deserialize, Serialize};

use crate::planted::Fault;

/// How many epochs a label remembers.
const REMEMBERED_EPOCHS: usize = 256;

/// One period in which one process wrote the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epoch {
    pub number: u32,
    /// Tells apart epochs that took the same number without seeing each other.
    pub nonce: u64,
    /// The last commit of earlier epochs that this one builds on.
    pub adopted: u64,
    /// It began on more than half of the backends, so it saw every commit that had a quorum. In a
    /// copy of the pool that is said of the copies, so the labels must bear it out.
    pub had_majority: bool,
    /// It was allowed to acknowledge commits without a quorum.
    pub is_forced: bool,
}

/// The epochs that led to a state, oldest first, and its last commit. Commits are numbered
/// through all epochs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub epochs: Vec<Epoch>,
    pub last_commit: u64,
}

impl History {
    pub fn epoch(&self) -> Option<Epoch> {
        self.epochs.last().copied()
    }

    pub fn epoch_number(&self) -> u32 {
        self.epoch().map_or(0, |epoch| epoch.number)
    }

    pub fn begin(&mut self, epoch: Epoch) {
        self.epochs.push(epoch);
        self.epochs.drain(..self.epochs.len().saturating_sub(REMEMBERED_EPOCHS));
    }

    /// The epoch that made the last commit.
    pub fn author(&self) -> Option<&Epoch> {
        self.epochs.iter().rfind(|epoch| epoch.adopted < self.last_commit)
    }

    /// Whether `other` can be overwritten with this history without losing an acknowledged commit.
    /// `is_borne_out` says whether most of the labels at hand know an epoch.
    pub fn covers(&self, other: &Self, is_borne_out: impl Fn(Epoch) -> bool) -> bool {
        let Some(author) = other.author() else { return other.last_commit <= self.last_commit };
        let Some(index) = self.epochs.iter().position(|epoch| epoch == author) else {
            let is_forgotten = self.epochs.first().is_some_and(|e| author.number < e.number);
            return is_forgotten && other.last_commit <= self.last_commit;
        };
        match self.epochs.get(index + 1) {
            None => other.last_commit <= self.last_commit,
            Some(next) if other.last_commit <= next.adopted => true,
            // A commit that a majority never saw cannot have had a quorum. But each commit is written
            // only after the one before has had one.
            Some(&next) => {
                let is_lone =
                    other.last_commit - next.adopted == 1 || Fault::BelieveAnyEpoch.is_planted();
                is_lone && !author.is_forced && next.had_majority && is_borne_out(next)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covers(one: &History, other: &History) -> bool {
        one.covers(other, |_| true)
    }

    /// `history` after one more mount, which makes `commits` commits.
    fn mounted(history: &History, number: u32, commits: u64, is_forced: bool) -> History {
        let mut next = history.clone();
        let (nonce, adopted) = (fastrand::u64(..), history.last_commit);
        next.begin(Epoch { number, nonce, adopted, had_majority: !is_forced, is_forced });
        next.last_commit += commits;
        next
    }

    #[test]
    fn old_copies_and_unadopted_tails_are_covered() {
        let old = mounted(&History::default(), 1, 5, false);
        let with_tail = History { last_commit: 6, ..old.clone() };
        let aborted = mounted(&with_tail, 2, 0, false);
        let current = mounted(&old, 3, 4, false);
        assert!([&old, &with_tail, &aborted].iter().all(|other| covers(&current, other)));
        assert!(!covers(&with_tail, &current));
    }

    #[test]
    fn an_epoch_of_a_copy_overrules_no_commit() {
        let shared = mounted(&History::default(), 1, 5, false);
        let copy = mounted(&shared, 2, 1, false);
        assert!(!copy.covers(&History { last_commit: 6, ..shared.clone() }, |_| false));
        assert!(!copy.covers(&History { last_commit: 7, ..shared }, |_| true));
    }

    #[test]
    fn halves_written_apart_cover_neither_way() {
        let shared = mounted(&History::default(), 1, 5, false);
        let (left, right) = (mounted(&shared, 2, 1, true), mounted(&shared, 2, 1, true));
        let went_on = History { last_commit: 9, ..shared.clone() };
        for other in [&right, &went_on] {
            assert!(!covers(&left, other) && !covers(other, &left));
        }
        assert!(covers(&went_on, &mounted(&shared, 2, 0, true)), "a mount that wrote nothing");
    }

    #[test]
    fn a_copy_older_than_memory_is_covered() {
        let ancient = mounted(&History::default(), 1, 5, false);
        let current = (2..400).fold(ancient.clone(), |h, number| mounted(&h, number, 1, false));
        assert!(covers(&current, &ancient) && !covers(&ancient, &current));
    }
}
