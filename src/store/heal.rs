//! Writes a stripe's missing and rotten shards back.

use super::blocks::Blocks;
use super::copies::Sources;
use super::fetch::Outgoing;
use super::rebuild::RepairCost;
use super::{Flaw, Reserve, Store};
use crate::error::{Error, Result};
use crate::ids::BackendId;
use crate::layout::{BLOCK_BYTES, Shard, Stripe};
use crate::members::Naming;

pub struct Healed {
    /// By number.
    pub shards: Vec<usize>,
    pub cost: RepairCost,
}

impl Store {
    /// The flawed shards of a stripe whose backends can take them now, by number.
    fn healable(&self, stripe: &Stripe) -> Vec<(usize, Shard)> {
        let is_flawed = |shard: &Shard| self.damage.lock().flaw(*shard).is_some();
        let shards = stripe.shards().enumerate();
        shards.filter(|(_, s)| is_flawed(s) && self.members.can_write(s.backend)).collect()
    }

    /// Whether it has a flaw on a backend that can take the shard, or will never have room for it.
    pub fn needs_healing(&self, stripe: &Stripe) -> bool {
        !self.healable(stripe).is_empty() || !self.too_full_to_heal(stripe).is_empty()
    }

    /// The attached backends that have no room for their flawed shards of a stripe.
    pub fn too_full_to_heal(&self, stripe: &Stripe) -> Vec<BackendId> {
        let flawed: Vec<_> = stripe.shards().filter(|&shard| self.flaw(shard).is_some()).collect();
        let lacks_room = |backend: &BackendId| {
            let count = flawed.iter().filter(|shard| shard.backend == *backend).count();
            let bytes = count * self.format.object_bytes(stripe.geometry.shard_bytes);
            count > 0 && self.short_of(Reserve::last, bytes as u64).contains(backend)
        };
        stripe.backends.iter().copied().filter(lacks_room).collect()
    }

    /// Whether a bucket refuses to deliver a shard even now that it is new, as under a policy.
    fn is_withheld(&self, stripe: &Stripe, shard: Shard) -> Result<bool> {
        let was_refused = self.is_remote(shard) && self.flaw(shard) == Some(Flaw::Rotten);
        let first = 0..BLOCK_BYTES.min(stripe.geometry.shard_bytes);
        Ok(was_refused
            && !self
                .fetch(stripe, &[shard], &first, Self::finish_fetch)?
                .iter()
                .all(Blocks::is_whole))
    }

    /// Rewrites the healable shards. Fails if any of them is still flawed.
    pub fn heal(&self, stripe: &Stripe) -> Result<Healed> {
        let too_full = self.too_full_to_heal(stripe);
        let fit =
            self.healable(stripe).into_iter().filter(|(_, it)| !too_full.contains(&it.backend));
        let mut outcome = if too_full.is_empty() { Ok(()) } else { Err(Error::NoSpace) };
        let (numbers, shards): (Vec<_>, Vec<_>) = fit.unzip();
        let read = self.read_for_upkeep(stripe, &numbers, Sources::CacheFirst)?;
        // A few dead blocks must not keep the rest of a shard unprotected. But an incomplete shard
        // never replaces bytes, and is not written while a backend that is gone could complete it.
        let is_final = stripe.shards().all(|shard| self.members.is_attached(shard.backend));
        let mut outgoing = Vec::new();
        for (shard, blocks) in shards.into_iter().zip(read.shards) {
            let lost = blocks.lost_ranges();
            if !lost.is_empty() {
                outcome = Err(Error::Unreadable(stripe.id.0));
            }
            let is_mostly_there =
                2 * lost.iter().map(|run| run.len()).sum::<usize>() < blocks.bytes.len();
            if lost.is_empty() || (is_final && is_mostly_there && !self.is_present(shard)) {
                outgoing.push(Outgoing { shard, bytes: blocks.bytes.into(), lost });
            }
        }
        if matches!(outcome, Err(Error::Unreadable(_))) {
            self.note_what_is_lost(stripe, &numbers)?;
        }
        // Others may have taken the room meanwhile.
        let (permit, too_full) = (self.additions.take(1), self.too_full_to_heal(stripe));
        if outgoing.extract_if(.., |it| too_full.contains(&it.shard.backend)).count() > 0 {
            outcome = outcome.and(Err(Error::NoSpace));
        }
        let written: Vec<_> = outgoing.iter().map(|out| (out.shard, out.lost.is_empty())).collect();
        let answers = self.put(stripe, outgoing, Naming::Known, permit);
        for ((shard, is_whole), answer) in written.into_iter().zip(answers) {
            match answer {
                Ok(()) if self.is_withheld(stripe, shard)? => {
                    outcome = Err(Error::Failed(
                        "a bucket takes its shard, but does not give it back".into(),
                    ));
                }
                Ok(()) if is_whole => self.damage.lock().clear(shard),
                Ok(()) => self.damage.lock().note(shard, Flaw::Rotten),
                Err(error) => outcome = Err(super::seal::write_failure(error)),
            }
        }
        let mut damage = self.damage.lock();
        if is_final && !damage.is_flawed(stripe.id) {
            damage.forget_unreadable(stripe.id);
        }
        outcome.map(|()| Healed { shards: numbers, cost: read.repair.unwrap_or_default() })
    }
}
