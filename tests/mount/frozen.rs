//! Pools that earlier releases wrote. They never change, and must always open.

use std::fs;

use crate::support::*;

fn lines(prefix: &str, count: usize) -> Vec<u8> {
    (1..=count).flat_map(|number| format!("{prefix}{number}\n").into_bytes()).collect()
}

#[test]
fn format_1_opens_whole_and_with_two_backends_gone() {
    for gone in ["", "d0 d1", "d2 d5", "d3 d4"] {
        let rig = Rig::new(0, "");
        let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen/format-1.tar");
        rig.sh(&format!("tar -xf '{archive}'; rm -rf {gone}"));
        rig.mount();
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
        let described = "cd mnt; ls; stat -c '%F %t,%T' pipe device; TZ=UTC stat -c '%h %u:%g %y' shared; getfacl -cn shared";
        let ran = rig
            .sh(described)
            .says("cold\ndevice\nhot\nmirror\npipe\nrecent\nrenamed\nshared\nsymlink\nwarm\n");
        ran.says("fifo 0,0\nblock special file 8,1\n2 8:9 2001-02-03 04:05:06.789000000")
            .says("user:7:r--");
        // Its backends were on another filesystem, so those that are gone count as offline.
        let scrubbed =
            rig.try_sh("udlrcfs scrub mnt").says("Mended 0 stripes").says("damaged on 0");
        assert!(!gone.is_empty() || scrubbed.code == 0);
    }
}
