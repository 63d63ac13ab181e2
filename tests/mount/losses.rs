//! Backends that are deleted, taken away or rotten.

use std::fs::{self, File};
use std::io::Write;

use crate::support::*;

fn pairs() -> impl Iterator<Item = [usize; 2]> {
    (0..6).flat_map(|first| (first + 1..6).map(move |second| [first, second]))
}

#[test]
fn all_15_pairs_deleted_while_mounted() {
    let rig = Rig::mounted(6, "");
    plant_mixed_tree(&rig.at(""), 1);
    let tree = survey(&rig.at(""));
    rig.wait();
    for pair in pairs() {
        let repairs = || rig.counter("local_repairs") + rig.counter("global_repairs");
        let before = repairs();
        rig.delete(pair);
        assert_eq!(survey(&rig.at("")), tree, "without {pair:?}");
        assert!(repairs() > before);
        rig.assert_heals();
    }
    rig.remount();
    assert_eq!(survey(&rig.at("")), tree);
    assert_eq!(rig.counter("local_repairs") + rig.counter("global_repairs"), 0);
}

#[test]
fn all_15_pairs_deleted_while_unmounted() {
    let rig = Rig::mounted(6, "");
    plant_mixed_tree(&rig.at(""), 2);
    let tree = survey(&rig.at(""));
    for pair in pairs() {
        rig.umount();
        rig.delete(pair);
        rig.mount();
        assert_eq!(survey(&rig.at("")), tree, "without {pair:?}");
        rig.assert_heals();
    }
}

#[test]
fn an_unmount_saves_the_commits_that_all_backends_have_just_lost() {
    let rig = Rig::mounted(3, "");
    rig.sh("mkdir mnt/kept; sync mnt/kept; rm d*/pool/*/meta/journal-*");
    rig.remount();
    assert!(rig.at("kept").is_dir());
}

#[test]
fn an_unmount_without_a_quorum_gives_up_on_backends_that_keep_changing() {
    let rig = Rig::mounted(2, "");
    let churn = "while sleep 0.1; do for d in d0 d1; do ln -sf $(date +%N) $d/pool/new; mv -T $d/pool/new $d/pool/00; done; done";
    fs::write(rig.root.join("churn"), churn).unwrap();
    rig.sh("mkdir mnt/kept; sync mnt/kept");
    let _churning = rig.start("sh", "churn");
    rig.sh("rm d*/pool/*/meta/journal-*");
    rig.umount();
    assert!(rig.log().contains("closing without a quorum"));
}

#[test]
fn three_rounds_replace_every_backend() {
    let rig = Rig::mounted(6, "");
    let mut tree = Default::default();
    for round in 0..3 {
        rig.delete([2 * round, 2 * round + 1]);
        // Written while two are gone, and it must survive the next two.
        plant_mixed_tree(&rig.at(""), round as u64);
        tree = survey(&rig.at(""));
        rig.assert_heals();
    }
    rig.umount();
    rig.delete([0, 3]);
    rig.mount();
    assert_eq!(survey(&rig.at("")), tree);
}

#[test]
fn directories_refill_with_no_command_and_no_read() {
    let rig = Rig::mounted(6, "");
    plant_mixed_tree(&rig.at(""), 3);
    rig.wait();
    let objects: Vec<_> =
        shards(&rig.inspect("hot-3/large")).iter().map(|it| rig.object(it)).collect();
    rig.sh("rm -rf d1/pool; find d4/pool -mindepth 1 -delete");
    eventually("the shards are back", || objects.iter().all(|object| object.exists()));
    eventually("the pool is healthy", || rig.status()["health"] == "healthy");
}

#[test]
fn hot_data_is_refilled_first() {
    let rig = Rig::mounted(6, "");
    for name in ["cold", "hot", "later"] {
        fs::write(rig.at(name), noise(4, 32 * MIB)).unwrap();
        rig.wait();
    }
    tag(&rig.at("hot"), "hot");
    rig.wait();
    rig.delete([2]);
    rig.assert_heals();
    let written = |name| -> Vec<_> {
        let inspection = rig.inspect(name);
        let own = shards(&inspection).into_iter().filter(|it| rig.index_of(&it["backend"]) == 2);
        own.map(|it| rig.object(it).metadata().unwrap().modified().unwrap()).collect()
    };
    assert!(
        written("hot").iter().max() <= [written("cold"), written("later")].concat().iter().min()
    );
}

