//! The room that shards leave free on each backend, so that a full pool can still be mounted and
//! deleted from.

/// In bytes, or in objects.
#[derive(Clone, Copy)]
pub struct Reserve(u64);

impl Reserve {
    /// For labels, checkpoints, journals and folders.
    pub(super) const OBJECTS: Self = Self(16);

    /// For the longest journal, the checkpoint after it, and the journal that grows meanwhile.
    pub fn bytes(checkpoint_bytes: u64, journal_limit_bytes: u64) -> Self {
        Self(3 * checkpoint_bytes + 4 * journal_limit_bytes)
    }

    /// What new stripes must leave.
    pub fn whole(self) -> u64 {
        self.0
    }

    /// What new names must leave, and bytes that were accepted and fit nowhere else.
    pub fn core(self) -> u64 {
        self.0 / 4 * 3
    }

    /// What the journal and healing must leave: the next checkpoint, with a margin for its estimate.
    pub fn last(self) -> u64 {
        self.0 / 2
    }
}
