//! Gives a stripe new local parities. Its data and global parities stay as they are.

use std::collections::BTreeSet;

use super::Store;
use super::copies::Sources;
use super::fetch::Outgoing;
use super::read::ShardsRead;
use super::seal::write_failure;
use crate::error::{Error, Result};
use crate::ids::GroupId;
use crate::layout::{ClassName, Shard, Stripe};
use crate::members::Naming;

impl Store {
    /// Writes the local parities that `old` lacks for data shards of these classes, and returns
    /// the description to commit. The old parities may go once that is durable.
    ///
    /// A stripe that grows leaves room for `homeless_bytes` on each backend that it writes, and for
    /// what is preallocated.
    pub fn regroup(
        &self,
        old: &Stripe,
        classes: Vec<ClassName>,
        homeless_bytes: u64,
    ) -> Result<Stripe> {
        let first_id = GroupId(self.take_ids(old.shape.precoded() as u32)?);
        let new = old.regrouped(&self.layout().classes, classes, first_id);
        let existing: BTreeSet<Shard> = old.shards().collect();
        let (numbers, added): (Vec<_>, Vec<_>) =
            new.shards().enumerate().filter(|(_, shard)| !existing.contains(shard)).unzip();
        if added.is_empty() {
            return Ok(new);
        }
        let grows = new.shards().count() > existing.len();
        let kept_bytes = if grows { homeless_bytes } else { 0 };
        let claim_room = || {
            let permit = self.claim_room(&added, old.geometry.shard_bytes, kept_bytes)?;
            (!grows || self.has_unpromised_room()).then_some(permit).ok_or(Error::NoSpace)
        };
        drop(claim_room()?);
        let parities = self.compute_parities(old, &new, &numbers)?;
        let outgoing = (added.iter().zip(parities)).map(|(&shard, bytes)| Outgoing {
            shard,
            bytes: bytes.into(),
            lost: Vec::new(),
        });
        let permit = claim_room()?;
        self.put_all_or_none(&new, outgoing.collect(), Naming::Fresh, permit)
            .map_err(write_failure)?;
        Ok(new)
    }

    fn compute_parities(
        &self,
        old: &Stripe,
        new: &Stripe,
        numbers: &[usize],
    ) -> Result<Vec<Vec<u8>>> {
        // An old parity may be all that stands in for a rotten block, so every block is verified.
        let precoded: Vec<usize> = (0..old.shape.precoded()).collect();
        let ShardsRead { shards: sources, repair } =
            self.read_for_upkeep(old, &precoded, Sources::BackendsOnly)?;
        if repair.is_some() {
            self.damage.lock().requested.insert(old.id);
            return Err(Error::Failed(format!("stripe {} must be healed first", old.id.0)));
        }
        let plan = new.code()?.local_plan(&precoded, numbers).ok_or(Error::Unreadable(old.id.0))?;
        let sources: Vec<_> = plan.sources().iter().map(|&number| &sources[number].bytes).collect();
        let mut parities: Vec<_> =
            numbers.iter().map(|_| vec![0; old.geometry.shard_bytes]).collect();
        plan.run(old.geometry.plane_bytes, &sources, &mut parities)?;
        Ok(parities)
    }
}
