//! Freeing space, compaction, and disks that fill up.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::support::*;

/// Writes until the pool is full, and returns the bytes that it took.
fn fill(rig: &Rig, name: &str) -> usize {
    let (mut file, chunk) = (File::create(rig.at(name)).unwrap(), noise(1, MIB));
    assert_eq!(errno((0..).try_for_each(|_| file.write_all(&chunk))), libc::ENOSPC);
    file.sync_all().unwrap();
    file.metadata().unwrap().len() as usize
}

fn assert_filled(rig: &Rig, name: &str, length: usize) {
    let (bytes, chunk) = (read_uncached(&rig.at(name)).unwrap(), noise(1, MIB));
    assert!(bytes.len() == length && bytes.chunks(MIB).all(|own| chunk.starts_with(own)));
}

#[test]
fn most_of_the_disks_is_usable_and_df_says_how_much() {
    for (disks, nominal_mib, share) in [
        (["size=128M"; 6], 4 * 128, 0.75),
        (["size=1G"; 6], 4 * 1024, 0.85),
        // Stripes narrow as the small disks fill: 4 data shards to 128 MiB, then 2 to 256, then 1.
        (
            ["size=128M", "size=128M", "size=256M", "size=384M", "size=384M", "size=384M"],
            7 * 128,
            0.75,
        ),
    ] {
        let rig = Rig::on_disks(&disks, "");
        let promised = rig.free_bytes();
        let taken = fill(&rig, "file");
        println!("{disks:?}: {:.3} of nominal", taken as f64 / (nominal_mib * MIB) as f64);
        assert!(taken as f64 >= share * (nominal_mib * MIB) as f64, "{disks:?}: {taken}");
        assert!(
            taken.abs_diff(promised) < promised / 25 && rig.free_bytes() < 2 * MIB,
            "{taken} of {promised}"
        );
        rig.umount();
        rig.delete([3, 4]);
        rig.mount();
        assert_filled(&rig, "file", taken);
        rig.assert_heals();
    }
}

#[test]
fn the_next_open_shows_nothing_of_a_write_that_was_refused() {
    let (rig, bytes) = (Rig::on_disks(&["size=32M"; 3], ""), noise(2, 3 * MIB));
    fs::write(rig.at("file"), &bytes).unwrap();
    rig.wait();
    // The daemon may write between a look at the free space and an allocation of all of it.
    rig.sh("for d in d?; do ! cat /dev/zero >$d/hog; done");
    eventually("the pool is full", || rig.free_bytes() == 0);
    let file = File::options().write(true).open(rig.at("file")).unwrap();
    assert!(fs::read(rig.at("file")).unwrap() == bytes);
    assert_eq!(errno(file.write_at(&[1; 500_000], 362_889)), libc::ENOSPC);
    assert!(fs::read(rig.at("file")).unwrap() == bytes);
}

#[test]
fn a_full_pool_still_mounts_deletes_and_compacts() {
    let rig = Rig::on_disks(&["size=64M"; 6], "");
    let count = (0..)
        .take_while(|&index| fs::write(rig.at(index.to_string()), noise(index, 100 * KIB)).is_ok())
        .count();
    rig.remount();
    (0..count).step_by(2).for_each(|index| fs::remove_file(rig.at(index.to_string())).unwrap());
    let taken = fill(&rig, "file");
    assert!(taken > count * 100 * KIB * 4 / 10, "{taken} after {count} files");
    rig.remount();
    (1..count).step_by(2).for_each(|index| {
        assert_holds(&rig.at(index.to_string()), &noise(index as u64, 100 * KIB))
    });
    assert_filled(&rig, "file", taken);
}

#[test]
fn backends_that_share_a_disk_keep_their_reserves() {
    let rig = Rig::new(6, "");
    rig.plug_in(0, "size=192M");
    rig.sh("for d in d1 d2 d3 d4 d5; do mkdir $d d0/$d; mount --bind d0/$d $d; done");
    rig.mount();
    let taken = fill(&rig, "file");
    let disk = rustix::fs::statvfs(rig.backend(0)).unwrap();
    // Each keeps back four journals of 1/64 of its share.
    assert!(disk.f_bavail >= disk.f_blocks / 16 && taken > 96 * MIB, "{taken}");
    rig.remount();
    assert_filled(&rig, "file", taken);
}

