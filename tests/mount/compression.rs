//! Compression as users set it and see it.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::support::*;

const XATTR: &str = "user.udlrcfs.compression";

fn text(length: usize) -> Vec<u8> {
    (0..)
        .flat_map(|line| format!("line {line} of a log that repeats itself\n").into_bytes())
        .take(length)
        .collect()
}

fn saved(rig: &Rig, path: &str) -> usize {
    number(&rig.inspect(path)["compression_saved_bytes"]) as usize
}

#[test]
fn the_nearest_xattr_decides_and_then_the_setting() {
    for (setting, default) in [("", "off"), ("compression = 'zstd'", "zstd")] {
        let rig = Rig::mounted(6, setting);
        rig.sh("mkdir -p mnt/on/off mnt/on/below; touch mnt/on/off/own");
        for (path, value) in [("on", " ZSTD\n"), ("on/off", "off"), ("on/off/own", "zstd")] {
            set_xattr(&rig.at(path), XATTR, value).unwrap();
        }
        assert_eq!(xattr(&rig.at("on"), XATTR).unwrap(), "zstd");
        assert_eq!(errno(set_xattr(&rig.at("on"), XATTR, "lz4")), libc::EINVAL);
        let files = [
            ("file", default),
            ("on/below/file", "zstd"),
            ("on/off/file", "off"),
            ("on/off/own", "zstd"),
        ];
        files.iter().for_each(|(path, _)| fs::write(rig.at(path), text(MIB)).unwrap());
        rig.remount();
        for (path, expected) in files {
            assert_eq!(rig.inspect(path)["compression"], expected);
            assert!(if expected == "off" {
                saved(&rig, path) == 0
            } else {
                saved(&rig, path) > MIB / 2
            });
            assert_holds(&rig.at(path), &text(MIB));
        }
        rig.sh("udlrcfs inspect mnt/on/off/own").says("zstd for new bytes; saves");
        rig.sh("udlrcfs status mnt").says("compression saves");
    }
    Rig::new(2, "compression = 'gzip'")
        .try_sh("udlrcfs init --backends dirs.toml")
        .exits(2)
        .says(r#""zstd" or "off""#);
}

#[test]
fn a_file_mixes_both_kinds_and_the_reports_match_the_disks() {
    let rig = Rig::mounted(6, "compression = 'zstd'");
    let mut bytes = [text(20 * MIB), noise(1, 10 * MIB), text(10 * MIB)].concat();
    fs::write(rig.at("file"), &bytes).unwrap();
    rig.wait();
    set_xattr(&rig.at("file"), XATTR, "off").unwrap();
    bytes[5 * MIB + 1..][..MIB].fill(1);
    fs::File::options()
        .write(true)
        .open(rig.at("file"))
        .unwrap()
        .write_all_at(&[1; MIB], 5 * MIB as u64 + 1)
        .unwrap();
    rig.wait();
    let status = rig.status();
    let [used, saved_in_all] =
        ["used_bytes", "compression_saved_bytes"].map(|it| number(&status[it]) as usize);
    assert_eq!(saved(&rig, "file"), saved_in_all);
    assert!(
        (11 * MIB..14 * MIB).contains(&used)
            && (used + saved_in_all).abs_diff(bytes.len()) < MIB / 4
    );
    assert!((rig.disk_bytes() as usize).abs_diff(used * 3 / 2) < MIB);
    let found = rustix::fs::statvfs(rig.at("")).unwrap();
    assert!(
        (((found.f_blocks - found.f_bfree) * found.f_frsize) as usize).abs_diff(used) < 64 * KIB
    );

    rig.umount();
    rig.configure("heal = 'off'");
    rig.delete([0, 3]);
    rig.mount();
    assert_holds(&rig.at("file"), &bytes);
    assert_eq!(read_range(&rig.at("file"), 65_000, 1000).unwrap(), bytes[65_000..66_000]);
}

#[test]
fn past_the_tolerance_extract_gives_all_that_is_not_named() {
    let rig = Rig::mounted(6, "compression = 'zstd'");
    let bytes = Vec::from_iter(noise(1, 8 * MIB).iter().map(|byte| 1 + byte % 8));
    fs::write(rig.at("file"), &bytes).unwrap();
    rig.umount();
    rig.delete([0, 1, 2]);
    let named = rig.try_sh("udlrcfs status --json --backends dirs.toml").exits(4).json();
    let report = rig.try_sh("udlrcfs extract --json --backends dirs.toml out").exits(4).json();
    let ranges = &report["unreadable"][0]["ranges"];
    assert_eq!(*ranges, named["unreadable"][0]["ranges"]);
    let mut expected = bytes.clone();
    for range in items(ranges) {
        expected[number(&range[0]) as usize..][..number(&range[1]) as usize].fill(0);
    }
    let partial = fs::read_dir(rig.root.join("out")).unwrap().next().unwrap().unwrap().path();
    assert!(fs::read(partial).unwrap() == expected && expected.iter().any(|byte| *byte != 0));
}
