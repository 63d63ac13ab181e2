//! A shard as an object: its name, its header, and its checksummed blocks.
//!
//! ```text
//! 0    8     "udlShard"
//! 8    112   Header, padded with zeros
//! 120  8     checksum of the above
//! 128  4096  block 0            The last block may be shorter.
//!      8     its checksum, bound to the pool, the shard, the stripe's salt and the block's number
//!      ...
//! ```

use std::io::IoSlice;
use std::ops::Range;

use serde::Serialize;

use super::blocks::Blocks;
use crate::ids::{GroupId, PoolId, StripeId};
use crate::layout::{BLOCK_BYTES, Geometry, Role, Shape, ShardId, Stripe};
use crate::wire;

pub const FOLDER: &str = "shards";
pub const HEADER_BYTES: usize = 128;
const MAGIC: &[u8] = b"udlShard";
const CHECKSUM_BYTES: usize = 8;
const STORED_BLOCK_BYTES: usize = BLOCK_BYTES + CHECKSUM_BYTES;

/// Lets a shard be understood without the tree. Reading relies on the tree alone.
#[derive(Serialize)]
struct Header {
    pool: PoolId,
    shard: ShardId,
    salt: u64,
    shape: Shape,
    geometry: Geometry,
    /// For a local parity, the precoded shards of its group.
    members: Vec<u8>,
}

/// Stripes that are written together share one of 256 folders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Folder(u8);

impl Folder {
    pub const COUNT: u64 = 256;

    pub fn all() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).map(Self)
    }

    pub fn of(stripe: StripeId) -> Self {
        Self((stripe.0 >> 8) as u8)
    }

    pub(super) fn drawn(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed).u8(..))
    }

    /// The least id in this folder that is no less than `from`.
    pub fn first_id(self, from: StripeId) -> Option<StripeId> {
        let run = from.0 & !0xffff | u64::from(self.0) << 8;
        let first = if Self::of(from) > self { run.checked_add(1 << 16)? } else { run };
        Some(from.max(StripeId(first)))
    }

    pub(super) fn name(self) -> String {
        format!("{:02x}", self.0)
    }

    pub(super) fn path(self) -> String {
        format!("{FOLDER}/{}", self.name())
    }

    /// The shards among the names in it.
    pub(super) fn shards(self, names: &[String]) -> impl Iterator<Item = ShardId> {
        let path = self.path();
        names.iter().filter_map(move |name| parse_name(&format!("{path}/{name}")))
    }
}

pub fn name(shard: ShardId) -> String {
    let (id, folder) = (shard.stripe.0, Folder::of(shard.stripe).0);
    match shard.role {
        Role::Precoded(number) => format!("{FOLDER}/{folder:02x}/{id:016x}.{number}"),
        Role::Local(group, row) => format!("{FOLDER}/{folder:02x}/{id:016x}.g{:x}.{row}", group.0),
    }
}

/// The shard with exactly this name, if it is one.
pub fn parse_name(full_name: &str) -> Option<ShardId> {
    let (stripe, role) = full_name.rsplit('/').next()?.split_once('.')?;
    let role = match role.strip_prefix('g').and_then(|local| local.split_once('.')) {
        Some((group, row)) => {
            Role::Local(GroupId(u64::from_str_radix(group, 16).ok()?), row.parse().ok()?)
        }
        None => Role::Precoded(role.parse().ok()?),
    };
    let shard = ShardId { stripe: StripeId(u64::from_str_radix(stripe, 16).ok()?), role };
    (name(shard) == full_name).then_some(shard)
}

/// The offset and length in the object of a range of whole blocks.
pub fn stored_range(range: &Range<usize>) -> (u64, usize) {
    let offset = HEADER_BYTES + range.start / BLOCK_BYTES * STORED_BLOCK_BYTES;
    (offset as u64, range.len() + range.len().div_ceil(BLOCK_BYTES) * CHECKSUM_BYTES)
}

pub fn object_bytes(shard_bytes: usize) -> usize {
    HEADER_BYTES + stored_range(&(0..shard_bytes)).1
}

pub fn header(pool: PoolId, stripe: &Stripe, shard: ShardId) -> Vec<u8> {
    let group =
        stripe.groups.iter().find(|g| matches!(shard.role, Role::Local(id, _) if id == g.id));
    let members = group.map(|group| group.members.clone()).unwrap_or_default();
    let Stripe { salt, shape, geometry, .. } = *stripe;
    let mut bytes = MAGIC.to_vec();
    wire::encode_into(&Header { pool, shard, salt, shape, geometry, members }, &mut bytes);
    bytes.resize(HEADER_BYTES - CHECKSUM_BYTES, 0);
    bytes.extend(wire::checksum(&bytes).to_le_bytes());
    bytes
}

/// What the checksums of one shard are bound to.
#[derive(Clone, Copy)]
pub struct Key(u64);

impl Key {
    pub fn new(pool: PoolId, stripe: &Stripe, shard: ShardId) -> Self {
        Self(wire::checksum(&wire::encode(&(pool, shard, stripe.salt))))
    }

    fn checksum(self, block_number: usize, block: &[u8]) -> [u8; CHECKSUM_BYTES] {
        wire::bound_checksum(self.0, block_number as u64, block).to_le_bytes()
    }

