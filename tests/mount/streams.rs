//! Long sequential reads, which the daemon reads ahead of.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::support::*;

/// Bypasses the kernel's cache, so that each read is one request.
fn open_direct(rig: &Rig) -> File {
    let flags = rustix::fs::OFlags::DIRECT | rustix::fs::OFlags::RDWR | rustix::fs::OFlags::CLOEXEC;
    rustix::fs::open(rig.at("file"), flags, rustix::fs::Mode::empty()).unwrap().into()
}

fn read_mebibyte(file: &File, index: usize) -> Vec<u8> {
    let mut bytes = vec![0; MIB];
    file.read_exact_at(&mut bytes, (index * MIB) as u64).unwrap();
    bytes
}

fn stored(bytes: &[u8]) -> Rig {
    let rig = Rig::in_memory(6, "heal = 'off'");
    fs::write(rig.at("file"), bytes).unwrap();
    rig.wait();
    rig
}

#[test]
fn a_stream_reads_little_more_than_its_length_even_with_backends_lost() {
    let bytes = noise(1, 160 * MIB);
    let rig = stored(&bytes);
    for lost in 0..3 {
        rig.delete((0..lost).last());
        rig.wait();
        let (file, before) = (open_direct(&rig), rig.counter("backend_read_bytes"));
        assert!((0..).zip(bytes.chunks(MIB)).all(|(index, it)| read_mebibyte(&file, index) == it));
        let ratio = (rig.counter("backend_read_bytes") - before) as f64 / bytes.len() as f64;
        assert!((1.0..1.25).contains(&ratio), "{lost} lost: {ratio}");
    }
}

#[test]
fn scattered_reads_start_no_stream() {
    let rig = stored(&noise(2, 96 * MIB));
    let (file, before) = (open_direct(&rig), rig.counter("backend_read_bytes"));
    (0..12).for_each(|step| drop(read_mebibyte(&file, step * 37 % 96)));
    assert!(rig.counter("backend_read_bytes") - before < 13 * MIB as u64);
}

#[test]
fn what_was_read_ahead_never_hides_a_later_change() {
    let mut bytes = noise(3, 64 * MIB);
    let rig = stored(&bytes);
    let (file, mut random) = (open_direct(&rig), fastrand::Rng::with_seed(4));
    for index in 0..63 {
        assert!(read_mebibyte(&file, index) == bytes[index * MIB..][..MIB], "MiB {index}");
        let (offset, length) =
            ((index + 1) * MIB + random.usize(0..MIB / 2), random.usize(1..MIB / 2));
        let changed = &mut bytes[offset..][..length];
        if index % 3 == 0 {
            changed.fill(0);
            rig.sh(&format!("fallocate --punch-hole -o {offset} -l {length} mnt/file"));
        } else {
            random.fill(changed);
            file.write_all_at(changed, offset as u64).unwrap();
        }
        if index % 16 == 0 {
            rig.wait();
        }
    }
}

#[test]
fn a_stream_fails_only_where_the_data_is_past_repair() {
    let bytes = noise(5, 48 * MIB);
    let rig = stored(&bytes);
    let inspection = rig.inspect("file");
    let shards = items(&inspection["stripes"][1]["groups"][0]["shards"]);
    // A whole row, since single planes can be salvaged.
    for shard in &shards[..3] {
        (5..10).for_each(|block| rot_block(&rig.object(shard), block));
    }
    let holds_rot = |index| {
        let rotten = shards[..3].iter().map(|shard| range_in(shard).start + 5 * 4096);
        rotten.flat_map(|start| [start, start + 5 * 4096 - 1]).any(|at| at / MIB == index)
    };
    let (file, mut read) = (open_direct(&rig), vec![0; MIB]);
    for (index, expected) in bytes.chunks(MIB).enumerate() {
        let outcome = file.read_exact_at(&mut read, (index * MIB) as u64);
        if holds_rot(index) {
            assert_eq!(errno(outcome), libc::EIO);
        } else {
            assert!(outcome.is_ok() && read == expected, "MiB {index}");
        }
    }
    assert_eq!(rig.status()["health"], "data-unreadable");
}

#[test]
fn paused_streams_hold_bounded_memory_and_give_it_up_to_others() {
    let rig = stored(&noise(6, 96 * MIB));
    let stream = |mebibytes| {
        let file = open_direct(&rig);
        (0..mebibytes).for_each(|index| drop(read_mebibyte(&file, index)));
        file
    };
    let _paused: Vec<_> = (0..24).map(|_| stream(20)).collect();
    assert!(rig.peak_memory_bytes() < 512 * MIB);
    eventually("a new stream reads whole shards", || {
        let before = rig.counter("backend_reads");
        stream(96);
        rig.counter("backend_reads") - before < 48
    });
}
