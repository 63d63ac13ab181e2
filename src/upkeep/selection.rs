//! Ranks the copies in the cache and the shards that wait for a place, and has one displace another.
//!
//! All heat fades alike, so time changes no rank. Use raises one unnoticed, so a copy is weighed again
//! before it is given up.

use std::collections::BTreeSet;

use crate::ids::StripeId;
use crate::layout::ShardId;
use crate::pool::{Pool, Weight, Worth};
use crate::ranking::Ranking;
use crate::store::Cache;
use crate::worklist::take_some;

const MOST_WAITING: usize = 1 << 16;

/// Shards that have been given room, with how much.
pub type Admitted = Vec<(ShardId, u64)>;

#[derive(Default)]
pub struct Selection {
    held: Ranking<ShardId, Worth>,
    waiting: Ranking<ShardId, Weight>,
    /// The best claim among those that there was no place for in `waiting`.
    forgotten: Option<Worth>,
    /// Copies that nothing points at.
    unused: BTreeSet<ShardId>,
    /// These wait again only once a program has read from them.
    unreadable: BTreeSet<ShardId>,
}

impl Selection {
    /// Takes in copies that a listing has found.
    pub fn adopt(&mut self, pool: &Pool, cache: &Cache, shards: &[ShardId]) {
        for &shard in shards {
            let entry = pool.state().tree.stripes.get(shard.stripe).map(|it| it.geometry());
            entry.inspect(|geometry| cache.adopt(shard, geometry.shard_bytes));
        }
        self.hold(pool, shards);
    }

    /// Ranks copies that the cache has counted.
    pub fn hold(&mut self, pool: &Pool, shards: &[ShardId]) {
        shards.iter().for_each(|&shard| self.held.set(shard, Worth::NOTHING));
        let stripes = BTreeSet::from_iter(shards.iter().map(|shard| shard.stripe));
        stripes.into_iter().for_each(|id| self.weigh(pool, id, &[]));
    }

    /// Ranks a stripe's shards afresh. Those that are not sought wait only if they have `arrived`.
    pub fn weigh(&mut self, pool: &Pool, id: StripeId, arrived: &[ShardId]) {
        let (weights, first) = (pool.weigh(id), ShardId::of_data(id, 0));
        let known = self.held.keys_from(first).take_while(|it| it.stripe == id);
        let known = known.chain(self.waiting.keys_from(first).take_while(|it| it.stripe == id));
        for shard in Vec::from_iter(known.filter(|it| !weights.iter().any(|(used, _)| used == it)))
        {
            self.unused.extend(self.held.contains(shard).then_some(shard));
            self.held.remove(shard);
            self.waiting.remove(shard);
        }
        let is_over =
            |it: &ShardId| arrived.contains(it) || !weights.iter().any(|(used, _)| used == it);
        let own = first..=ShardId::of_data(id, u8::MAX.into());
        self.unreadable.extract_if(own, is_over).for_each(drop);
        for (shard, weight) in weights.into_iter().filter(|(it, _)| !self.unreadable.contains(it)) {
            if self.unused.remove(&shard) || self.held.contains(shard) {
                self.held.set(shard, weight.worth);
                self.waiting.remove(shard);
            } else if weight.is_sought || arrived.contains(&shard) || self.waiting.contains(shard) {
                self.waiting.set(shard, weight);
            }
        }
        while self.waiting.len() > MOST_WAITING {
            self.forgotten = self.forgotten.max(self.waiting.iter().next().map(|(it, _)| it.claim));
            self.waiting.pop_least();
        }
    }

    pub fn waiting_count(&self) -> usize {
        self.waiting.len()
    }

    pub fn best_waiting(&self) -> Option<ShardId> {
        self.waiting.iter().next_back().map(|(_, shard)| shard)
    }

    pub fn give_up(&mut self, shard: ShardId) {
        self.waiting.remove(shard);
    }

    pub fn note_unreadable(&mut self, shard: ShardId) {
        self.unreadable.insert(shard);
    }

    pub fn retry(&mut self) {
        self.unreadable.clear();
    }