    /// Hands the parts of the whole object to `write`. Blocks that are `lost` get a wrong checksum,
    /// and so stay erasures.
    pub fn compose<T>(
        self,
        header: &[u8],
        bytes: &[u8],
        lost: &[Range<usize>],
        write: impl FnOnce(&[IoSlice<'_>]) -> T,
    ) -> T {
        let checksums: Vec<_> = (bytes.chunks(BLOCK_BYTES).enumerate())
            .map(|(number, block)| {
                let is_lost = lost.iter().any(|range| range.contains(&(number * BLOCK_BYTES)));
                self.checksum(number, block).map(|byte| if is_lost { !byte } else { byte })
            })
            .collect();
        let blocks =
            bytes.chunks(BLOCK_BYTES).zip(&checksums).flat_map(|(block, sum)| [block, sum]);
        write(&std::iter::once(header).chain(blocks).map(IoSlice::new).collect::<Vec<_>>())
    }

    /// Verifies a range of whole blocks, read into `stored` from `first` on, and strips the checksums
    /// in place.
    pub fn verify(self, range: &Range<usize>, mut stored: Vec<u8>, first: usize) -> Blocks {
        let read_bytes = stored.len();
        stored.resize(first + stored_range(range).1, 0);
        let mut is_good = Vec::with_capacity(range.len().div_ceil(BLOCK_BYTES));
        for (index, start) in range.clone().step_by(BLOCK_BYTES).enumerate() {
            let at = first + index * STORED_BLOCK_BYTES;
            let end = at + BLOCK_BYTES.min(range.end - start);
            let checksum = self.checksum(start / BLOCK_BYTES, &stored[at..end]);
            is_good
                .push(end + CHECKSUM_BYTES <= read_bytes && stored[end..].starts_with(&checksum));
            stored.copy_within(at..end, index * BLOCK_BYTES);
        }
        stored.truncate(range.len());
        Blocks { start: range.start, bytes: stored, is_good }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const SHARD_BYTES: usize = 2 * BLOCK_BYTES + 320;

    fn stored_blocks(key: Key, lost: &[Range<usize>]) -> (Vec<u8>, Vec<u8>) {
        let bytes: Vec<u8> = (0..SHARD_BYTES).map(|at| (at % BLOCK_BYTES % 251) as u8).collect();
        let stored =
            key.compose(&[], &bytes, lost, |parts| parts.iter().flat_map(|p| p.to_vec()).collect());
        (bytes, stored)
    }

    #[test]
    fn names_parse_back_and_nothing_else_does() {
        for role in [Role::Precoded(12), Role::Local(GroupId(1 << 33), 1)] {
            let shard = ShardId { stripe: StripeId(0x1_0000_0203), role };
            assert_eq!(parse_name(&name(shard)), Some(shard));
            assert_eq!(parse_name(&format!("{}.bak", name(shard))), None);
            assert_eq!(parse_name(&name(shard).replace("/02/", "/03/")), None);
        }
    }

    #[test]
    fn the_ids_of_a_folder_are_found_from_anywhere() {
        for from in (0..3 << 16).step_by(997) {
            let folder = Folder(from as u8);
            let expected = (from..).map(StripeId).find(|&id| Folder::of(id) == folder);
            assert_eq!(folder.first_id(StripeId(from)), expected);
        }
        assert_eq!(Folder(0).first_id(StripeId(u64::MAX)), None);
    }

    #[test]
    fn misplaced_and_lost_blocks_are_erasures() {
        let (bytes, stored) = stored_blocks(Key(1), &[]);
        let whole = Key(1).verify(&(0..SHARD_BYTES), stored.clone(), 0);
        assert!(whole.is_whole() && whole.bytes == bytes);
        assert_eq!(Key(2).verify(&(0..SHARD_BYTES), stored.clone(), 0).is_good, [false; 3]);
        // Blocks 0 and 1 have the same bytes, and still cannot stand in for each other.
        assert!(!Key(1).verify(&(BLOCK_BYTES..2 * BLOCK_BYTES), stored, 0).is_whole());
        let lost = [0..BLOCK_BYTES, 2 * BLOCK_BYTES..SHARD_BYTES];
        assert_eq!(
            Key(1).verify(&(0..SHARD_BYTES), stored_blocks(Key(1), &lost).1, 0).lost_ranges(),
            lost
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn noise_is_no_shard(noise in crate::testing::noise(), name in "(shards/0./)?[0-9a-g.é+-]{0,40}") {
            prop_assert_eq!(Key(1).verify(&(0..SHARD_BYTES), noise, 0).is_good, [false; 3]);
            prop_assert!(parse_name(&name).is_none_or(|shard| super::name(shard) == name));
        }

        #[test]
        fn damage_costs_only_the_blocks_that_it_touches(at in 0..SHARD_BYTES + 24, cut: bool) {
            let (_, mut stored) = stored_blocks(Key(1), &[]);
            if cut { stored.truncate(at) } else { stored[at] ^= 1 }
            let hit = at / STORED_BLOCK_BYTES;
            let expected: Vec<_> = (0..3).map(|block| block < hit || (block > hit && !cut)).collect();
            prop_assert_eq!(Key(1).verify(&(0..SHARD_BYTES), stored, 0).is_good, expected);
        }
    }
}
