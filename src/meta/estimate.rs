//! The room that each part of the tree takes in a checkpoint. The tree keeps the sum as it changes,
//! so that a change can be refused before its checkpoint would no longer fit.
//!
//! Numbers are encoded in as few bytes as they need. These figures are above the usual lengths, and
//! at most a quarter below the longest.

use super::{Body, Inode, Kind};
use crate::layout::Stripe;
use crate::wire;

/// With a size and a link target's length.
const INODE_BYTES: u64 = 64;
const NAME_BYTES: u64 = 14;
pub const EXTENT_BYTES: u64 = 32;
pub const HEAT_BYTES: u64 = 32;

/// All of an inode but a directory's entries.
pub fn inode(inode: &Inode) -> u64 {
    let target =
        if let Body::Other(Kind::Symlink(target)) = &inode.body { target.len() } else { 0 };
    let xattrs = inode.xattrs.iter().map(|(own, value)| name(own) + value.len() as u64);
    INODE_BYTES + target as u64 + xattrs.sum::<u64>() + EXTENT_BYTES * inode.extents().count()
}

pub fn name(name: &[u8]) -> u64 {
    NAME_BYTES + name.len() as u64
}

pub fn stripe(stripe: &Stripe) -> u64 {
    1 + wire::encode(stripe).len() as u64
}

/// Adds the headers of the frames.
pub fn framed(record_bytes: u64) -> u64 {
    record_bytes + record_bytes / 10
}
