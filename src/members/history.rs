//! Epochs, and whether one copy of the metadata contains all that matters of another.

use serde::{Deserialize, Serialize};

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
    /// It began on more than half of the backends, so it saw every commit that had a quorum.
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

    /// Whether `other` can be overwritten with this history without losing an acknowledged commit.
    pub fn covers(&self, other: &Self) -> bool {
        let author = other.epochs.iter().rfind(|epoch| epoch.adopted < other.last_commit);
        let Some(author) = author else { return other.last_commit <= self.last_commit };
        let Some(index) = self.epochs.iter().position(|epoch| epoch == author) else {
            let is_forgotten = self.epochs.first().is_some_and(|e| author.number < e.number);
            return is_forgotten && other.last_commit <= self.last_commit;
        };
        match self.epochs.get(index + 1) {
            None => other.last_commit <= self.last_commit,
            // A tail that a majority never saw cannot have had a quorum.
            Some(next) => {
                other.last_commit <= next.adopted || (next.had_majority && !author.is_forced)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        assert!([&old, &with_tail, &aborted].iter().all(|other| current.covers(other)));
        assert!(!with_tail.covers(&current));
    }

    #[test]
    fn halves_written_apart_cover_neither_way() {
        let shared = mounted(&History::default(), 1, 5, false);
        let (left, right) = (mounted(&shared, 2, 1, true), mounted(&shared, 2, 1, true));
        let went_on = History { last_commit: 9, ..shared.clone() };
        for other in [&right, &went_on] {
            assert!(!left.covers(other) && !other.covers(&left));
        }
        assert!(went_on.covers(&mounted(&shared, 2, 0, true)), "a mount that wrote nothing");
    }

    #[test]
    fn a_copy_older_than_memory_is_covered() {
        let ancient = mounted(&History::default(), 1, 5, false);
        let current = (2..400).fold(ancient.clone(), |h, number| mounted(&h, number, 1, false));
        assert!(current.covers(&ancient) && !ancient.covers(&current));
    }
}
