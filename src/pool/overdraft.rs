//! The way out when a deletion would free room, but its commit needs room first.
//!
//! What a deleted stripe can afford to lose goes before the commit. So a crash meanwhile brings the
//! file back degraded, but readable.

use std::collections::BTreeMap;

use super::Pool;
use crate::error::Error;
use crate::ids::BackendId;
use crate::layout::{Shard, Stripe};
use crate::members::Member;

/// Bounds how long the backends go unprobed.
const MOST_STRIPES: usize = 256;

impl Pool {
    /// Whether nothing can be committed, and only for lack of room.
    pub fn is_out_of_room(&self) -> bool {
        if self.members.can_commit() {
            return self.state.lock().lacked_room;
        }
        self.may_write() && matches!(self.members.why_no_quorum(), Error::NoSpace)
    }

    /// Whether a crash would bring back stripes that can lose no backend.
    pub fn is_overdrawn(&self) -> bool {
        let state = self.state.lock();
        state.durable < state.overdrawn_until
    }

    /// False if there was nothing to delete.
    pub(super) fn free_room_early(&self) -> bool {
        if self.collect_garbage() {
            return true;
        }
        // Until then a stripe may be able to afford less than it seems to.
        if !self.members.those(Member::is_unverified).is_empty() {
            return false;
        }
        while self.expire_some() {}
        let mut lacking = self.lacking_bytes();
        let mut shards = Vec::new();
        let mut state = self.state.lock();
        if !state.has_unsaved_changes() || state.drop_leftovers().is_err() {
            return false;
        }
        for _ in 0..MOST_STRIPES {
            lacking.retain(|_, bytes| *bytes > 0);
            let next = (!lacking.is_empty()).then(|| state.garbage.take_dropped_stripe()).flatten();
            let Some(stripe) = next else { break };
            // Until the commit, it is the only home of bytes that nobody has deleted.
            if !state.moved_from.contains_key(&stripe.id) {
                shards.extend(self.dispensable(&stripe, &mut lacking));
            }
        }
        if !shards.is_empty() {
            state.overdrawn_until = state.emitted;
        }
        drop(state);
        self.store.remove(&shards);
        self.measure_space();
        !shards.is_empty()
    }

    /// What each backend lacks for the metadata and the buffered bytes.
    fn lacking_bytes(&self) -> BTreeMap<BackendId, u64> {
        let reserve = self.store.reserve(self.store.capacity().journal_limit_bytes);
        let needed = reserve.whole() + 2 * self.state.lock().tree.buffer.footprint_bytes() as u64;
        let lack = |it: &Member| (it.id, needed.saturating_sub(it.state().space.free_bytes));
        self.members.those(Member::is_attached).iter().map(|member| lack(member)).collect()
    }

    /// The shards that a stripe stays readable without, on the backends that lack most.
    fn dispensable(&self, stripe: &Stripe, lacking: &mut BTreeMap<BackendId, u64>) -> Vec<Shard> {
        let own = |backend| stripe.shards().filter(move |shard| shard.backend == backend);
        let is_bad = |it: Shard| !self.store.is_present(it) || self.store.flaw(it).is_some();
        let (bad, mut good): (Vec<_>, Vec<_>) =
            stripe.backends.iter().copied().partition(|&backend| own(backend).any(is_bad));
        good.retain(|backend| lacking.contains_key(backend));
        good.sort_by_key(|backend| std::cmp::Reverse(lacking[backend]));
        good.truncate(stripe.shape.tolerance().saturating_sub(bad.len()));
        let shards: Vec<_> = good.into_iter().flat_map(own).collect();
        for shard in &shards {
            let freed =
                |bytes: &mut u64| *bytes = bytes.saturating_sub(stripe.geometry.shard_bytes as u64);
            lacking.entry(shard.backend).and_modify(freed);
        }
        shards
    }
}
