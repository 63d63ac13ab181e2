//! Pools whose shards take long to list, and writers that leave many stripes.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn a_pool_serves_and_reports_before_its_shards_have_been_listed() {
    let rig = Rig::mounted(2, "io_timeout = '1h'\non_health_change = ['touch', 'alerted']");
    rig.sh("echo kept >mnt/file");
    rig.umount();
    // Listing this folder takes for as long as the test likes.
    let folder = rig.sh("mkdir real $(echo d0/pool/*/shards)/7f; echo -n d0/pool/*/shards/7f").out;
    let passthrough = rig.start("bindfs", &format!("-f -o attr_timeout=9999 real {folder}"));
    eventually("the passthrough is mounted", || rig.mount_points().len() == 1);
    rig.sh(&format!("stat {folder}; ls {folder}; stat {folder}"));
    passthrough.signal(Signal::STOP);

    rig.sh("udlrcfs extract --backends dirs.toml copy; grep kept copy/file");
    rig.mount();
    rig.sh("grep kept mnt/file; dd if=/dev/zero of=mnt/new bs=1M count=8 conv=fsync");
    let status = rig.status();
    assert_eq!((&status["health"], &status["is_verified"]), (&"healthy".into(), &false.into()));
    assert!(number(&status["inventory"]["done"]) < number(&status["inventory"]["total"]));
    rig.sh("udlrcfs status mnt").says("not yet verified: the inventory of shards is 9");

    passthrough.signal(Signal::CONT);
    let status = rig.sh("udlrcfs wait --json mnt").json();
    assert!(status["is_verified"] == true && status["inventory"].is_null());
    assert!(!rig.root.join("alerted").exists());
}

#[test]
fn a_deletion_in_any_folder_of_shards_is_noticed() {
    let rig = Rig::mounted(3, "heal = 'off'");
    fs::write(rig.at("file"), noise(1, MIB)).unwrap();
    rig.umount();
    rig.sh("cd d0/pool/*/shards; mkdir 7f; touch 7f/ffffffff00007f00.0");
    rig.mount();
    assert_eq!(rig.status()["is_verified"], true);
    rig.sh("rm d0/pool/*/shards/7f/ffffffff00007f00.0");
    eventually("it is noticed", || rig.log().contains("missing"));

    rig.umount();
    rig.sh("rm -r d1/pool/*/shards/00");
    rig.try_sh("udlrcfs status --backends dirs.toml").exits(3).says("1 absent shard");
    rig.mount();
    assert_eq!(rig.states(), ["online", "missing", "online"]);
}

#[track_caller]
fn assert_falls_idle(rig: &Rig) {
    let mut quiet = (0, std::time::Instant::now());
    // Longer than upkeep waits for writers to pause.
    eventually("nothing more is written", || {
        let written = rig.counter("backend_written_bytes");
        quiet = if written == quiet.0 { quiet } else { (written, std::time::Instant::now()) };
        std::thread::sleep(Duration::from_millis(500));
        quiet.1.elapsed() > Duration::from_secs(15)
    });
}

#[test]
fn the_stripes_of_a_slow_download_are_merged_with_no_command() {
    let (rig, bytes) = (Rig::in_memory(6, ""), noise(2, 47 * MIB));
    let mut file = File::create(rig.at("download")).unwrap();
    // What a commit finds of 1 MiB/s.
    for part in bytes.chunks(3 * MIB) {
        file.write_all(part).and_then(|()| file.sync_all()).unwrap();
    }
    eventually("they are merged", || number(&rig.status()["stripes"]) <= 5);
    assert_falls_idle(&rig);
    assert!(rig.counter("backend_written_bytes") < (bytes.len() * 3 / 2 * 5 / 2) as u64);
    assert_holds(&rig.at("download"), &bytes);
}

#[test]
fn a_fragmented_file_that_is_read_in_order_is_rewritten_with_no_command() {
    let (rig, bytes) = (Rig::in_memory(6, ""), noise(3, 32 * MIB));
    let file = File::create(rig.at("image")).unwrap();
    for first in [0, 64 * KIB] {
        for offset in (first..bytes.len()).step_by(128 * KIB) {
            file.write_all_at(&bytes[offset..][..64 * KIB], offset as u64).unwrap();
        }
        rig.wait();
    }
    let changed = || rig.sh("stat --cached=never -c '%y %z' mnt/image").out;
    let requests = || {
        let before = rig.counter("backend_reads");
        assert_holds(&rig.at("image"), &bytes);
        rig.counter("backend_reads") - before
    };
    let (times, fragmented) = (changed(), requests());
    eventually("it is rewritten", || number(&rig.status()["background"]["defragmented"]) >= 2);
    assert_falls_idle(&rig);
    let ranges =
        shards(&rig.inspect("image")).iter().map(|it| items(&it["ranges"]).len()).sum::<usize>();
    assert!(ranges < 30 && requests() < fragmented, "{ranges}");
    assert_eq!(changed(), times);
}