/// Deletes all backends but `keep` others of the group of the file's first shard, and reads it.
fn read_from_group_alone(class: &str, keep: usize, is_remounted: bool) -> std::io::Result<()> {
    let rig = Rig::mounted(12, "heal = \"off\"");
    let bytes = noise(5, 20 * MIB);
    fs::write(rig.at("file"), &bytes).unwrap();
    tag(&rig.at("file"), class);
    rig.wait();
    let inspection = rig.inspect("file");
    let (shard, others) = items(&groups(&inspection)[0]["shards"]).split_first().unwrap();
    let kept: Vec<_> =
        others.iter().rev().take(keep).map(|it| rig.index_of(&it["backend"])).collect();
    assert_eq!(kept.len(), keep);
    if is_remounted {
        rig.umount();
    }
    rig.delete((0..12).filter(|index| !kept.contains(index)));
    if is_remounted {
        rig.mount();
    }
    let range = range_in(shard);
    let read = read_range(&rig.at("file"), range.start as u64, range.len());
    assert_eq!(rig.counter("global_repairs"), 0);
    assert_eq!(rig.status()["health"], "data-unreadable");
    rig.umount();
    assert_eq!((0..12).filter(|&index| rig.backend(index).exists()).count(), keep);
    read.map(|read| assert!(read == bytes[range]))
}

#[test]
fn of_twelve_backends_a_hot_shard_needs_two_and_a_cold_one_five() {
    for is_remounted in [false, true] {
        read_from_group_alone("hot", 2, is_remounted).unwrap();
        assert_eq!(errno(read_from_group_alone("hot", 1, is_remounted)), libc::EIO);
        read_from_group_alone("cold", 5, is_remounted).unwrap();
        assert_eq!(errno(read_from_group_alone("cold", 4, is_remounted)), libc::EIO);
    }
}

#[test]
fn a_repair_reads_one_block_from_each_of_r_backends() {
    for (class, r) in [("hot", 2), ("warm", 3), ("cold", 5)] {
        let rig = Rig::mounted(12, "heal = \"off\"");
        let bytes = noise(6, 20 * MIB);
        tag(&rig.at(""), class);
        fs::write(rig.at("file"), &bytes).unwrap();
        rig.wait();
        rig.delete([rig.index_of(&shards(&rig.inspect("file"))[0]["backend"])]);
        let before = rig.counter("backend_read_bytes");
        assert!(read_range(&rig.at("file"), 8192, 4096).unwrap() == bytes[8192..][..4096]);
        assert_eq!(rig.counter("backend_read_bytes") - before, r * 4104);
        assert_eq!((rig.counter("local_repairs"), rig.counter("global_repairs")), (1, 0));
    }
}

#[test]
fn past_the_tolerance_only_the_lost_ranges_fail_and_all_comes_back() {
    let rig = Rig::mounted(6, "");
    let bytes = noise(7, 40 * MIB);
    fs::write(rig.at("file"), &bytes).unwrap();
    rig.wait();
    let inspection = rig.inspect("file");
    rig.sh("fault.sh take-away d0/pool d1/pool d2/pool");
    let left = || (3..6).map(|index| survey(&rig.backend(index))).collect::<Vec<_>>();
    let check_ranges = || {
        for shard in shards(&inspection).into_iter().filter(|it| it["role"] == "data") {
            let range = range_in(shard);
            let inner = range.start.next_multiple_of(4096)..range.end / 4096 * 4096;
            match read_range(&rig.at("file"), inner.start as u64, inner.len()) {
                Ok(read) => assert!(rig.index_of(&shard["backend"]) >= 3 && read == bytes[inner]),
                failed => {
                    assert!(rig.index_of(&shard["backend"]) < 3 && errno(failed) == libc::EIO)
                }
            }
        }
        let status = rig.status();
        assert_eq!(
            (&status["health"], &status["unreadable"][0]["path"]),
            (&"data-unreadable".into(), &"/file".into())
        );
        assert_eq!(errno(fs::remove_file(rig.at("file"))), libc::EROFS);
        rig.wait();
        assert!(!rig.backend(0).exists());
    };
    let before = left();
    check_ranges();
    rig.remount();
    assert!(rig.log().contains("its tree may be old"));
    check_ranges();
    assert_eq!(left(), before);

    rig.sh("fault.sh bring-back d0/pool d1/pool d2/pool");
    assert_holds(&rig.at("file"), &bytes);
    rig.assert_heals();
    fs::write(rig.at("new"), "writable again").unwrap();
    rig.remount();
    assert_holds(&rig.at("new"), b"writable again");
}

