//! Heat on a mount. The policy's timing is tested with an injected clock, beside its code.

use std::fs;
use std::time::Duration;

use crate::support::*;

fn heat(rig: &Rig, name: &str) -> f64 {
    xattr(&rig.at(name), "user.udlrcfs.heat").unwrap().parse().unwrap()
}

fn open_often(rig: &Rig, name: &str, times: usize) {
    (0..times).for_each(|_| drop(fs::File::open(rig.at(name)).unwrap()));
}

#[test]
fn the_one_file_in_use_turns_hot_and_cools_again() {
    let rig = Rig::mounted(6, "[heat]\nhalf_life = \"2s\"");
    let names: Vec<_> = (0..30).map(|index| index.to_string()).collect();
    names.iter().for_each(|name| fs::write(rig.at(name), noise(1, MIB)).unwrap());
    rig.wait();
    names.iter().for_each(|name| assert_holds(&rig.at(name), &noise(1, MIB)));
    let (cold_bytes, stamps) =
        (rig.disk_bytes(), || rig.sh("stat --cached=never -c '%i %y %z' mnt/7").out);
    let before = stamps();
    let groups_are = |class: &str| {
        let inspection = rig.inspect("7");
        let holds_it = |group: &&serde_json::Value| {
            items(&group["shards"]).iter().any(|it| !items(&it["ranges"]).is_empty())
        };
        inspection["class"] == class
            && groups(&inspection).into_iter().filter(holds_it).all(|it| it["class"] == class)
    };
    eventually("it turns hot", || {
        for _ in 0..10 {
            fs::read(rig.at("7")).unwrap();
            std::thread::sleep(Duration::from_millis(50));
        }
        groups_are("hot")
    });
    assert_eq!(
        names.iter().filter(|name| class_of(&rig.at(name)) != "cold").collect::<Vec<_>>(),
        ["7"]
    );
    assert_eq!(
        (&rig.inspect("7")["source"], &rig.status()["hottest"][0]["path"]),
        (&"heat".into(), &"/7".into())
    );

    eventually("it cools", || groups_are("cold"));
    rig.wait();
    assert!(rig.disk_bytes().abs_diff(cold_bytes) < cold_bytes / 100);
    assert_eq!(stamps(), before);
}

#[test]
fn one_pass_is_one_use_and_writing_is_none() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("large"), noise(2, 100 * MIB)).unwrap();
    rig.sh("udlrcfs scrub mnt");
    assert_eq!(heat(&rig, "large"), 0.0);
    read_uncached(&rig.at("large")).unwrap();
    assert_eq!(heat(&rig, "large"), 1.0);
}

#[test]
fn heat_survives_a_remount_and_neither_reading_nor_idling_writes() {
    let rig = Rig::mounted(6, "");
    rig.sh("head -c 2M /dev/urandom | tee mnt/busy mnt/tagged >mnt/rare; udlrcfs class mnt/tagged cold");
    [("busy", 40), ("tagged", 40), ("rare", 3)]
        .into_iter()
        .for_each(|(name, times)| open_often(&rig, name, times));
    rig.wait();
    let backends = || (0..6).map(|index| survey(&rig.backend(index))).collect::<Vec<_>>();
    let before = backends();
    // Longer than the commit timer and than the pause between looks at heat.
    for _ in 0..14 {
        read_uncached(&rig.at("busy")).unwrap();
        std::thread::sleep(Duration::from_millis(500));
    }
    assert_eq!(backends(), before);
    // More, if the kernel has dropped pages that it read ahead and asked for them again.
    let busy = heat(&rig, "busy").round();
    assert!((54.0..60.0).contains(&busy), "{busy}");
    rig.remount();
    assert_eq!((heat(&rig, "busy").round(), heat(&rig, "rare").round()), (busy, 3.0));
    assert_eq!(
        ["busy", "tagged", "rare"].map(|name| class_of(&rig.at(name))),
        ["hot", "cold", "cold"]
    );
}

#[test]
fn the_budget_goes_to_the_hottest_per_byte() {
    // 2% of 768 MiB pays for 30 MiB of hot data, at half a byte of parity for each.
    let rig = Rig::on_disks(&["size=128M"; 6], "[heat]\nbudget = \"2%\"");
    for (name, size) in [("small", 8 * MIB), ("medium", 16 * MIB), ("large", 80 * MIB)] {
        fs::write(rig.at(name), noise(3, size)).unwrap();
        rig.wait();
    }
    let cold_bytes = rig.disk_bytes();
    [("small", 50), ("medium", 50), ("large", 100)]
        .into_iter()
        .for_each(|(name, times)| open_often(&rig, name, times));
    rig.wait();
    assert_eq!(
        ["small", "medium", "large"].map(|name| class_of(&rig.at(name))),
        ["hot", "hot", "cold"]
    );
    let spent = rig.disk_bytes() - cold_bytes;
    assert!((12 * MIB..768 * MIB / 50).contains(&(spent as usize)), "{spent}");
    rig.sh("udlrcfs inspect mnt/large").says("it has earned hot, once the budget");
}

#[test]
fn promotion_yields_to_a_pool_that_is_short_of_space() {
    let rig = Rig::on_disks(&["size=64M"; 6], "");
    fs::write(rig.at("busy"), noise(4, 20 * MIB)).unwrap();
    open_often(&rig, "busy", 50);
    rig.wait();
    assert_eq!(class_of(&rig.at("busy")), "hot");
    rig.try_sh("cat /dev/zero >mnt/filler").exits(1);
    rig.wait();
    assert_ne!(class_of(&rig.at("busy")), "hot");
}

#[test]
fn the_budget_of_a_deleted_file_goes_to_the_next_with_no_command() {
    let rig = Rig::on_disks(&["size=128M"; 6], "[heat]\nbudget = \"2%\"");
    ["old", "new"].iter().for_each(|name| fs::write(rig.at(name), noise(5, 24 * MIB)).unwrap());
    open_often(&rig, "old", 50);
    rig.wait();
    assert_eq!(class_of(&rig.at("old")), "hot");
    fs::remove_file(rig.at("old")).unwrap();
    eventually("it is gone", || rig.status()["inodes"] == 2);
    open_often(&rig, "new", 50);
    eventually("the other is hot", || class_of(&rig.at("new")) == "hot");
}
