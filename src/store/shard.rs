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
//!
//! In an encrypted pool each block has a tag of 16 bytes instead.

use std::io::IoSlice;
use std::ops::Range;
use std::sync::Arc;

use serde::Serialize;

use super::blocks::Blocks;
use crate::crypto::{Cipher, MasterKey, Nonce, TAG_BYTES};
use crate::ids::{GroupId, PoolId, StripeId};
use crate::layout::{BLOCK_BYTES, Geometry, Role, Shape, ShardId, Stripe};
use crate::members::Members;
use crate::wire;

pub const FOLDER: &str = "shards";
pub const HEADER_BYTES: usize = 128;
const MAGIC: &[u8] = b"udlShard";
const CHECKSUM_BYTES: usize = 8;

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

/// The offset and length in the object of a range of whole blocks, if each has a check of this length.
fn stored_range(range: &Range<usize>, check_bytes: usize) -> (u64, usize) {
    let offset = HEADER_BYTES + range.start / BLOCK_BYTES * (BLOCK_BYTES + check_bytes);
    (offset as u64, range.len() + range.len().div_ceil(BLOCK_BYTES) * check_bytes)
}

/// That of one pool's shards, on its backends and in its cache.
pub struct Format {
    pool: PoolId,
    master: Option<Arc<MasterKey>>,
}

impl Format {
    pub fn of(members: &Members) -> Self {
        Self { pool: members.pool, master: members.key.clone() }
    }

    pub fn object_bytes(&self, shard_bytes: usize) -> usize {
        let check_bytes = if self.master.is_some() { TAG_BYTES } else { CHECKSUM_BYTES };
        HEADER_BYTES + stored_range(&(0..shard_bytes), check_bytes).1
    }

    pub fn header(&self, stripe: &Stripe, shard: ShardId) -> Vec<u8> {
        let (pool, members) = (self.pool, group_of_parity(stripe, shard).0.to_vec());
        let Stripe { salt, shape, geometry, .. } = *stripe;
        let mut bytes = MAGIC.to_vec();
        wire::encode_into(&Header { pool, shard, salt, shape, geometry, members }, &mut bytes);
        bytes.resize(HEADER_BYTES - CHECKSUM_BYTES, 0);
        bytes.extend(wire::checksum(&bytes).to_le_bytes());
        bytes
    }

    pub fn key(&self, stripe: &Stripe, shard: ShardId) -> Key {
        match self.master.as_ref().zip(stripe.transform.key_salt()) {
            // Two copies of a pool may give the same id to different groups.
            Some((master, salt)) => {
                Key::Tag(master.for_shard(salt, (shard, group_of_parity(stripe, shard))).into())
            }
            None => Key::Checksum(wire::checksum(&wire::encode(&(self.pool, shard, stripe.salt)))),
        }
    }
}

/// Its members, and how many parities it has. Empty for a precoded shard.
fn group_of_parity(stripe: &Stripe, shard: ShardId) -> (&[u8], usize) {
    let group =
        stripe.groups.iter().find(|it| matches!(shard.role, Role::Local(id, _) if id == it.id));
    group.map_or((&[], 0), |it| (&it.members, it.parities.len()))
}

/// What the blocks of one shard are checked with.
#[derive(Clone)]
pub enum Key {
    Checksum(u64),
    Tag(Arc<Cipher>),
}

impl Key {
    fn check_bytes(&self) -> usize {
        match self {
            Self::Checksum(_) => CHECKSUM_BYTES,
            Self::Tag(_) => TAG_BYTES,
        }
    }

    pub fn stored_range(&self, range: &Range<usize>) -> (u64, usize) {
        stored_range(range, self.check_bytes())
    }

    /// One that fails, if the block `is_lost`.
    fn append_check(&self, number: u64, block: &[u8], is_lost: bool, checks: &mut Vec<u8>) {
        match self {
            Self::Checksum(key) => {
                let checksum = wire::bound_checksum(*key, number, block);
                checks.extend(if is_lost { !checksum } else { checksum }.to_le_bytes());
            }
            // The right bytes may yet need this nonce.
            Self::Tag(_) if is_lost => checks.extend([0; TAG_BYTES]),
            Self::Tag(cipher) => {
                checks.extend(cipher.encrypt(Nonce::ONLY.plus(number), block, &mut []))
            }
        }
    }

