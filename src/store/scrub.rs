//! Verifies all of one stripe: each block against its checksum, and parity against data.

use super::blocks::Blocks;
use super::copies::Sources;
use super::fetch::Outgoing;
use super::seal::write_failure;
use super::{Flaw, Store};
use crate::code::Code;
use crate::error::Result;
use crate::layout::{Shard, Stripe};
use crate::members::Naming;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Sound,
    /// Shards are missing or rotten, and have been noted for healing.
    Flawed,
    /// One shard passed its checksums but contradicted the rest, as after a fault of memory.
    Corrected,
    /// Shards contradict each other, and it has not been possible to put that right.
    Inconsistent,
}

/// Whether a scrub may write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mending {
    Allowed,
    Barred,
}

impl Store {
    pub fn verify(&self, stripe: &Stripe, mending: Mending) -> Result<Verdict> {
        let shards: Vec<Shard> = stripe.shards().collect();
        let in_reach: Vec<_> =
            shards.iter().copied().filter(|it| self.members.can_read(it.backend)).collect();
        let fetched = self.fetch_afresh(stripe, &in_reach)?;
        for (&shard, (blocks, has_wrong_header)) in in_reach.iter().zip(&fetched) {
            match (blocks.is_whole(), has_wrong_header) {
                (true, true) => self.damage.lock().note(shard, Flaw::Rotten),
                // A flaw that has passed, such as a read error, is forgotten.
                (true, false) => self.damage.lock().clear(shard),
                (false, _) => {}
            }
        }
        let is_sound =
            |(blocks, has_wrong_header): &(Blocks, bool)| blocks.is_whole() && !has_wrong_header;
        if in_reach.len() < shards.len() || !fetched.iter().all(is_sound) {
            self.damage.lock().forget_unreadable(stripe.id);
            self.note_what_is_lost(stripe, &[])?;
            return Ok(Verdict::Flawed);
        }
        let contents: Vec<&[u8]> = fetched.iter().map(|(blocks, _)| &blocks.bytes[..]).collect();
        let (code, plane_bytes) = (stripe.code()?, stripe.geometry.plane_bytes);
        if is_codeword(&code, plane_bytes, &contents)? {
            self.damage.lock().forget_unreadable(stripe.id);
            self.check_copies(stripe, &contents);
            return Ok(Verdict::Sound);
        }
        tracing::error!(stripe = stripe.id.0, "parity does not match data");
        let culprit =
            sole_culprit(&code, plane_bytes, &contents)?.filter(|_| mending == Mending::Allowed);
        let Some((number, bytes)) = culprit else {
            self.damage.lock().note_unreadable(stripe.id, 0..stripe.geometry.data_bytes);
            return Ok(Verdict::Inconsistent);
        };
        let mut corrected = contents.clone();
        corrected[number] = &bytes;
        self.check_copies(stripe, &corrected);
        let outgoing = Outgoing { shard: shards[number], bytes: bytes.into(), lost: Vec::new() };
        self.put(stripe, vec![outgoing], Naming::Known, self.additions.take(1))
            .into_iter()
            .try_for_each(|put| put.map_err(write_failure))?;
        Ok(Verdict::Corrected)
    }

    /// Rebuilds the data that is not intact, only to learn which of it the backends have lost. The shards
    /// that have been `tried` are known already.
    pub(super) fn note_what_is_lost(&self, stripe: &Stripe, tried: &[usize]) -> Result<()> {
        let is_bad = |shard| !self.is_present(shard) || self.flaw(shard).is_some();
        let data = stripe.shards().take(stripe.shape.k).enumerate();
        let bad = data.filter(|&(number, shard)| is_bad(shard) && !tried.contains(&number));
        let bad: Vec<_> = bad.map(|(number, _)| number).collect();
        self.read_shards(stripe, &bad, &(0..stripe.geometry.shard_bytes), Sources::BackendsOnly)
            .map(drop)
    }
}

fn is_codeword(code: &Code, plane_bytes: usize, shards: &[&[u8]]) -> Result<bool> {
    let (data, parities) = shards.split_at(code.k());
    let mut expected = vec![vec![0; shards[0].len()]; parities.len()];
    code.encoder().run(plane_bytes, data, &mut expected)?;
    Ok(expected == parities)
}

/// The one shard whose replacement makes the stripe a codeword, and what it should hold.
fn sole_culprit(
    code: &Code,
    plane_bytes: usize,
    shards: &[&[u8]],
) -> Result<Option<(usize, Vec<u8>)>> {
    let mut culprits = Vec::new();
    for suspect in 0..code.n() {
        let others: Vec<_> = (0..code.n()).filter(|&number| number != suspect).collect();
        let plan = code.plan(&others, &[suspect])?;
        let sources: Vec<_> = plan.sources().iter().map(|&number| shards[number]).collect();
        let mut rebuilt = vec![0; shards[0].len()];
        plan.run(plane_bytes, &sources, &mut [&mut rebuilt])?;
        let mut tried = shards.to_vec();
        tried[suspect] = &rebuilt;
        if is_codeword(code, plane_bytes, &tried)? {
            culprits.push((suspect, rebuilt));
        }
    }
    Ok(culprits.pop().filter(|_| culprits.is_empty()))
}