#[test]
fn a_pool_that_is_full_of_names_or_out_of_inodes_says_so_and_recovers() {
    let rig = Rig::on_disks(&["size=8M"; 6], "");
    let name = |index: usize| rig.at(format!("{index:0200}"));
    let refused = (0..)
        .find_map(|index| File::create(name(index)).err().map(|error| (index, error)))
        .unwrap();
    assert_eq!(refused.1.raw_os_error(), Some(libc::ENOSPC));
    rig.remount();
    (0..refused.0).for_each(|index| fs::remove_file(name(index)).unwrap());
    rig.assert_heals();
    fs::write(rig.at("again"), noise(2, MIB)).unwrap();

    let rig = Rig::on_disks(&["size=256M,nr_inodes=80"; 6], "");
    let taken = fill(&rig, "file");
    rig.remount();
    assert_filled(&rig, "file", taken);
    fs::remove_file(rig.at("file")).unwrap();
    rig.assert_heals();
    assert!(fill(&rig, "file") > 100 * MIB);

    // Each sync makes a stripe, and so takes inodes far faster than bytes.
    fs::remove_file(rig.at("file")).unwrap();
    let (mut file, chunk) = (File::create(rig.at("synced")).unwrap(), noise(3, 600 * KIB));
    let refusal = (0..).try_for_each(|_| file.write_all(&chunk).and_then(|()| file.sync_all()));
    assert_eq!(errno(refusal), libc::ENOSPC);
    assert!((0..6).all(|it| rustix::fs::statvfs(rig.backend(it)).unwrap().f_ffree >= 8));
}

#[test]
fn deleting_frees_space_with_no_further_command() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("large"), noise(3, 100 * MIB)).unwrap();
    rig.wait();
    fs::remove_file(rig.at("large")).unwrap();
    eventually("the space is free", || rig.disk_bytes() < MIB as u64);
}

#[test]
fn deleting_every_second_small_file_leaves_little_waste() {
    let rig = Rig::mounted(6, "");
    (0..4000)
        .for_each(|index| fs::write(rig.at(index.to_string()), noise(index, 8 * KIB)).unwrap());
    rig.wait();
    (0..4000).step_by(2).for_each(|index| fs::remove_file(rig.at(index.to_string())).unwrap());
    rig.wait();
    assert!((rig.disk_bytes() as f64) < 1.3 * 1.5 * (2000 * 8 * KIB) as f64);
    rig.remount();
    (1..4000)
        .step_by(2)
        .for_each(|index| assert_holds(&rig.at(index.to_string()), &noise(index, 8 * KIB)));
}

/// What random overwrites of a file of 128 MiB have cost, on six disks of this size.
struct Overwritten {
    rig: Rig,
    /// Of what the file needs.
    peak_space: f64,
    written_per_byte: f64,
}

fn overwritten(disk_mib: usize) -> Overwritten {
    let rig = Rig::on_disks(&[&*format!("size={disk_mib}M"); 6], "write_buffer = '32 MiB'");
    let (mut model, mut random) = (noise(4, 128 * MIB), fastrand::Rng::with_seed(5));
    fs::write(rig.at("file"), &model).unwrap();
    rig.wait();
    let before = rig.counter("backend_written_bytes");
    let (file, mut peak) = (File::options().write(true).open(rig.at("file")).unwrap(), 0);
    for count in 0..2 * model.len() / 4096 {
        let offset = random.usize(0..model.len() / 4096) * 4096;
        random.fill(&mut model[offset..][..4096]);
        file.write_all_at(&model[offset..][..4096], offset as u64).unwrap();
        if count % 512 == 0 {
            peak = rig.disk_bytes().max(peak);
        }
    }
    drop(file);
    rig.wait();
    let written = rig.counter("backend_written_bytes") - before;
    let peak_space = peak as f64 / (1.5 * model.len() as f64);
    let written_per_byte = written as f64 / (2 * model.len()) as f64;
    println!(
        "{disk_mib} MiB: peak {peak_space:.2} of nominal, {written_per_byte:.2} for each byte"
    );
    rig.remount();
    assert_holds(&rig.at("file"), &model);
    Overwritten { rig, peak_space, written_per_byte }
}

