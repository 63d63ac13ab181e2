//! The `flock` on a backend's directory, which every release takes. Whoever can open the directory
//! can take it too, so only its owner may.

use std::fs::{File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use crate::error::Holder;
use crate::processes;

const GROUP_AND_OTHERS: u32 = 0o077;

pub fn take(directory: &File, path: &Path) -> io::Result<()> {
    match directory.try_lock() {
        Err(TryLockError::WouldBlock) => {
            let holders = processes::lock_holders(&Vec::from_iter(processes::lock_key(path)));
            let named = if holders.is_empty() {
                "another process".into()
            } else {
                processes::listed(&holders)
            };
            Err(io::Error::new(io::ErrorKind::WouldBlock, Holder::named(named)))
        }
        outcome => Ok(outcome?),
    }
}

pub fn is_open_to_others(directory: &File) -> bool {
    directory.metadata().is_ok_and(|it| it.mode() & 0o044 != 0)
}

/// Does so unless the label's owner is one of those others. True if the filesystem says that it has.
pub fn shut_others_out(directory: &File, label: &File) -> bool {
    let (Ok(found), Ok(label)) = (directory.metadata(), label.metadata()) else { return false };
    let private = Permissions::from_mode(found.mode() & !GROUP_AND_OTHERS);
    found.mode() & GROUP_AND_OTHERS != 0
        && label.uid() == found.uid()
        && directory.set_permissions(private).is_ok()
}
