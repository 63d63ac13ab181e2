//! mount(8) and umount(8), with the helpers installed.

use std::fs;

use crate::support::*;

/// A machine of its own, whose fstab has a line with these options.
fn installed(options: &str) -> Rig {
    let rig = Rig::new(3, "");
    rig.sh(r#"
        mkdir mnt helpers; sbin=$(realpath /sbin)
        for name in {mount,umount}.{,fuse.,fuseblk.}udlrcfs; do ln -s "$(command -v udlrcfs)" helpers/$name; done
        mount -t overlay -o "lowerdir=$PWD/helpers:$sbin" none "$sbin"
        mount -t tmpfs none /run
        touch fstab; mount --bind fstab /etc/fstab"#);
    list(&rig, options);
    rig
}

fn list(rig: &Rig, options: &str) {
    rig.sh(&format!("echo \"$PWD/dirs.toml $PWD/mnt udlrcfs {options} 0 0\" >fstab"));
}

fn with_pool(options: &str) -> Rig {
    let rig = installed(options);
    rig.sh("udlrcfs init --backends dirs.toml");
    rig
}

fn flags(rig: &Rig) -> String {
    rig.sh("findmnt -no VFS-OPTIONS mnt").out.trim().replace(",noatime", "")
}

#[test]
fn fstab_mounts_a_pool_but_never_creates_one() {
    let rig = installed("defaults,nofail,_netdev,noatime,x-systemd.requires=network.target");
    assert!(
        rig.try_sh("mount mnt").says("udlrcfs init").code != 0 && !rig.root.join("d0").exists()
    );
    rig.sh("udlrcfs init --backends dirs.toml; mount -a; mount -a; echo booted >mnt/file");
    assert_eq!(
        rig.sh("findmnt -no TARGET -S $PWD/dirs.toml").out,
        format!("{}/mnt\n", rig.root.display())
    );
    rig.sh("umount dirs.toml; flock -n d0/pool true; mount -o ro mnt; cat mnt/file").says("booted");
    assert_eq!(errno(fs::write(rig.at("file"), "")), libc::EROFS);
}

#[test]
fn dev_and_suid_hold_only_where_they_were_asked_for() {
    let rig = with_pool("defaults");
    for (line, command, expected) in [
        ("defaults", "mount mnt", "rw,nosuid,nodev"),
        ("dev,suid", "mount mnt", "rw"),
        ("suid,noexec", "mount -a", "rw,nodev,noexec"),
        ("dev,suid", "mount -o nodev mnt", "rw,nodev"),
        ("dev,suid,nosuid", "mount mnt", "rw,nosuid"),
        ("defaults", "mount -o dev mnt", "rw,nosuid"),
        ("defaults", "mount -t udlrcfs -o ro,suid $PWD/dirs.toml mnt", "ro,nodev"),
        ("nosymfollow", "mount mnt", "rw,nosuid,nodev,nosymfollow"),
    ] {
        list(&rig, line);
        rig.sh(command);
        assert_eq!(flags(&rig), expected, "{line}: {command}");
        rig.sh("mount -o remount mnt");
        rig.sh("umount mnt");
    }
}

#[test]
fn standard_options_are_accepted_and_idle_ones_named() {
    let rig = with_pool("defaults");
    let ran =
        rig.sh("mount -o strictatime,lazytime,iversion,nomand,silent,nodiratime,sync,dirsync mnt");
    assert_eq!(ran.err.matches("has no effect").count(), 3, "{ran:?}");
    rig.sh("mount -s -o remount,ro,bogus mnt").says("unknown option \"bogus\"");
    assert_eq!(errno(fs::write(rig.at("file"), "")), libc::EROFS);
    assert_ne!(rig.try_sh("mount -o remount,bogus mnt").says("unknown mount option").code, 0);
    assert_ne!(
        rig.try_sh("mount -o remount,allow_other mnt").says("cannot let other users in").code,
        0
    );
    rig.sh("umount mnt");
    if !std::path::Path::new("/sys/fs/selinux/enforce").exists() {
        rig.sh(r#"udlrcfs mount mnt --backends dirs.toml -o 'context="u:r:t:s0:c1,c2"'"#)
            .says("SELinux is off");
    }
}

#[test]
fn a_remount_stops_all_writing_and_starts_it_again() {
    let rig = with_pool("defaults");
    rig.sh(
        ": >fstab; udlrcfs mount mnt --backends dirs.toml -o dev,allow_other; echo one >mnt/file",
    );
    let writer = rig.hold("exec 3>>mnt/file; : >ready; exec sleep 900");
    let refused = rig.try_sh("mount -o remount,ro mnt").says(&format!("process {}", writer.0.id()));
    assert!(refused.code != 0 && flags(&rig) == "rw,nosuid");
    drop(writer);

    rig.sh("mount -o remount,ro mnt");
    assert_eq!(flags(&rig), "ro,nosuid");
    let backends = || [1, 2].map(|index| survey(&rig.backend(index)));
    let before = backends();
    rig.sh("udlrcfs status mnt; cp -a d1 copy1; cp -a d2 copy2; rm -r d0/pool; udlrcfs wait mnt")
        .says("remount,rw");
    assert!(backends() == before && !rig.backend(0).exists());
    rig.sh("echo 'backends = [\"copy1/pool\", \"copy2/pool\"]' >copy.toml");
    rig.try_sh("udlrcfs extract --backends copy.toml out").exits(3);
    assert_holds(&rig.root.join("out/file"), b"one\n");

    rig.sh("udlrcfs mount mnt --backends dirs.toml -o remount,rw; echo two >>mnt/file");
    assert_eq!(flags(&rig), "rw,nosuid");
    rig.assert_heals();
    rig.sh("umount mnt; rm -r d1/pool; udlrcfs mount mnt --backends dirs.toml -o ro");
    rig.sh("mount -o remount,rw mnt; echo three >>mnt/file; sync mnt/file");
    rig.assert_heals();
    rig.sh("umount mnt");
    rig.mount();
    assert_holds(&rig.at("file"), b"one\ntwo\nthree\n");
}

#[test]
fn a_remount_through_a_read_only_bind_mount_is_refused() {
    let rig = Rig::mounted(3, "");
    rig.sh("mount --mkdir --bind -o ro mnt bound");
    rig.try_sh("udlrcfs mount bound --backends dirs.toml -o remount,noexec")
        .exits(2)
        .says("bind mount");
    rig.sh("udlrcfs mount mnt --backends dirs.toml -o remount,dirsync; touch mnt/file")
        .says("cannot change dirsync");
}

#[test]
fn a_remount_can_waive_the_quorum_for_each_outage() {
    let rig = installed("defaults");
    (0..3).for_each(|index| rig.plug_in(index, "size=32M"));
    rig.mount();
    for _ in 0..2 {
        rig.sh("for n in 0 1; do mount --mkdir --bind d$n away$n; umount -l d$n; done; udlrcfs wait mnt");
        rig.sh("mount -o remount,rw mnt").says("stays read-only");
        assert_eq!(errno(fs::write(rig.at("file"), "")), libc::EROFS);
        rig.sh(
            "mount -o remount,degraded mnt; echo forced >>mnt/file; sync mnt/file; for n in 0 1; do mount --move away$n d$n; done",
        );
        rig.assert_heals();
    }
    assert_holds(&rig.at("file"), b"forced\nforced\n");
}

#[test]
fn a_remount_to_read_only_writes_back_deleted_metadata_and_ends_a_waiver() {
    let rig = installed("defaults");
    (0..3).for_each(|index| rig.plug_in(index, "size=32M"));
    for kind in ["journal", "checkpoint"] {
        rig.mount();
        rig.sh(&format!("echo {kind} >>mnt/file; sync mnt/file; rm d?/pool/*/meta/{kind}*; mount -o remount,ro mnt"));
        rig.umount();
    }
    rig.sh("rm dirs.toml.pool");
    rig.mount_with(&["-o", "ro"]);
    assert_holds(&rig.at("file"), b"journal\ncheckpoint\n");
    rig.sh("umount -l d0 d1");
    rig.sh("mount -o remount,rw,degraded mnt; touch mnt/forced; test -e dirs.toml.pool");
    rig.sh("mount -o remount,ro mnt; mount -o remount,rw mnt").says("stays read-only");
    assert_eq!(errno(fs::write(rig.at("file"), "")), libc::EROFS);
}

#[test]
fn umount_returns_only_once_the_backends_are_released() {
    let rig = with_pool("defaults");
    for mount in ["mount mnt", "udlrcfs mount mnt --backends dirs.toml"] {
        for umount in ["mnt", "$PWD/mnt", "-c $PWD/mnt", "-l $PWD/mnt", "-a -t fuseblk.udlrcfs"] {
            let write = "head -c 20M /dev/urandom >mnt/file";
            rig.sh(&format!(
                "{mount}; {write}; umount {umount}; flock -n d0/pool true; ! findmnt mnt"
            ));
        }
    }
    rig.sh("mount mnt; mount --mkdir --bind mnt bound; umount mnt; echo late >bound/file");
    rig.sh("umount bound; flock -n d0/pool true; mount mnt; cat mnt/file").says("late");
}

#[test]
fn umount_refuses_what_is_busy_or_unsaved_and_clears_what_is_dead() {
    let rig = installed("defaults");
    (0..3).for_each(|index| rig.plug_in(index, "size=32M"));
    rig.mount();
    let user = rig.hold("exec 3<mnt; : >ready; exec sleep 900");
    rig.try_sh("umount mnt").exits(32).says(&format!("process {}", user.0.id()));
    rig.sh("umount -r mnt").says("made read-only");
    rig.try_sh("udlrcfs repair mnt").exits(1).says("-o ro");
    rig.sh("mount -o remount,rw mnt");
    drop(user);
    rig.sh("echo unsaved >mnt/file; for n in 0 1; do mount --mkdir --bind d$n away$n; umount -l d$n; done");
    rig.try_sh("umount mnt").exits(32).says("cannot be saved").says("-l");
    rig.crash();
    rig.sh("umount mnt");
    assert!(!rig.is_mounted());
}

#[test]
fn a_line_that_systemd_cannot_order_gets_a_warning() {
    let rig = installed("x-systemd.after=$PWD/d1,x-systemd.requires-mounts-for=$PWD/d2/pool");
    (0..3).for_each(|index| rig.plug_in(index, "size=32M"));
    rig.sh("mkdir -p /run/systemd/system");
    let root = rig.root.display();
    rig.sh("mount -f mnt").says(&format!("fstab: x-systemd.after={root}/d0\n"));
    fs::write(rig.root.join("dirs.toml"), "backends = ['d1/pool', 's3://bucket/pool']").unwrap();
    rig.sh("mount -f mnt").says("fstab: _netdev\n");
    list(&rig, "_netdev,x-systemd.after=$PWD/d1");
    assert!(!rig.sh("mount -f mnt").err.contains("warning"));
}