#[test]
fn random_overwrites_in_a_nearly_full_pool_take_little_more_than_the_file() {
    assert!(overwritten(46).peak_space < 1.3);
}

#[test]
fn random_overwrites_in_a_pool_with_room_write_little_and_df_counts_dead_bytes_as_free() {
    assert!(overwritten(1024).written_per_byte <= 4.0);
    // Just under half full.
    let Overwritten { rig, written_per_byte, .. } = overwritten(76);
    assert!(written_per_byte <= 4.0);
    let status = rig.status();
    let [used, free] = ["used_bytes", "free_bytes"].map(|it| number(&status[it]) as usize);
    assert!(rig.disk_bytes() as usize > 150 * MIB * 3 / 2, "no bytes are dead");
    assert!((128 * MIB..=138 * MIB).contains(&used), "{used}");
    let taken = fill(&rig, "more");
    assert!(taken.abs_diff(free) < free / 12, "{taken} of {free}");
    assert_filled(&rig, "more", taken);
}

/// Writes so many files of 100 KiB, and deletes those that are not `kept`.
fn thin_out(rig: &Rig, files: usize, kept: fn(usize) -> bool) {
    (0..files)
        .for_each(|it| fs::write(rig.at(it.to_string()), noise(it as u64, 100 * KIB)).unwrap());
    rig.wait();
    (0..files)
        .filter(|it| !kept(*it))
        .for_each(|it| fs::remove_file(rig.at(it.to_string())).unwrap());
    rig.wait();
}

fn thinned_out(files: usize, kept: fn(usize) -> bool) -> Rig {
    let rig = Rig::on_disks(&["size=64M"; 6], "");
    thin_out(&rig, files, kept);
    rig
}

#[test]
fn dead_bytes_make_way_for_hotter_files_and_for_other_programs() {
    let rig = thinned_out(1900, |index| index % 5 != 0);
    rig.sh("udlrcfs class mnt hot");
    rig.wait();
    // So near the end, a disk can be full for a moment, and leave a copy narrow.
    assert_eq!(rig.status()["background"]["to_regroup"], 0);
    assert!(fill(&rig, "more") > 5 * MIB);

    // They leave three quarters of the reserve, or on one disk a third.
    for last in [3_300_000, 1_500_000] {
        let rig = thinned_out(1500, |index| index % 3 != 0);
        rig.umount();
        for (disk, left) in [3_300_000, 3_300_000, 3_300_000, last].iter().enumerate() {
            let free = format!("$(df -B1 --output=avail d{disk} | tail -1)");
            rig.sh(&format!("fallocate -l $(({free} - {left})) d{disk}/other"));
        }
        rig.mount();
        rig.wait();
        assert!(fill(&rig, "more") > 25 * MIB, "{last}");
    }
}

#[test]
fn df_counts_on_no_compaction_whose_copies_would_be_larger() {
    let changes: [fn(&Rig); 2] = [
        |rig| drop(rig.sh("umount -l d0 d1")),
        |rig| {
            rig.sh("echo 'tolerate = 3' >>dirs.toml");
            rig.remount();
        },
    ];
    for change in changes {
        let rig = thinned_out(1500, |index| index % 3 != 0);
        change(&rig);
        let free = number(&rig.status()["free_bytes"]) as usize;
        assert!(fill(&rig, "more") > free / 10 * 9);
    }
}

#[test]
fn df_counts_on_no_room_from_the_lost_shards_of_a_pool_that_is_wider_than_its_stripes() {
    let rig = Rig::on_disks(&["size=64M"; 8], "data = 3");
    thin_out(&rig, 2000, |index| index % 5 != 0);
    rig.sh("umount -l d0 d1");
    rig.wait();
    let free = number(&rig.status()["free_bytes"]) as usize;
    assert!(fill(&rig, "more") > free / 10 * 9);
    rig.sh("rm mnt/more");
    rig.wait();
    rig.sh("mkdir mnt/folder");
}

