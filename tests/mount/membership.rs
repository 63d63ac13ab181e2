//! Adding, removing and replacing backends, and changing the layout.

use std::fs;

use crate::support::*;

fn shard_mib(rig: &Rig) -> Vec<u64> {
    items(&rig.status()["backends"]).iter().map(|it| number(&it["shard_bytes"]) >> 20).collect()
}

/// The tree must be whole without these backends.
#[track_caller]
fn assert_survives(rig: &Rig, backends: &[usize]) {
    let tree = survey(&rig.at(""));
    rig.umount();
    rig.delete(backends.iter().copied());
    rig.mount();
    assert_eq!(survey(&rig.at("")), tree);
    rig.assert_heals();
}

#[test]
fn a_new_backend_takes_its_share_and_restripe_widens_the_old_stripes() {
    let rig = Rig::on_disks(&["size=256M"; 6], "# a comment");
    fs::write(rig.at("file"), noise(1, 240 * MIB)).unwrap();
    rig.plug_in(6, "size=256M");
    rig.plug_in(7, "size=128M");
    rig.sh("udlrcfs backend add mnt d6/pool; udlrcfs backend add mnt d7/pool/")
        .says("udlrcfs restripe mnt");
    let loads = shard_mib(&rig);
    assert!(
        loads[..7].iter().all(|load| load.abs_diff(48) <= 4) && loads[7].abs_diff(24) <= 4,
        "{loads:?}"
    );
    rig.sh("cat dirs.toml").says("# a comment").says("d7/pool\"]");
    assert_survives(&rig, &[0, 6]);

    rig.sh("udlrcfs restripe mnt");
    assert!(items(&rig.inspect("file")["stripes"]).iter().all(|stripe| stripe["k"] == 6));
    assert!(shard_mib(&rig).iter().sum::<u64>() <= 240 * 4 / 3 + 2);
    assert_survives(&rig, &[3, 7]);
}

#[test]
fn restripe_raises_the_tolerance_of_old_and_of_degraded_stripes() {
    let rig = Rig::mounted(7, "tolerate = 1");
    plant_mixed_tree(&rig.at(""), 2);
    rig.wait();
    rig.sh("fault.sh take-away d0/pool; head -c 9M /dev/urandom >mnt/narrow; sync mnt; fault.sh bring-back d0/pool");
    rig.umount();
    rig.configure("tolerate = 3");
    assert_eq!(rig.try_sh("udlrcfs status --json --backends dirs.toml").json()["can_lose"], 1);
    let status = rig.sh("udlrcfs restripe --json --backends dirs.toml").json();
    assert_eq!((&status["can_lose"], &status["old_layout_stripes"]), (&3.into(), &0.into()));
    rig.mount();
    assert_survives(&rig, &[0, 2, 5]);
}

#[test]
fn removal_moves_shards_or_encodes_wide_stripes_again_while_files_are_written() {
    for (settings, k) in [("data = 3", 3), ("", 4)] {
        let rig = Rig::mounted(7, settings);
        plant_mixed_tree(&rig.at(""), 3);
        std::thread::scope(|scope| {
            scope.spawn(|| plant_mixed_tree(&rig.at(""), 4));
            rig.sh("udlrcfs backend remove mnt d6/pool");
        });
        assert_eq!(rig.sh("ls -A d6/pool; grep -c d6 dirs.toml || true").out, "0\n");
        rig.assert_heals();
        assert!(
            items(&rig.inspect("cold-3/large")["stripes"]).iter().all(|stripe| stripe["k"] == k)
        );
        assert_survives(&rig, &[1, 4]);
        // It is vacant, and can come back.
        rig.sh("udlrcfs backend add mnt d6/pool");
    }
}

#[test]
fn changes_that_cannot_work_are_refused_before_anything_moves() {
    let rig = Rig::on_disks(&["size=64M"; 6], "");
    fs::write(rig.at("file"), noise(5, 200 * MIB)).unwrap();
    rig.wait();
    rig.sh("mkdir used; touch used/file");
    let before =
        (fs::read(rig.root.join("dirs.toml")).unwrap(), rig.counter("backend_written_bytes"));
    for (command, cause) in [
        ("remove mnt d0/pool", "would not fit"),
        ("remove mnt nowhere", "not a backend"),
        ("add mnt used", "not empty"),
        ("add mnt d0/pool/inner", "nested"),
        ("add mnt mnt/inner", "inside the mount point"),
        ("replace mnt d0/pool d0/pool", "is online"),
        ("replace mnt d0/pool", "2 backends"),
    ] {
        rig.try_sh(&format!("udlrcfs backend {command}")).exits(2).says(cause);
    }
    assert_eq!(
        (fs::read(rig.root.join("dirs.toml")).unwrap(), rig.counter("backend_written_bytes")),
        before
    );
    rig.plug_in(6, "size=16M");
    rig.try_sh("udlrcfs backend replace mnt d0/pool d6/pool").exits(2).says("would not fit");
    assert_eq!((fs::read(rig.root.join("dirs.toml")).unwrap(), rig.states().len()), (before.0, 6));

    let mirror = Rig::mounted(2, "");
    mirror.try_sh("udlrcfs backend remove mnt d0/pool").exits(2).says("at least 2");
}

