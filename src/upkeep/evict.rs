//! Chooses stripes to move off a backend whose metadata needs their room. A small disk fills first,
//! and the tree goes on growing with the data on the others.

use std::collections::BTreeMap;

use super::retry::SetAside;
use crate::ids::{BackendId, StripeId};
use crate::meta::Stripes;
use crate::store::{Reserve, Store};

/// The stripes that one step searches, since it holds the tree meanwhile.
const SEARCHED_STRIPES: usize = 4096;

#[derive(Default)]
pub struct Evictor {
    /// The bytes moved off each backend since it became overfull.
    moved: BTreeMap<BackendId, u64>,
    /// Where the search goes on.
    next: Option<StripeId>,
}

impl Evictor {
    /// The backends that are short of room, if moving shards can give them some.
    pub fn overfull(&mut self, store: &Store) -> Vec<BackendId> {
        let (capacity, mut overfull) = (store.capacity(), store.short_of(Reserve::core, 0));
        self.moved.retain(|backend, _| overfull.contains(backend));
        // Beyond this, what is freed goes to the disk's own snapshots, or other programs.
        let most_bytes = store.reserve(capacity.journal_limit_bytes).whole();
        let has_room = capacity.repair_bytes >= 2 * capacity.stripe_bytes as u64;
        overfull.retain(|id| has_room && self.moved.get(id).is_none_or(|&it| it < most_bytes));
        overfull
    }

    /// A stripe with a shard on one of these backends.
    pub fn pick(
        &mut self,
        stripes: &Stripes,
        overfull: &[BackendId],
        failed: &SetAside,
    ) -> Option<StripeId> {
        if overfull.is_empty() {
            return None;
        }
        let mut entries = stripes.from(self.next.unwrap_or(StripeId(0)));
        let found = entries.by_ref().take(SEARCHED_STRIPES).find(|entry| {
            entry.is_used()
                && !failed.contains(entry.id())
                && entry.stripe().shards().any(|shard| overfull.contains(&shard.backend))
        });
        self.next = entries.next().map(|entry| entry.id());
        let stripe = found?.stripe();
        for shard in stripe.shards().filter(|shard| overfull.contains(&shard.backend)) {
            *self.moved.entry(shard.backend).or_default() += stripe.geometry.shard_bytes as u64;
        }
        Some(stripe.id)
    }
}
