//! Backends on filesystems that are not what they seem.

use serde_json::Value;

use crate::support::*;

fn kinds(report: &Value) -> Vec<(&str, usize)> {
    items(&report["warnings"])
        .iter()
        .map(|it| (it["kind"].as_str().unwrap(), items(&it["paths"]).len()))
        .collect()
}

#[test]
fn subvolumes_of_one_btrfs_share_their_room_and_their_fate() {
    let rig = Rig::new(3, "");
    rig.sh("
        truncate -s 300M image; mkfs.btrfs -q image; mount --mkdir -o loop image disk
        for n in 0 1 2; do btrfs subvolume create disk/$n; done
        ln -s disk/0 d0; ln -s disk/1 d1; mount --mkdir -o subvol=2 $(findmnt -no SOURCE disk) d2");
    let plan = rig.sh("udlrcfs plan --json --backends dirs.toml").json();
    assert_eq!(
        (kinds(&plan), items(&plan["shared_filesystems"]).len()),
        (vec![("shared-filesystem", 3)], 1)
    );
    rig.sh("udlrcfs mount mnt --backends dirs.toml").says("fail together");
    assert_eq!(kinds(&rig.status()), [("shared-filesystem", 3)]);
    rig.sh("udlrcfs status mnt").says("Warning: these share a filesystem");
    let free = |path| rustix::fs::statvfs(rig.root.join(path)).map(|it| it.f_bavail * it.f_frsize);
    assert!(free("mnt").unwrap() < free("disk").unwrap() * 2 / 3);
}

#[test]
fn filesystems_that_ignore_modes_are_named() {
    let rig = Rig::new(3, "");
    rig.plug_in(0, "size=64M");
    rig.sh("
        truncate -s 64M image; mkfs.exfat image; device=$(losetup -f --show image); trap 'losetup -d $device' EXIT
        mkdir d1; mount.exfat-fuse $device d1
        mkdir real d2; bindfs --chmod-ignore --perms=a+rX real d2");
    let created = rig.sh("udlrcfs init --json --backends dirs.toml").says("ignores file modes");
    assert_eq!(kinds(&created.json()), [("ignores-modes", 2)]);
    rig.mount();
    assert_eq!(kinds(&rig.status()), [("ignores-modes", 2)]);
}

#[test]
fn separate_disks_get_no_warning() {
    assert_eq!(kinds(&Rig::in_memory(3, "").status()), []);
}
