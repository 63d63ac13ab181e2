//! The room that each part of the tree takes in a checkpoint. The tree keeps the sum as it changes,
//! so that a change can be refused before its checkpoint would no longer fit.
//!
//! Numbers are encoded in as few bytes as they need. These figures are above the usual lengths, and
//! at most a quarter below the longest.

use super::versions::Version;
use super::{Body, Inode};
use crate::layout::Stripe;
use crate::wire;

/// With a size and a link target's length.
const INODE_BYTES: u64 = 64;
const NAME_BYTES: u64 = 14;
pub const EXTENT_BYTES: u64 = 32;
pub const PREALLOCATION_BYTES: u64 = 24;
pub const HEAT_BYTES: u64 = 32;
pub const SLOT_BYTES: u64 = 100;
const SNAPSHOT_BYTES: u64 = 20;
/// The snapshots of a row that is no longer live.
const ENDED_BYTES: u64 = 8;

/// All of an inode but its entries and extents.
pub fn inode(inode: &Inode) -> u64 {
    let target_bytes = if inode.body == Body::Other { inode.size() } else { 0 };
    let xattr_bytes = |own: &[u8], value: &[u8]| name(own) + value.len() as u64;
    let xattrs = inode.xattrs().iter().map(|(own, value)| xattr_bytes(own, value));
    INODE_BYTES + version(inode.version) + target_bytes + xattrs.sum::<u64>()
}

pub fn version(version: Version) -> u64 {
    if version.is_live() { 0 } else { ENDED_BYTES }
}

pub fn snapshot(name: &[u8]) -> u64 {
    SNAPSHOT_BYTES + name.len() as u64
}

pub fn name(name: &[u8]) -> u64 {
    NAME_BYTES + name.len() as u64
}

pub fn stripe(stripe: &Stripe) -> u64 {
    let transform_bytes =
        if stripe.transform.is_identity() { 0 } else { wire::length(&stripe.transform) };
    (1 + wire::length(stripe) + transform_bytes) as u64
}

/// Adds the headers of the frames.
pub fn framed(record_bytes: u64) -> u64 {
    record_bytes + record_bytes / 10
}