    /// The weight of a shard that waits and may get room, as far as can be told without weighing anything.
    pub fn contender(&self, cache: &Cache, shard: ShardId) -> Option<Weight> {
        let can_displace = |claim| self.held.iter().next().is_some_and(|(worth, _)| worth < claim);
        self.waiting.rank(shard).filter(|it| cache.room_bytes() > 0 || can_displace(it.claim))
    }

    /// Whether a shard that was forgotten would now be the first in line.
    pub fn take_need_to_search(&mut self) -> bool {
        let best = self.waiting.iter().next_back().map_or(Worth::NOTHING, |(it, _)| it.claim);
        self.forgotten.take_if(|it| *it > best).is_some()
    }

    /// Makes room for a shard that waits, beside those that have been `admitted`, and adds it to them with
    /// its cost. False if it has no claim to that room.
    pub fn admit(
        &mut self,
        pool: &Pool,
        cache: &Cache,
        shard: ShardId,
        admitted: &mut Admitted,
    ) -> bool {
        let geometry = pool.state().tree.stripes.get(shard.stripe).map(|it| it.geometry());
        let cost = cache.cost(geometry.map_or(0, |it| it.shard_bytes));
        let needed = i128::from(cost + admitted.iter().map(|(_, bytes)| bytes).sum::<u64>());
        let Some(claim) = self.waiting.rank(shard).map(|it| it.claim) else { return false };
        if self.least(pool, cache, claim, needed).is_none() {
            return false;
        }
        // A claim fades faster than worth does.
        self.weigh(pool, shard.stripe, &[]);
        // Weighing may have put back those whose copies are under way.
        let is_made = self
            .waiting
            .rank(shard)
            .is_some_and(|it| self.make_room(pool, cache, it.claim, needed));
        admitted.extend(is_made.then_some((shard, cost)));
        admitted.iter().for_each(|&(own, _)| self.waiting.remove(own));
        is_made
    }

    /// Deletes some copies that are unused, spoiled, or beyond the cache's size. False if there are none.
    pub fn delete_some(&mut self, pool: &Pool, cache: &Cache, most: usize) -> bool {
        let unused = take_some(&mut self.unused, most);
        let spoiled = cache.spoiled().into_iter().filter(|&it| !is_irreplaceable(pool, it));
        let spoiled = Vec::from_iter(spoiled.take(most));
        let all = [&unused[..], &spoiled].concat();
        self.delete(cache, &all);
        spoiled.iter().for_each(|&shard| self.weigh(pool, shard.stripe, &[shard]));
        !all.is_empty() || (cache.room_bytes() < 0 && self.make_room(pool, cache, Worth::MOST, 0))
    }

    /// Deletes copies that are worth less than `claim` until so many bytes are free, or else none.
    fn make_room(&mut self, pool: &Pool, cache: &Cache, claim: Worth, bytes: i128) -> bool {
        let mut weighed = BTreeSet::new();
        while let Some(least) = self.least(pool, cache, claim, bytes) {
            let stale =
                Vec::from_iter(least.iter().map(|it| it.stripe).filter(|&it| weighed.insert(it)));
            if stale.is_empty() {
                self.delete(cache, &least);
                return true;
            }
            stale.into_iter().for_each(|id| self.weigh(pool, id, &[]));
        }
        false
    }

    /// The copies that `make_room` would delete, going by their ranks as they are.
    fn least(&self, pool: &Pool, cache: &Cache, claim: Worth, bytes: i128) -> Option<Vec<ShardId>> {
        let lesser =
            self.held.iter().take_while(|(worth, _)| *worth < claim).map(|(_, shard)| shard);
        let mut lesser = lesser.filter(|&shard| !is_irreplaceable(pool, shard));
        let (mut room, mut least) = (cache.room_bytes(), Vec::new());
        while room < bytes {
            let shard = lesser.next()?;
            room += i128::from(cache.bytes_of(shard));
            least.push(shard);
        }
        Some(least)
    }

    fn delete(&mut self, cache: &Cache, shards: &[ShardId]) {
        shards.iter().for_each(|&shard| self.held.remove(shard));
        cache.remove(shards);
    }
}

fn is_irreplaceable(pool: &Pool, shard: ShardId) -> bool {
    pool.live_stripe(shard.stripe).is_some_and(|(stripe, _)| pool.store.is_past_tolerance(&stripe))
}
