//! Disks that die with nobody there.

use std::fs;

use crate::support::*;

/// Six members and a spare, each on a tmpfs.
fn on_disks(member_size: &str, spare_size: &str, settings: &str) -> Rig {
    let rig = Rig::new(7, "");
    (0..6).for_each(|index| rig.plug_in(index, member_size));
    rig.plug_in(6, spare_size);
    let members: String = (0..6).map(|index| format!("'d{index}/pool', ")).collect();
    let text =
        format!("backends = [{members}{{ path = 'd6/pool', spare = true }}] # mine\n{settings}");
    fs::write(rig.root.join("dirs.toml"), text).unwrap();
    rig.mount();
    rig
}

fn with_spare(settings: &str, mib: usize) -> Rig {
    let rig = on_disks("size=512M", "size=512M", settings);
    fs::write(rig.at("file"), noise(1, mib * MIB)).unwrap();
    rig.wait();
    rig
}

fn reason(rig: &Rig, index: usize) -> String {
    rig.status()["backends"][index]["reason"].as_str().unwrap_or_default().into()
}

#[test]
fn a_dead_disk_is_rebuilt_onto_the_spare_but_never_onto_the_filesystem_below_it() {
    let rig = with_spare("replace_after = '2s'", 60);
    assert_eq!(rig.states()[5..], ["online", "spare"]);
    assert_eq!(rig.sh("udlrcfs plan --json --backends dirs.toml").json()["k"], 4);
    rig.unplug(&[6]);
    rig.unplug(&[0]);
    rig.remount();
    std::thread::sleep(std::time::Duration::from_secs(3));
    rig.wait();
    assert!(reason(&rig, 0).contains("no spare is ready") && reason(&rig, 6).contains("no label"));
    assert_eq!(rig.sh("find d0 d6 -mindepth 1").out, "");

    rig.plug_back(&[6]);
    eventually("the pool is whole", || rig.status()["health"] == "healthy");
    rig.wait();
    let listed = fs::read_to_string(rig.root.join("dirs.toml")).unwrap();
    assert!(listed.contains("{ path = 'd6/pool' }] # mine") && !listed.contains("d0"), "{listed}");
    rig.plug_back(&[0]);
    rig.umount();
    rig.delete([2, 4]);
    rig.mount();
    assert_holds(&rig.at("file"), &noise(1, 60 * MIB));
    rig.assert_heals();
}

#[test]
fn a_disk_is_not_replaced_before_its_time_unless_a_command_says_so() {
    let rig = with_spare("replace_after = '1h'", 20);
    rig.unplug(&[0]);
    rig.wait();
    assert!(
        reason(&rig, 0).contains("will be replaced in 59m") || reason(&rig, 0).contains("in 1h")
    );
    assert_eq!(rig.sh("ls d6/pool").out, "label\ntmp\n");
    rig.sh("udlrcfs backend replace mnt d0/pool d6/pool; ! grep spare dirs.toml");
    rig.remount();
    assert_eq!(rig.states(), ["online"; 6]);
    assert_holds(&rig.at("file"), &noise(1, 20 * MIB));
}

#[test]
fn deleting_files_lets_a_rebuild_onto_a_small_spare_go_on() {
    let rig = on_disks("size=64M", "size=40M", "replace_after = '2s'");
    let name = |index: u64| rig.at(index.to_string());
    (0..760).for_each(|index| fs::write(name(index), noise(index, 256 * KIB)).unwrap());
    rig.wait();
    rig.unplug(&[0]);
    eventually("the spare is full", || reason(&rig, 0).contains("delete files"));
    (1..760).step_by(2).for_each(|index| fs::remove_file(name(index)).unwrap());
    rig.wait();
    assert_eq!(rig.status()["can_lose"], 2);
    rig.umount();
    rig.delete([2, 4]);
    rig.mount();
    (0..760).step_by(2).for_each(|index| assert_holds(&name(index), &noise(index, 256 * KIB)));
}

#[test]
fn a_pool_that_is_wider_than_its_stripes_needs_no_spare() {
    let rig = Rig::in_memory(8, "data = 4\nreplace_after = '2s'");
    fs::write(rig.at("file"), noise(2, 150 * MIB)).unwrap();
    rig.wait();
    rig.unplug(&[3]);
    eventually("the pool is whole", || rig.states() == ["online"; 7]);
    rig.umount();
    rig.delete([0, 7]);
    rig.mount();
    assert_holds(&rig.at("file"), &noise(2, 150 * MIB));
}

#[test]
fn status_shows_what_a_rebuild_has_left() {
    let rig = Rig::in_memory(6, "heal = 'on-read'");
    fs::write(rig.at("file"), noise(3, 200 * MIB)).unwrap();
    rig.umount();
    rig.sh("for d in d0 d1; do rm -r $d/pool/*/shards; done");
    rig.mount();
    rig.wait();
    let status = rig.status();
    let lost: u64 = [0, 1].map(|it| number(&status["backends"][it]["shard_bytes"])).iter().sum();
    assert_eq!(status["rebuild"]["left_bytes"], lost);
    assert!(status["rebuild"]["seconds_left"].is_null());
    rig.sh("head -c 30M mnt/file >/dev/null");
    eventually("it has a rate", || rig.status()["rebuild"]["seconds_left"].is_u64());
    rig.try_sh("udlrcfs status mnt").says("MiB left, at ").says(" to go");
    assert!(number(&rig.status()["rebuild"]["left_bytes"]) < lost);
    assert!(rig.sh("udlrcfs repair --json mnt").json()["rebuild"].is_null());
}
