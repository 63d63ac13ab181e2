//! Creating, mounting and unmounting.

use std::fs::{self, File};
use std::io::Write;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn signals_and_fusermount_save_everything_and_exit_cleanly() {
    let rig = Rig::new(6, "");
    for (seed, signal) in [(0, Some(Signal::INT)), (1, Some(Signal::TERM)), (2, None)] {
        rig.mount();
        fs::write(rig.at("file"), noise(seed, 5 * MIB)).unwrap();
        match signal {
            Some(signal) => rig.signal(signal),
            None => eventually("it unmounts", || rig.try_sh("fusermount3 -u mnt").code == 0),
        }
        assert_eq!((rig.await_exit(), rig.is_mounted()), (0, false));
        rig.mount();
        assert_holds(&rig.at("file"), &noise(seed, 5 * MIB));
        rig.umount();
    }
}

#[test]
fn an_open_file_refuses_umount_but_not_a_signal() {
    let rig = Rig::mounted(6, "");
    let mut file = File::create(rig.at("open")).unwrap();
    file.write_all(b"unsynced").unwrap();
    rig.try_sh("udlrcfs umount mnt").exits(1).says("busy");
    file.write_all(b" and more").unwrap();
    rig.signal(Signal::TERM);
    assert_eq!(rig.await_exit(), 0);
    assert!(file.write_all(b"too late").is_err());
    rig.mount();
    assert_holds(&rig.at("open"), b"unsynced and more");
}

#[test]
fn a_mount_right_after_fusermount_waits_for_the_old_daemon() {
    let rig = Rig::new(6, "");
    rig.sh("
        head -c 60M /dev/urandom >original
        udlrcfs mount mnt --backends dirs.toml; cp original mnt; fusermount3 -u mnt
        udlrcfs mount mnt --backends dirs.toml; cmp original mnt/original; udlrcfs umount mnt
    ");
}

#[test]
fn changes_become_durable_without_a_sync() {
    let rig = Rig::mounted(6, "");
    let before = rig.counter("backend_written_bytes");
    fs::write(rig.at("file"), "patience").unwrap();
    eventually("the journals have it", || {
        rig.try_sh("grep -l patience d*/pool/*/meta/journal-*").out.lines().count() == 6
    });
    assert!(rig.counter("backend_written_bytes") > before);
    rig.crash();
    rig.mount();
    assert_holds(&rig.at("file"), b"patience");
}

#[test]
fn a_second_mount_is_refused_even_after_backends_were_recreated() {
    let rig = Rig::mounted(6, "");
    rig.try_sh("udlrcfs mount other --backends dirs.toml").exits(1).says("already mounted at");
    rig.try_sh("udlrcfs mount mnt --backends dirs.toml").exits(1).says("already mounted at");
    rig.delete([0, 1]);
    rig.assert_heals();
    rig.try_sh("flock -n d0/pool true").exits(1);
    rig.try_sh("udlrcfs init --backends dirs.toml").exits(2).says("already belongs to a pool");
    assert!(!rig.root.join("other").exists());
    assert_eq!(rig.sh("udlrcfs status --json --backends dirs.toml").json()["pid"], rig.pid());
}

#[test]
fn an_ordinary_user_can_mount() {
    let rig = Rig::new(6, "");
    let ran = rig.sh_as_nobody(
        "
        ./udlrcfs mount mnt --backends dirs.toml
        echo mine >mnt/file; ./udlrcfs class mnt/file hot; ./udlrcfs wait mnt; ./udlrcfs umount mnt
        rm -rf d0 d1
        ./udlrcfs mount mnt --backends dirs.toml
        cat mnt/file; ./udlrcfs wait mnt; ./udlrcfs status mnt; ./udlrcfs umount mnt
        ",
    );
    ran.says("created pool").says("mine").says("healthy");
}

#[test]
fn empty_backends_are_not_taken_for_a_new_pool_twice() {
    let rig = Rig::new(6, "");
    rig.sh("mkdir -p d0/pool/lost+found; udlrcfs init --backends dirs.toml").says("created pool");
    rig.sh("udlrcfs status --backends dirs.toml").says("not mounted");
    rig.delete(0..6);
    rig.try_sh("udlrcfs mount mnt --backends dirs.toml").exits(1).says("udlrcfs init");
    assert!(!rig.backend(0).exists());
    rig.sh("udlrcfs init --backends dirs.toml");
    rig.mount();
    rig.assert_heals();
}

#[test]
fn a_read_only_mount_writes_nothing() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("file"), noise(3, MIB)).unwrap();
    rig.umount();
    rig.delete([5]);
    let backends = || (0..5).map(|index| survey(&rig.backend(index))).collect::<Vec<_>>();
    let before = backends();
    rig.mount_with(&["-o", "ro"]);
    assert_holds(&rig.at("file"), &noise(3, MIB));
    assert_eq!(errno(fs::write(rig.at("new"), "")), libc::EROFS);
    rig.wait();
    rig.umount();
    assert_eq!((backends(), rig.backend(5).exists()), (before, false));
}

