//! Disks that wake slowly, a daemon that is paused, and what is said of a disk that never answers.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::*;

const ALERT: &str = "on_health_change = ['touch', 'alerted']";
/// Longer than the shortest standby timer.
const IDLENESS: Duration = Duration::from_secs(6);

/// Three backends, of which the first `count` answer only while the returned helper runs.
fn stoppable(count: usize, settings: &str) -> (Helper, Rig) {
    let rig = Rig::new(3, settings);
    rig.sh("mkdir real slow; mount -t tmpfs none real");
    let passthrough = rig.start("bindfs", "-f --multithreaded -o direct_io real slow");
    eventually("the passthrough is mounted", || rig.mount_points().len() == 2);
    (0..count).for_each(|at| drop(rig.sh(&format!("mkdir slow/d{at}; ln -s slow/d{at} d{at}"))));
    rig.mount();
    fs::write(rig.at("file"), noise(1, 20 * MIB)).unwrap();
    rig.wait();
    (passthrough, rig)
}

#[track_caller]
fn assert_nothing_was_blamed(rig: &Rig) {
    let status = rig.status();
    assert!(status["health"] == "healthy" && status["background"]["healed"] == 0, "{status:#}");
    assert!(!rig.root.join("alerted").exists() && !rig.log().contains("WARN"));
}

#[test]
fn disks_that_take_30_seconds_to_wake_are_no_fault() {
    let (passthrough, rig) = stoppable(3, ALERT);
    sleep(IDLENESS);
    passthrough.signal(Signal::STOP);
    std::thread::scope(|scope| {
        scope.spawn(|| assert_holds(&rig.at("file"), &noise(1, 20 * MIB)));
        scope.spawn(|| rig.sh("dd if=/dev/zero of=mnt/new bs=1M count=1 conv=fsync"));
        sleep(Duration::from_secs(30));
        passthrough.signal(Signal::CONT);
    });
    assert_nothing_was_blamed(&rig);
}

#[test]
fn reads_go_around_a_silent_disk_before_it_is_given_up() {
    let (passthrough, rig) = stoppable(1, "");
    sleep(IDLENESS);
    passthrough.signal(Signal::STOP);
    assert_holds(&rig.at("file"), &noise(1, 20 * MIB));
    rig.sh("udlrcfs status mnt").says("may be waking");
    assert!(rig.counter("slow_bypasses") > 0);
    eventually("it is given up", || rig.states()[0] == "offline");
    rig.try_sh("udlrcfs status mnt").exits(3).says("timed out");
    passthrough.signal(Signal::CONT);
    eventually("it is taken back", || rig.status()["health"] == "healthy");
}

#[test]
fn pausing_the_daemon_blames_no_disk() {
    let (passthrough, rig) = stoppable(3, &format!("io_timeout = '2s'\n{ALERT}"));
    for _ in 0..3 {
        // So that calls are waiting when it is paused, and still are when it goes on.
        passthrough.signal(Signal::STOP);
        let mut sync = rig.start("dd", "if=/dev/zero of=mnt/new bs=1M count=1 conv=fsync");
        sleep(Duration::from_millis(500));
        rig.signal(Signal::STOP);
        sleep(Duration::from_secs(3));
        rig.signal(Signal::CONT);
        sleep(Duration::from_millis(100));
        passthrough.signal(Signal::CONT);
        assert!(sync.0.wait().unwrap().success());
    }
    assert_nothing_was_blamed(&rig);
}

#[test]
fn backends_that_time_out_are_named_and_no_new_pool_is_suggested() {
    let (passthrough, rig) = stoppable(3, "io_timeout = '1s'");
    rig.umount();
    // Examining a label waits for ever, while the directories answer.
    rig.sh("mkdir -p e{0,1,2}; for d in 0 1 2; do ln -s ../slow/d$d/pool/label e$d/label; done");
    rig.sh("echo \"backends = ['e0', 'e1', 'absent']\nio_timeout = '1s'\" >dirs.toml");
    passthrough.signal(Signal::STOP);
    for marker in ["with", "without"] {
        for command in ["mount mnt", "mount --no-create mnt", "status", "extract copy", "init"] {
            let ran = rig
                .try_sh(&format!("udlrcfs {command} --backends dirs.toml"))
                .says("e0: timed out");
            assert!(ran.code != 0 && !ran.err.contains("init"), "{marker} the marker: {ran:?}");
        }
        rig.sh("rm -f dirs.toml.pool; test ! -e absent");
    }
}