#[test]
fn two_dead_backends_and_a_live_one_are_replaced() {
    let rig = Rig::on_disks(&["size=256M"; 6], "");
    plant_mixed_tree(&rig.at(""), 6);
    rig.umount();
    rig.sh("umount d0 d1");
    rig.try_sh("udlrcfs backend replace --backends dirs.toml d0/pool d6/pool")
        .exits(0)
        .says("offline");
    rig.mount();
    // The new disk for d1 is mounted somewhere else than the old one was.
    rig.sh(
        "mkdir d1/pool; mount -t tmpfs none d1/pool; udlrcfs backend replace mnt d1/pool d1/pool",
    );
    rig.sh("udlrcfs backend replace mnt d2/pool d7/pool");
    let status = rig.status();
    assert_eq!((&status["health"], &status["old_layout_stripes"]), (&"healthy".into(), &0.into()));
    assert_eq!(items(&status["backends"]).len(), 6);
    assert_survives(&rig, &[3, 4]);
}

#[test]
fn a_removal_that_is_interrupted_or_crashes_resumes() {
    let rig = Rig::mounted(7, "");
    fs::write(rig.at("file"), noise(7, 600 * MIB)).unwrap();
    rig.wait();
    for is_crash in [false, true] {
        let before = shard_mib(&rig)[6];
        rig.interrupt("backend remove mnt d6/pool");
        if is_crash {
            rig.crash();
            rig.mount();
        } else {
            eventually("it has stopped", || {
                !rig.try_sh("udlrcfs backend remove mnt nowhere").err.contains("another command")
            });
            rig.wait();
            assert!(shard_mib(&rig)[6] < before);
        }
        assert_eq!(rig.states(), ["online"; 7]);
    }
    rig.sh("udlrcfs backend remove mnt d6/pool");
    assert_survives(&rig, &[0, 1]);
}

#[test]
fn a_dead_backend_is_removed_although_the_default_tolerance_then_falls() {
    let rig = Rig::on_disks(&["size=256M"; 5], "");
    plant_mixed_tree(&rig.at(""), 8);
    let tree = survey(&rig.at(""));
    rig.umount();
    rig.sh("umount d0 d1; udlrcfs backend remove --backends dirs.toml d0/pool");
    rig.mount();
    assert_eq!((survey(&rig.at("")), rig.states().len()), (tree, 4));
}

#[test]
fn a_removal_that_would_cost_the_quorum_is_refused() {
    for (backends, offline) in [(3, 1), (5, 2), (12, 3)] {
        let rig = Rig::on_disks(&vec!["size=64M"; backends], "");
        rig.umount();
        (1..=offline).for_each(|index| drop(rig.sh(&format!("umount d{index}"))));
        rig.mount();
        rig.try_sh("udlrcfs backend remove mnt d0/pool").exits(2).says("would become read-only");
        rig.sh("echo still >mnt/file; sync mnt/file");
        assert_eq!(rig.states().len(), backends);
    }
}

#[test]
fn a_replacement_that_crashed_before_its_last_step_resumes() {
    let rig = Rig::mounted(3, "");
    rig.sh("udlrcfs backend add mnt d3/pool; cp dirs.toml both");
    rig.sh("udlrcfs backend remove mnt d0/pool; cp dirs.toml done; cp both dirs.toml");
    rig.remount();
    rig.sh("udlrcfs backend replace mnt d0/pool d3/pool; cmp done dirs.toml");
    assert_eq!(rig.states(), ["online"; 3]);
}

#[test]
fn where_backends_have_domains_a_new_one_must_be_listed_first() {
    let entry = |index| format!("[[backends]]\npath = 'd{index}/pool'\ndomain = '{}'\n", index % 3);
    let rig = Rig::new(0, "");
    let list =
        |count| fs::write(rig.root.join("dirs.toml"), (0..count).map(entry).collect::<String>());
    list(6).unwrap();
    rig.mount();
    plant_mixed_tree(&rig.at(""), 9);
    rig.try_sh("udlrcfs backend replace mnt d0/pool d6/pool").exits(2).says("with its `domain`");
    list(7).unwrap();
    rig.sh("udlrcfs backend replace mnt d0/pool d6/pool");
    assert_eq!(rig.status()["can_lose_domains"], 1);
    assert_survives(&rig, &[3, 6]);
}