#[test]
fn many_stripes_that_a_copy_would_not_shrink_hide_none_that_it_would() {
    // The small disk makes for short stripes.
    let rig = Rig::on_disks(&[&["size=64M"; 8][..], &["size=8M"]].concat(), "data = 3");
    let write = |index: &u64| fs::write(rig.at(index.to_string()), noise(*index, 24 * KIB)).is_ok();
    let count = (0..).take_while(write).count();
    rig.wait();
    rig.sh("umount -l d0");
    (0..count).step_by(7).for_each(|index| fs::remove_file(rig.at(index.to_string())).unwrap());
    rig.wait();
    // Three stripes in eight are on the other disks alone.
    let taken = fill(&rig, "more");
    assert!(taken > count / 7 * 24 * KIB / 3, "{taken} of {count} files");
}

#[test]
fn overwrites_go_on_while_backends_are_gone() {
    let rig = Rig::on_disks(&["size=60M"; 6], "");
    rig.sh("umount -l d0 d1");
    rig.wait();
    let (mut model, mut random) = (noise(4, 85 * MIB), fastrand::Rng::with_seed(5));
    fs::write(rig.at("file"), &model).unwrap();
    let (file, block) = (File::options().write(true).open(rig.at("file")).unwrap(), 64 * KIB);
    for _ in 0..20 {
        for _ in 0..64 {
            let offset = random.usize(0..model.len() / block) * block;
            random.fill(&mut model[offset..][..block]);
            file.write_all_at(&model[offset..][..block], offset as u64).unwrap();
        }
        file.sync_all().unwrap();
    }
    drop(file);
    rig.remount();
    assert_holds(&rig.at("file"), &model);
}

#[test]
fn a_replacement_needs_no_room_for_dead_bytes() {
    let rig = thinned_out(1700, |index| index % 3 != 0);
    rig.plug_in(6, "size=40M");
    rig.sh("umount -l d0; udlrcfs backend replace mnt d0/pool d6/pool");
    assert_eq!(rig.status()["old_layout_stripes"], 0);
    rig.remount();
    (1..1700)
        .step_by(3)
        .for_each(|it| assert_holds(&rig.at(it.to_string()), &noise(it as u64, 100 * KIB)));
}

#[test]
fn a_removal_makes_room_from_dead_bytes() {
    let rig = Rig::on_disks(&["size=64M"; 8], "data = 2");
    let name = |index: usize| rig.at(index.to_string());
    (0..1800).for_each(|index| fs::write(name(index), noise(index as u64, 100 * KIB)).unwrap());
    rig.wait();
    (0..1800).step_by(3).for_each(|index| fs::remove_file(name(index)).unwrap());
    rig.umount();
    rig.sh("for d in d0 d1 d2; do udlrcfs backend remove --backends dirs.toml $d/pool; done");
    rig.mount();
    (1..1800).step_by(3).for_each(|it| assert_holds(&name(it), &noise(it as u64, 100 * KIB)));
}

#[test]
fn the_journal_stays_bounded_and_short_stripes_merge() {
    let rig = Rig::on_disks(&["size=128M"; 6], "");
    let (file, mut longest) = (File::create(rig.at("log")).unwrap(), 0);
    for index in 0..3000 {
        file.write_all_at(&noise(index, 8 * KIB), 0).unwrap();
        file.sync_data().unwrap();
        if index % 50 == 0 {
            longest = (rig.disk_bytes() / 6).max(longest);
        }
    }
    assert!(longest < 8 * MIB as u64, "{longest}");
    for index in 0..100 {
        fs::write(rig.at(index.to_string()), noise(index, KIB)).unwrap();
        rig.wait();
    }
    assert!(number(&rig.status()["stripes"]) < 20);
    (0..100).for_each(|index| assert_holds(&rig.at(index.to_string()), &noise(index, KIB)));
}