#[test]
fn a_sync_into_deleted_directories_is_not_acknowledged() {
    let rig = Rig::mounted(6, "");
    let mut file = File::create(rig.at("log")).unwrap();
    file.write_all(b"first").unwrap();
    file.sync_all().unwrap();
    file.write_all(b", second").unwrap();
    rig.sh("fault.sh take-away d0/pool d1/pool d2/pool d3/pool");
    assert_eq!(errno(file.sync_all()), libc::EIO);
    drop(file);
    rig.try_sh("udlrcfs umount mnt").exits(1).says("cannot be saved");

    // What was accepted is still in memory, and is saved once there is somewhere to put it.
    rig.sh("fault.sh bring-back d0/pool d1/pool d2/pool d3/pool");
    rig.assert_heals();
    rig.crash();
    rig.mount();
    assert_holds(&rig.at("log"), b"first, second");
}

#[test]
fn writes_that_race_a_deletion_have_their_copies_elsewhere() {
    let rig = Rig::mounted(6, "heal = \"off\"");
    let chunk = |index| noise(index, if index % 8 == 0 { 3 * MIB } else { 5 * KIB });
    std::thread::scope(|scope| {
        for index in 0..64 {
            if index == 20 {
                scope.spawn(|| rig.delete([1, 4]));
            }
            let mut file = File::create(rig.at(index.to_string())).unwrap();
            file.write_all(&chunk(index)).unwrap();
            file.sync_all().unwrap();
        }
    });
    fs::write(rig.at("after"), chunk(64)).unwrap();
    rig.sh("sync mnt/after");
    rig.crash();
    rig.mount();
    (0..64).for_each(|index| assert_holds(&rig.at(index.to_string()), &chunk(index)));
    // Stripes written since the loss have the full tolerance on the four that are left.
    rig.umount();
    rig.delete([0, 2]);
    rig.mount();
    assert_holds(&rig.at("after"), &chunk(64));
}

#[test]
fn a_slow_rm_rf_ends_before_the_directory_is_recreated() {
    let rig = Rig::in_memory(6, "");
    fs::write(rig.at("file"), noise(8, 100 * MIB)).unwrap();
    rig.wait();
    let doomed: Vec<_> =
        walkdir::WalkDir::new(rig.backend(3)).contents_first(true).into_iter().flatten().collect();
    let first =
        doomed.iter().position(|it| it.path().to_str().unwrap().contains("/shards/")).unwrap();
    fs::remove_file(doomed[first].path()).unwrap();
    eventually("one deletion is noticed", || rig.states()[3] == "missing");
    for (index, entry) in doomed.iter().enumerate().filter(|(index, _)| *index != first) {
        fs::write(rig.at(format!("busy-{index}")), noise(9, MIB)).unwrap();
        rig.sh("sync mnt");
        let remove = if entry.file_type().is_dir() { fs::remove_dir } else { fs::remove_file };
        remove(entry.path()).unwrap();
    }
    rig.assert_heals();
}

#[test]
fn rot_is_read_around_and_mended() {
    let rig = Rig::in_memory(6, "");
    let bytes = noise(10, 20 * MIB);
    fs::write(rig.at("file"), &bytes).unwrap();
    rig.wait();
    let inspection = rig.inspect("file");
    let objects: Vec<_> = shards(&inspection)[..6].iter().map(|it| rig.object(it)).collect();
    let originals: Vec<_> = objects.iter().map(|object| fs::read(object).unwrap()).collect();
    // A different block of every shard, a shard cut short, and one in another's place.
    (0..).zip(&objects[..4]).for_each(|(block, object)| rot_block(object, block));
    File::options().write(true).open(&objects[1]).unwrap().set_len(MIB as u64).unwrap();
    let later = &shards(&inspection)[6..];
    fs::copy(rig.object(later[0]), rig.object(later[1])).unwrap();

    assert_holds(&rig.at("file"), &bytes);
    assert!(rig.counter("checksum_errors") >= 4);
    rig.assert_heals();
    assert!(objects.iter().map(|object| fs::read(object).unwrap()).eq(originals));
}

#[test]
fn a_lost_backend_and_rot_in_two_more_shards_of_one_row_still_read() {
    let rig = Rig::mounted(6, "heal = \"off\"");
    let bytes = noise(11, 20 * MIB);
    fs::write(rig.at("file"), &bytes).unwrap();
    rig.wait();
    let inspection = rig.inspect("file");
    let shards = shards(&inspection);
    rot_block(&rig.object(shards[1]), 0);
    rot_block(&rig.object(shards[2]), 3);
    rig.delete([rig.index_of(&shards[0]["backend"])]);
    assert_holds(&rig.at("file"), &bytes);
}

