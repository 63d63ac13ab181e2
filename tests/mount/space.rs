//! What data costs on the backends and in memory.

use std::fs::{self, File};
use std::io::{Read, Write};

use crate::support::*;

#[test]
fn large_files_cost_what_the_table_says() {
    let size = 50 * MIB + 4321;
    for (backends, table) in [
        (2, [2.0, 2.0, 2.0]),
        (4, [1.33, 1.33, 1.67]),
        (6, [1.5, 1.75, 2.0]),
        (8, [1.33, 1.5, 1.83]),
        (12, [1.5, 1.75, 2.38]),
        (16, [1.33, 1.5, 2.25]),
    ] {
        let rig = Rig::mounted(backends, "");
        fs::write(rig.at("file"), noise(1, size)).unwrap();
        for (class, expected) in ["cold", "warm", "hot"].into_iter().zip(table) {
            tag(&rig.at("file"), class);
            rig.wait();
            let ratio = rig.disk_bytes() as f64 / size as f64 / expected;
            assert!((0.99..=1.03).contains(&ratio), "{backends} backends, {class}: {ratio}");
        }
    }
}

#[test]
fn ten_thousand_small_files_are_packed() {
    let rig = Rig::mounted(6, "");
    for index in 0..10_000 {
        fs::create_dir_all(rig.at((index / 100).to_string())).unwrap();
        fs::write(rig.at(format!("{}/file-{index}", index / 100)), noise(index, 8 * KIB)).unwrap();
    }
    rig.wait();
    let ratio = rig.disk_bytes() as f64 / (10_000 * 8 * KIB) as f64 / 1.5;
    assert!((1.0..=1.15).contains(&ratio), "{ratio}");
    rig.remount();
    for index in (0..10_000).step_by(7) {
        assert_holds(&rig.at(format!("{}/file-{index}", index / 100)), &noise(index, 8 * KIB));
    }
}

#[test]
fn holes_take_no_space() {
    let rig = Rig::mounted(6, "");
    rig.sh("truncate -s 1P mnt/sparse; echo end >>mnt/sparse");
    rig.wait();
    assert!(rig.disk_bytes() < MIB as u64);
    assert_eq!(rig.sh("tail -c 5 mnt/sparse; stat -c %b mnt/sparse").out, "\0end\n1\n");
}

#[test]
fn a_file_streams_through_without_being_held_in_memory() {
    for (settings, most_mib) in [("", 768), ("write_buffer = '32 MiB'", 256)] {
        streams_within(Rig::mounted(6, settings), most_mib);
    }
}

fn streams_within(rig: Rig, most_mib: usize) {
    let (noise, mebibytes) = (noise(2, 2 * MIB), 1024);
    let mut file = File::create(rig.at("large")).unwrap();
    (0..mebibytes).for_each(|index| file.write_all(&noise[index..][..MIB]).unwrap());
    file.sync_all().unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let (mut file, mut chunk) = (File::open(rig.at("large")).unwrap(), vec![0; MIB]);
    for index in 0..mebibytes {
        file.read_exact(&mut chunk).unwrap();
        assert!(chunk == noise[index..][..MIB]);
    }
    assert!(rig.peak_memory_bytes() < most_mib * MIB, "{}", rig.peak_memory_bytes());
}
