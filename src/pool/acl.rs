//! Keeps POSIX ACLs and permission bits in step. The kernel validates and enforces them.
//!
//! A value is a 4-byte version, then entries of a 2-byte tag, 2 bytes of rights and a 4-byte id.

use crate::meta::Name;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER_BYTES: usize = 4;
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// For the owner, group and other bits: their shift in a mode, and where the ACL keeps them.
fn mode_fields(acl: &[u8]) -> impl Iterator<Item = (u16, usize)> + use<> {
    let find = |tag: u8| {
        let mut entries = acl.get(HEADER_BYTES..)?.chunks_exact(ENTRY_BYTES);
        Some(HEADER_BYTES + entries.position(|entry| entry[0] == tag)? * ENTRY_BYTES + 2)
    };
    let fields = [(6, find(OWNER)), (3, find(MASK).or(find(GROUP))), (0, find(OTHER))];
    fields.into_iter().filter_map(|(shift, at)| Some((shift, at?)))
}

/// The nine permission bits that an ACL stands for.
pub fn permissions(acl: &[u8]) -> u16 {
    mode_fields(acl).map(|(shift, at)| u16::from(acl[at] & 7) << shift).sum()
}

/// The ACL after `chmod`.
pub fn with_permissions(acl: &[u8], permissions: u16) -> Name {
    let mut changed = Name::from(acl);
    mode_fields(acl).for_each(|(shift, at)| changed[at] = (permissions >> shift & 7) as u8);
    changed
}

/// Whether it says more than permission bits can.
pub fn is_extended(acl: &[u8]) -> bool {
    acl.len() > HEADER_BYTES + 3 * ENTRY_BYTES
}
