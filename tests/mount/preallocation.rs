//! `fallocate` keeps its promise.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::support::*;

#[test]
fn the_same_room_is_promised_once_and_df_and_du_count_it() {
    let rig = Rig::on_disks(&["size=48M"; 3], "");
    let free = rig.free_bytes();
    let (most, du) =
        (free / 4 * 3, || fs::metadata(rig.at("one")).unwrap().blocks() as usize * 512);
    rig.sh(&format!("fallocate -l {most} mnt/one; fallocate -l {most} mnt/one"));
    rig.remount();
    rig.try_sh(&format!("fallocate -l {most} mnt/two")).exits(1).says("No space");
    assert!(
        (free / 8..=free / 4).contains(&rig.free_bytes()) && du() == most.next_multiple_of(512)
    );

    for (change, mebibytes) in [
        ("truncate -s 20M mnt/one", 20),
        ("fallocate -p -o 1M -l 2M mnt/one", 18),
        ("fallocate -z -o 2M -l 2M mnt/one", 19),
        ("fallocate -n -o 20M -l 4M mnt/one", 23),
        ("dd if=/dev/zero of=mnt/one bs=1M count=2 conv=notrunc", 24),
        ("truncate -s 21M mnt/one", 24),
        ("udlrcfs snapshot create mnt s; truncate -s 21M mnt/one", 21),
    ] {
        rig.sh(&format!("{change}; sync mnt"));
        assert_eq!(du(), mebibytes * MIB, "{change}");
        rig.crash();
        rig.mount();
        assert_eq!(du(), mebibytes * MIB, "{change}");
    }
    rig.sh("rm mnt/one");
    eventually("the room is free again", || rig.free_bytes() > free - 3 * MIB);
}

#[test]
fn scattered_first_writes_find_room_whatever_else_has_taken_it() {
    for (backends, class) in [(3, "cold"), (6, "hot")] {
        let rig = Rig::on_disks(&vec!["size=24M"; backends], "");
        let parts = rig.free_bytes() / 3 * 2 / (8 * KIB);
        rig.sh(&format!("fallocate -l {}K mnt/file; mkdir mnt/names", parts * 8));
        tag(&rig.at("file"), class);
        rig.remount();
        rig.exhaust("filler");
        tag(&rig.at("filler"), "hot");
        rig.wait();
        let name = |index| File::create(rig.at(format!("names/{index:0200}")));
        assert_eq!(
            (0..).find_map(|index| name(index).err()).unwrap().raw_os_error(),
            Some(libc::ENOSPC)
        );

        let (bytes, mut order) = (noise(1, parts * 8 * KIB), Vec::from_iter(0..parts));
        fastrand::Rng::with_seed(2).shuffle(&mut order);
        let file = File::options().write(true).open(rig.at("file")).unwrap();
        for offset in order.into_iter().map(|part| part * 8 * KIB) {
            file.write_all_at(&bytes[offset..][..8 * KIB], offset as u64).unwrap();
        }
        file.sync_all().unwrap();
        drop(file);
        rig.remount();
        assert_holds(&rig.at("file"), &bytes);
    }
}

#[test]
fn a_mapping_and_a_copy_find_their_preallocated_room() {
    let rig = Rig::on_disks(&["size=48M"; 3], "");
    let mut program = Program::start(&rig.root);
    program.run("start(0, 'mnt/file'), os.posix_fallocate(handles[0].fd, 0, 30 << 20)");
    rig.sh("fallocate -l 8K mnt/source");
    rig.exhaust("filler");
    program.run("handles[0].store(8192, b'x' * (30 << 20)), handles[0].msync()");
    // A copy of bytes that are still buffered cannot share them.
    program.run("start(1, 'mnt/source'), handles[1].write(0, b'x' * 8192)");
    assert_eq!(program.run("handles[0].copy_from('mnt/source', 0, 0, 8192)"), "8192");
    program.run("os.fsync(handles[0].fd), end(0), end(1)");
    rig.crash();
    rig.mount();
    assert_holds(&rig.at("file"), &vec![b'x'; 30 * MIB]);
}

#[test]
fn a_backend_stays_if_the_others_could_not_keep_the_promise() {
    let rig = Rig::on_disks(&["size=48M"; 4], "");
    rig.sh(&format!("fallocate -l {} mnt/file", rig.free_bytes() / 4 * 3));
    assert_ne!(rig.try_sh("udlrcfs backend remove mnt d3/pool").code, 0);
    rig.sh("truncate -s 1M mnt/file; sync mnt; udlrcfs backend remove mnt d3/pool");
}

#[test]
fn healing_comes_before_the_promise() {
    let rig = Rig::on_disks(&["size=48M"; 6], "");
    fs::write(rig.at("data"), noise(1, 20 * MIB)).unwrap();
    rig.wait();
    rig.sh(&format!("fallocate -l {} mnt/file", rig.free_bytes() / 5 * 4));
    rig.unplug(&[5]);
    rig.sh("udlrcfs wait mnt; udlrcfs backend remove mnt d5/pool");
    rig.assert_heals();
    assert_holds(&rig.at("data"), &noise(1, 20 * MIB));
}