    fn holds(&self, number: u64, block: &[u8], check: &mut [u8]) -> bool {
        match self {
            Self::Checksum(key) => {
                *check == wire::bound_checksum(*key, number, block).to_le_bytes()
            }
            Self::Tag(cipher) => cipher.decrypt(Nonce::ONLY.plus(number), block, check).is_some(),
        }
    }

    /// Hands the parts of the whole object to `write`. Blocks that are `lost` stay erasures.
    pub fn compose<T>(
        &self,
        header: &[u8],
        bytes: &[u8],
        lost: &[Range<usize>],
        write: impl FnOnce(&[IoSlice<'_>]) -> T,
    ) -> T {
        let mut checks = Vec::with_capacity(bytes.len().div_ceil(BLOCK_BYTES) * self.check_bytes());
        for (number, block) in bytes.chunks(BLOCK_BYTES).enumerate() {
            let is_lost = lost.iter().any(|range| range.contains(&(number * BLOCK_BYTES)));
            self.append_check(number as u64, block, is_lost, &mut checks);
        }
        let blocks = bytes
            .chunks(BLOCK_BYTES)
            .zip(checks.chunks(self.check_bytes()))
            .flat_map(<[_; 2]>::from);
        write(&std::iter::once(header).chain(blocks).map(IoSlice::new).collect::<Vec<_>>())
    }

    /// Verifies a range of whole blocks, read into `stored` from `first` on, and strips the checks
    /// in place.
    pub fn verify(&self, range: &Range<usize>, mut stored: Vec<u8>, first: usize) -> Blocks {
        let (read_bytes, check_bytes) = (stored.len(), self.check_bytes());
        stored.resize(first + self.stored_range(range).1, 0);
        let mut is_good = Vec::with_capacity(range.len().div_ceil(BLOCK_BYTES));
        for (index, start) in range.clone().step_by(BLOCK_BYTES).enumerate() {
            let at = first + index * (BLOCK_BYTES + check_bytes);
            let end = at + BLOCK_BYTES.min(range.end - start);
            let (block, check) = stored[at..end + check_bytes].split_at_mut(end - at);
            is_good.push(
                end + check_bytes <= read_bytes
                    && self.holds((start / BLOCK_BYTES) as u64, block, check),
            );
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

    fn keys() -> [Key; 2] {
        let cipher = MasterKey::fresh(PoolId(1)).for_shard(&crate::crypto::Salt::fresh(), ());
        [Key::Checksum(crate::ids::nonce().unwrap()), Key::Tag(cipher.into())]
    }

    fn stored_blocks(key: &Key, lost: &[Range<usize>]) -> (Vec<u8>, Vec<u8>) {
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
        for (key, other) in keys().iter().zip(keys()) {
            let (bytes, stored) = stored_blocks(key, &[]);
            let whole = key.verify(&(0..SHARD_BYTES), stored.clone(), 0);
            assert!(whole.is_whole() && whole.bytes == bytes);
            assert_eq!(other.verify(&(0..SHARD_BYTES), stored.clone(), 0).is_good, [false; 3]);
            // Blocks 0 and 1 have the same bytes, and still cannot stand in for each other.
            assert!(!key.verify(&(BLOCK_BYTES..2 * BLOCK_BYTES), stored, 0).is_whole());
            let lost = [0..BLOCK_BYTES, 2 * BLOCK_BYTES..SHARD_BYTES];
            assert_eq!(
                key.verify(&(0..SHARD_BYTES), stored_blocks(key, &lost).1, 0).lost_ranges(),
                lost
            );
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn noise_is_no_shard(noise in crate::testing::noise(), name in "(shards/0./)?[0-9a-g.é+-]{0,40}") {
            for key in keys() {
                prop_assert_eq!(key.verify(&(0..SHARD_BYTES), noise.clone(), 0).is_good, [false; 3]);
            }
            prop_assert!(parse_name(&name).is_none_or(|shard| super::name(shard) == name));
        }

        #[test]
        fn damage_costs_only_the_blocks_that_it_touches(at: prop::sample::Index, cut: bool) {
            for key in keys() {
                let (_, mut stored) = stored_blocks(&key, &[]);
                let at = at.index(stored.len());
                if cut { stored.truncate(at) } else { stored[at] ^= 1 }
                let hit = at / (BLOCK_BYTES + key.check_bytes());
                let expected: Vec<_> = (0..3).map(|block| block < hit || (block > hit && !cut)).collect();
                prop_assert_eq!(key.verify(&(0..SHARD_BYTES), stored, 0).is_good, expected);
            }
        }
    }
}