#[test]
fn rot_past_the_code_costs_its_blocks_and_no_others() {
    let rig = Rig::mounted(6, "");
    let bytes = noise(12, 20 * MIB);
    fs::write(rig.at("file"), &bytes).unwrap();
    rig.wait();
    // The second row of three shards.
    for shard in &shards(&rig.inspect("file"))[..3] {
        (5..10).for_each(|block| rot_block(&rig.object(shard), block));
    }
    assert_eq!(errno(read_range(&rig.at("file"), 7 * 4096, 4096)), libc::EIO);
    assert!(read_range(&rig.at("file"), 0, 5 * 4096).unwrap() == bytes[..5 * 4096]);
    assert!(read_range(&rig.at("file"), 10 * 4096, MIB).unwrap() == bytes[10 * 4096..][..MIB]);
    rig.wait();
    assert_eq!(rig.status()["unreadable"][0]["ranges"][0], serde_json::json!([5 * 4096, 5 * 4096]));
    fs::remove_file(rig.at("file")).unwrap();
    rig.assert_heals();
}

#[test]
fn heal_on_read_writes_back_only_what_was_read() {
    let rig = Rig::mounted(6, "heal = \"on-read\"");
    for name in ["read", "unread"] {
        fs::write(rig.at(name), noise(13, 4 * MIB)).unwrap();
        rig.wait();
    }
    rig.delete([rig.index_of(&shards(&rig.inspect("read"))[0]["backend"])]);
    assert_holds(&rig.at("read"), &noise(13, 4 * MIB));
    rig.wait();
    let is_whole = |name| shards(&rig.inspect(name)).iter().all(|it| rig.object(it).exists());
    assert_eq!((is_whole("read"), is_whole("unread")), (true, false));
    assert_eq!(rig.status()["health"], "degraded");
}

#[test]
fn mirrors_and_other_sizes_survive_their_tolerance() {
    for (backends, tolerate) in [(2, 1), (3, 1), (4, 1), (5, 2), (8, 2), (20, 3)] {
        let rig = Rig::mounted(backends, "");
        plant_mixed_tree(&rig.at(""), 14);
        rig.wait();
        rig.delete(0..tolerate);
        fs::write(rig.at("while degraded"), noise(15, 2 * MIB)).unwrap();
        rig.sh("sync mnt");
        let tree = survey(&rig.at(""));
        rig.assert_heals();
        rig.umount();
        rig.delete(backends - tolerate..backends);
        rig.mount();
        assert_eq!(survey(&rig.at("")), tree, "{backends} backends");
    }
}

#[test]
fn metadata_copies_are_merged_and_a_gap_is_an_error() {
    let rig = Rig::mounted(6, "");
    for index in 0..30 {
        fs::write(rig.at(index.to_string()), noise(index, 2 * KIB)).unwrap();
        File::open(rig.at("")).unwrap().sync_all().unwrap();
    }
    let tree = survey(&rig.at(""));
    rig.crash();
    let journals: Vec<_> =
        rig.sh("ls d*/pool/*/meta/journal-*").out.lines().map(|it| rig.root.join(it)).collect();
    let length =
        fs::read(&journals[0]).unwrap().iter().rposition(|byte| *byte != 0).unwrap() as u64;
    // The same place in every copy is past mending, and must not pass for the end.
    journals.iter().for_each(|journal| flip_byte(journal, length / 2));
    rig.try_sh("udlrcfs mount mnt --backends dirs.toml").exits(1).says("metadata is damaged");
    journals.iter().for_each(|journal| flip_byte(journal, length / 2));

    for (index, journal) in journals.iter().enumerate() {
        flip_byte(journal, length * index as u64 / 6 + 30);
        flip_byte(&rig.backend(index).join("label"), 40);
    }
    rig.mount();
    assert_eq!(survey(&rig.at("")), tree);
}

#[test]
fn unmounting_without_a_quorum_reports_no_loss_if_files_were_only_read() {
    let rig = Rig::on_disks(&["size=128M"; 6], "");
    fs::write(rig.at("file"), b"kept").unwrap();
    rig.wait();
    (0..20).for_each(|_| assert_holds(&rig.at("file"), b"kept"));
    rig.sh("umount -l d0 d1 d2 d3");
    rig.umount();
}
