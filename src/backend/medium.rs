//! What a directory is stored on, as far as the mount table and sysfs tell.

use std::fs;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::mounts::{self, Mount};

/// `fuseblk` is exFAT or NTFS by FUSE.
const WITHOUT_MODES: [&str; 5] = ["exfat", "vfat", "msdos", "ntfs", "fuseblk"];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Medium {
    /// The same for directories that draw on the same free space.
    pub filesystem: String,
    /// The whole disks below it, by the kernel's names.
    pub disks: Vec<String>,
    pub ignores_modes: bool,
    /// Other users can open the directory, and so lock it.
    pub is_open_to_others: bool,
    pub is_networked: bool,
    pub renumbers_files: bool,
}

impl Medium {
    /// The path need not exist.
    pub fn of(path: &Path) -> io::Result<Self> {
        let mut mount = mounts::holder_of(path)?;
        if mount.device.is_empty() {
            let nearest = mounts::resolve(path)?.ancestors().find_map(|it| it.metadata().ok());
            mount.device = mounts::device_text(nearest.map_or(0, |it| it.dev()));
        }
        let ignores_modes = WITHOUT_MODES.contains(&&*mount.filesystem);
        Ok(Self {
            filesystem: filesystem(&mount),
            disks: disks(&Path::new("/sys/dev/block").join(block_device(&mount))),
            ignores_modes,
            is_networked: mount.is_networked(),
            renumbers_files: mount.filesystem == "fuse.rclone",
            // Elsewhere a mount sees to it.
            is_open_to_others: ignores_modes
                && mount.point.metadata().is_ok_and(|it| it.mode() & 0o044 != 0),
        })
    }
}

/// `stat` gives each subvolume of a btrfs a device of its own, but the table does not.
fn filesystem(mount: &Mount) -> String {
    match &*mount.filesystem {
        "zfs" => format!("zfs {}", mount.source.split('/').next().unwrap_or_default()),
        _ => mount.device.clone(),
    }
}

/// The device in the table is made up where a filesystem can span several.
fn block_device(mount: &Mount) -> String {
    let source = mount.source.starts_with("/dev/").then(|| fs::metadata(&mount.source).ok());
    let source = source.flatten().filter(|it| it.file_type().is_block_device());
    source.map_or(mount.device.clone(), |it| mounts::device_text(it.rdev()))
}

/// Follows partitions, LVM, encryption and RAID down from a device's folder in sysfs.
fn disks(device: &Path) -> Vec<String> {
    let Ok(folder) = device.canonicalize() else { return Vec::new() };
    let mut below: Vec<PathBuf> = fs::read_dir(folder.join("slaves"))
        .into_iter()
        .flatten()
        .flatten()
        .map(|it| it.path())
        .collect();
    below.extend(folder.parent().filter(|_| folder.join("partition").exists()).map(Into::into));
    if below.is_empty() {
        return Vec::from_iter(folder.file_name().map(|name| name.to_string_lossy().into()));
    }
    below.iter().flat_map(|device| disks(device)).collect()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn datasets_of_one_zfs_pool_are_one_filesystem() {
        let dataset = |device: &str, source: &str| {
            let (device, source) = (device.into(), source.into());
            filesystem(&Mount { filesystem: "zfs".into(), device, source, ..Mount::default() })
        };
        assert_eq!(dataset("0:50", "tank"), dataset("0:51", "tank/a/b"));
        assert_ne!(dataset("0:50", "tank/a"), dataset("0:51", "tank2/a"));
    }

    #[test]
    fn a_volume_on_partitions_leads_to_their_disks() {
        let sysfs = tempfile::tempdir().unwrap();
        let at = |path: &str| sysfs.path().join(path);
        for folder in ["sda/sda1/partition", "sda/slaves", "sdb/slaves", "dm-0/slaves"] {
            fs::create_dir_all(at(folder)).unwrap();
        }
        symlink("../../sda/sda1", at("dm-0/slaves/sda1")).unwrap();
        symlink("../../sdb", at("dm-0/slaves/sdb")).unwrap();
        let mut found = disks(&at("dm-0"));
        found.sort();
        assert_eq!(found, ["sda", "sdb"]);
        assert!(disks(&at("0:31")).is_empty());
    }
}