#[test]
fn the_library_reads_a_pool_without_a_mount() {
    let rig = Rig::mounted(6, "");
    fs::create_dir(rig.at("folder")).unwrap();
    fs::write(rig.at("folder/file"), noise(4, MIB)).unwrap();
    let open = || udlrcfs::PoolReader::open(rig.root.join("dirs.toml"));
    assert_eq!(open().unwrap_err().kind(), std::io::ErrorKind::ResourceBusy);
    rig.umount();
    rig.delete([0, 1]);
    let (pool, mut buffer) = (open().unwrap(), vec![0; MIB]);
    assert!(pool.is_current());
    assert_eq!(pool.list("/folder").unwrap(), ["file"]);
    assert_eq!(pool.read_at("folder/file", 100, &mut buffer).unwrap(), MIB - 100);
    assert!(buffer[..MIB - 100] == noise(4, MIB)[100..]);
    assert_eq!(pool.list("nothing").unwrap_err().kind(), std::io::ErrorKind::NotFound);
}

#[test]
fn a_stopped_daemon_does_not_hold_up_another_pool() {
    let (stopped, other) = (Rig::mounted(2, ""), Rig::new(2, ""));
    stopped.signal(Signal::STOP);
    other.mount();
    other.sh("udlrcfs status --backends dirs.toml").says("healthy");
}

#[test]
fn a_crash_gives_no_inode_number_to_a_second_file() {
    let rig = Rig::mounted(3, "");
    let number = |name| {
        rig.sh(&format!("touch mnt/{name}; stat -c %i mnt/{name}")).out.trim().parse::<u64>()
    };
    let mut highest = 0;
    for name in ["a", "b", "c"] {
        let next = number(name).unwrap();
        assert!(std::mem::replace(&mut highest, next) < next);
        rig.crash();
        rig.mount();
    }
}

#[test]
fn a_daemon_of_release_1_is_still_reached() {
    let rig = Rig::mounted(3, "");
    let mut status = rig.status();
    rig.umount();
    status["pid"] = 1234567.into();
    let backends = serde_json::json!([rig.backend(0)]);
    let source = format!("udlrcfs:{:012x}", std::process::id());
    let requests = fake_daemon(&source, 0, move |request| match request {
        "Backends" => Some(backends.clone()),
        "Status" => Some(status.clone()),
        _ => None,
    });
    fake_mount(&rig.at(""), &source, 0);
    rig.sh("udlrcfs status mnt").says("process 1234567");
    rig.sh("udlrcfs status --backends dirs.toml").says("process 1234567");
    rig.try_sh("udlrcfs mount other --backends dirs.toml").exits(1).says("already mounted at");
    assert!(requests.try_iter().any(|it| it == "Backends"));
}

#[test]
fn a_forced_unmount_spares_the_filesystem_beneath() {
    let rig = Rig::new(3, "");
    rig.sh("mkdir mnt; mount -t tmpfs none mnt; touch mnt/beneath");
    rig.sh("udlrcfs mount mnt --backends dirs.toml; exec 3>mnt/open; udlrcfs umount --force mnt");
    assert!(rig.at("beneath").exists());
}
