//! Pools that earlier releases wrote. They never change, and must always open.

use std::fs;

use crate::support::*;

fn lines(prefix: &str, count: usize) -> Vec<u8> {
    (1..=count).flat_map(|number| format!("{prefix}{number}\n").into_bytes()).collect()
}

fn thawed(archive: &str, gone: &str) -> Rig {
    let rig = Rig::new(0, "");
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen");
    rig.sh(&format!("tar -xf '{folder}/{archive}.tar'; rm -rf {gone}"));
    rig.mount();
    rig
}

#[test]
fn format_1_takes_a_snapshot_and_keeps_every_inode_number() {
    let rig = thawed("format-1", "");
    let numbers = || rig.sh("cd mnt; find . -printf '%i %p\\n' | sort -k2 | xargs").out;
    let before = "1 . 6 ./cold 7 ./cold/file 16 ./device 2 ./hot 3 ./hot/file 11 ./hot/link 8 ./mirror \
        9 ./mirror/file 13 ./pipe 15 ./recent 10 ./renamed 11 ./shared 12 ./symlink 4 ./warm 5 ./warm/file\n";
    let expected = survey(&rig.at(""));
    rig.sh("udlrcfs snapshot create mnt s");
    rig.remount();
    assert_eq!(numbers(), before);
    rig.sh("rm -r mnt/*");
    rig.wait();
    rig.remount();
    assert_eq!(survey(&rig.at(".snapshots/s")), expected);
}

#[test]
fn frozen_snapshots_and_clones_open_whole_and_with_two_backends_gone() {
    let archives = ["format-1-snapshots", "format-1-encrypted", "format-1-preallocated"];
    for (archive, gone) in
        archives.into_iter().flat_map(|it| ["", "d0 d1", "d2 d5"].map(|gone| (it, gone)))
    {
        let rig = thawed(archive, gone);
        let doomed = [lines("", 500), b"more\n".into()].concat();
        for path in [".snapshots/first/doomed", ".snapshots/first/twin", "restored"] {
            assert_holds(&rig.at(path), &doomed);
        }
        assert_holds(&rig.at(".snapshots/first/promoted"), &lines("", 3000));
        assert_holds(&rig.at(".snapshots/first/shared"), &lines("", 9000));
        assert_holds(&rig.at(".snapshots/second/brief"), b"early\n");
        assert_holds(&rig.at("clone"), &lines("warm ", 2000));
        assert_eq!(xattr(&rig.at(".snapshots/first/twin"), "user.note").unwrap(), "old");
        let described = "cd mnt/.snapshots; ls; stat -c '%i %h' first/twin; readlink first/pointer";
        assert_eq!(rig.sh(described).out, "first\nsecond\n8796093022223 2\ndoomed\n");
        check_format_1(&rig, gone);
    }
}

#[test]
fn the_frozen_encrypted_pool_is_compressed_and_has_its_second_key_only() {
    let rig = thawed("format-1-encrypted", "");
    assert!(number(&rig.inspect("shared")["compression_saved_bytes"]) > 0);
    assert_eq!(rig.inspect("mirror/file")["compression"], "off");
    let list = rig.sh("udlrcfs key list --json mnt").json();
    assert_eq!(Vec::from_iter(items(&list["keys"]).iter().map(|it| number(&it["slot"]))), [1]);
}

#[test]
fn frozen_preallocations_come_from_the_checkpoint_and_the_journal() {
    let rig = thawed("format-1-preallocated", "");
    let mut expected = vec![0; 80 * KIB];
    expected[8 * KIB..12 * KIB].copy_from_slice(format!("{:>4096}", "first").as_bytes());
    assert_holds(&rig.at("reserved"), &expected);
    assert_eq!(rig.sh("du -k mnt/reserved").out, format!("{}\tmnt/reserved\n", 80 - 8 + 32));
}

#[test]
fn format_1_opens_whole_and_with_two_backends_gone() {
    for gone in ["", "d0 d1", "d2 d5", "d3 d4"] {
        check_format_1(&thawed("format-1", gone), gone);
    }
}

/// Later pools have these files too.
fn check_format_1(rig: &Rig, gone: &str) {
    for class in ["hot", "warm", "cold", "mirror"] {
        assert_holds(&rig.at(class).join("file"), &lines(&format!("{class} "), 2000));
    }
    let mut shared = lines("", 9000);
    shared[100..105].copy_from_slice(b"patch");
    shared[8192..12288].fill(0);
    shared.resize(100_000, 0);
    assert_holds(&rig.at("hot/link"), &shared);
    assert_holds(&rig.at("renamed"), &lines("", 3000));
    assert_holds(&rig.at("recent"), b"journalled\n");
    assert_eq!(fs::read_link(rig.at("symlink")).unwrap().as_os_str(), "cold/file");
    assert_eq!(
        ["mirror/file", "cold/file", "shared"].map(|it| class_of(&rig.at(it))),
        ["mirror", "warm", "hot"]
    );
    assert_eq!(xattr(&rig.at("shared"), "user.note").unwrap(), "kept");
    let described = "cd mnt; ls -I clone -I reserved -I restored; stat -c '%F %t,%T' pipe device; TZ=UTC stat -c '%h %u:%g %y' shared; getfacl -cn shared";
    let ran = rig
        .sh(described)
        .says("cold\ndevice\nhot\nmirror\npipe\nrecent\nrenamed\nshared\nsymlink\nwarm\n");
    ran.says("fifo 0,0\nblock special file 8,1\n2 8:9 2001-02-03 04:05:06.789000000")
        .says("user:7:r--");
    // Its backends were on another filesystem, so those that are gone count as offline.
    let scrubbed = rig.try_sh("udlrcfs scrub mnt").says("Mended 0 stripes").says("damaged on 0");
    assert!(!gone.is_empty() || scrubbed.code == 0);
}
