//! Keeps a snapshot from bringing back a set-id program, or a device, that has since been withdrawn.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::convert;
use crate::ids::Ino;
use crate::meta::Kind;
use crate::mounts;
use crate::pool::Stat;

const SET_ID_BITS: u16 = 0o6000;
const CAPABILITIES_XATTR: &[u8] = b"security.capability";

#[derive(Default)]
pub struct Privileges {
    /// Of the pool's mounts.
    pub device: OnceLock<String>,
    /// Once a mount has had `suid`, or `dev`, they stay masked: all mounts share the kernel's inodes.
    has_suid: AtomicBool,
    has_dev: AtomicBool,
}

impl Privileges {
    /// What the kernel is told of an inode, and for how long it may believe that.
    pub fn present(&self, mut stat: Stat) -> (Stat, &'static Duration) {
        // Snapshots come and go, and mount options change, without the kernel's asking.
        let (ask_again, lifetime) = (&Duration::ZERO, convert::lifetime(&stat));
        match &mut stat.kind {
            _ if stat.ino.is_live() => return (stat, lifetime),
            _ if stat.ino == Ino::SNAPSHOTS || stat.ino.live() == Ino::ROOT => {}
            Kind::File if stat.attributes.permissions & SET_ID_BITS != 0 => {
                if self.is_allowed(&self.has_suid, "nosuid") {
                    stat.attributes.permissions &= !SET_ID_BITS;
                }
            }
            Kind::CharacterDevice(device) | Kind::BlockDevice(device) => {
                // The kernel opens a device without asking, and for root whatever its mode.
                if self.is_allowed(&self.has_dev, "nodev") {
                    (*device, stat.attributes.permissions) = (0, 0);
                }
            }
            _ => return (stat, lifetime),
        }
        (stat, ask_again)
    }

    pub fn hides(&self, ino: Ino, xattr: &[u8]) -> bool {
        !ino.is_live() && xattr == CAPABILITIES_XATTR && self.is_allowed(&self.has_suid, "nosuid")
    }

    /// In doubt it is, which masks.
    fn is_allowed(&self, was_allowed: &AtomicBool, denial: &str) -> bool {
        let is_denied = || {
            let (device, table) = (self.device.get()?, mounts::table().ok()?);
            let own: Vec<_> = table.iter().filter(|mount| mount.device == *device).collect();
            (!own.is_empty()).then(|| own.iter().all(|mount| mount.option(denial).is_some()))
        };
        was_allowed.load(Ordering::Relaxed) || {
            let is_denied = is_denied();
            was_allowed.fetch_or(is_denied == Some(false), Ordering::Relaxed);
            is_denied != Some(true)
        }
    }
}
