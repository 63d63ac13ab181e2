//! Scrub, repair and extract.

use std::fs;
use std::os::unix::fs::FileExt;

use serde_json::json;

use crate::support::*;

fn all_shards(rig: &Rig) -> String {
    rig.sh("find d*/pool -path '*shards*' -type f | sort | xargs cksum").out
}

#[test]
fn scrub_mends_rot_in_every_shard_and_copy_mounted_or_not() {
    let rig = Rig::mounted(6, "heal = \"off\"");
    plant_mixed_tree(&rig.at(""), 1);
    rig.wait();
    let sound = all_shards(&rig);
    for pool in ["mnt", "--backends dirs.toml"] {
        for (index, shard) in
            sound.lines().map(|line| rig.root.join(line.rsplit(' ').next().unwrap())).enumerate()
        {
            let length = fs::metadata(&shard).unwrap().len();
            flip_byte(&shard, if index == 0 { 20 } else { (128 + 4104 * index as u64) % length });
        }
        let checkpoints = rig.sh("ls d*/pool/*/meta/checkpoint-*").out;
        flip_byte(&rig.root.join(checkpoints.lines().last().unwrap()), 500);
        let report = rig.sh(&format!("udlrcfs scrub --json {pool}")).json();
        assert_eq!(report["scrub"]["mended_stripes"], report["stripes"]);
        assert_eq!(all_shards(&rig), sound);
        if rig.is_mounted() {
            assert_eq!(report["scrub"]["damaged_metadata_copies"], 1);
            rig.sh("udlrcfs scrub mnt").says("Mended 0 stripes").says("damaged on 0 backends");
            rig.umount();
        }
    }
}

#[test]
fn scrub_finds_a_shard_that_is_wrong_with_right_checksums() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("file"), noise(2, 2 * MIB)).unwrap();
    rig.wait();
    let (sound, inspection) = (all_shards(&rig), rig.inspect("file"));
    for number in [1, 4, 5] {
        // The checksum of a block is its CRC under a mask, so a change can be made to pass.
        let shard = fs::File::options()
            .read(true)
            .write(true)
            .open(rig.object(shards(&inspection)[number]))
            .unwrap();
        let mut stored = [0; 4104];
        shard.read_exact_at(&mut stored, 128).unwrap();
        let mask = u64::from_le_bytes(stored[4096..].try_into().unwrap())
            ^ crc_fast::crc64_nvme(&stored[..4096]);
        stored[9] ^= 1;
        let checksum = mask ^ crc_fast::crc64_nvme(&stored[..4096]);
        shard.write_all_at(&[&stored[..4096], &checksum.to_le_bytes()].concat(), 128).unwrap();
        rig.sh("udlrcfs scrub mnt").says("Mended 1 stripe;");
        assert_eq!((all_shards(&rig), rig.counter("checksum_errors")), (sound.clone(), 0));
    }
}

#[test]
fn scrub_names_what_it_cannot_mend_and_status_remembers() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("bad\x1b[2J\nname"), noise(3, 20 * MIB)).unwrap();
    rig.wait();
    let inspection = rig.inspect("bad\x1b[2J\nname");
    for number in [0, 4, 5] {
        (0..5).for_each(|block| rot_block(&rig.object(shards(&inspection)[number]), block));
    }
    rig.try_sh("udlrcfs scrub mnt").exits(4).says(r"/bad\u{1b}[2J\nname: bytes 0-20479");
    rig.umount();
    let status = rig.try_sh("udlrcfs status --json --backends dirs.toml").exits(4).json();
    assert_eq!(
        status["unreadable"],
        json!([{"path": "/bad\x1b[2J\nname", "ranges": [[0, 20480]]}])
    );
    assert!(!rig.log().contains('\x1b'));
}

#[test]
fn an_interrupted_scrub_resumes_even_after_a_remount() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("file"), noise(4, 700 * MIB)).unwrap();
    rig.wait();
    rig.interrupt("scrub mnt");
    rig.remount();
    let report = rig.sh("udlrcfs scrub --json mnt").json();
    assert!(
        report["scrub"]["was_resumed"] == true
            && number(&report["scrub"]["stripes"]) < number(&report["stripes"])
    );
}

#[test]
fn a_scheduled_scrub_mends_what_nobody_reads() {
    let rig = Rig::mounted(6, "scrub_every = \"2s\"");
    fs::write(rig.at("file"), noise(5, 2 * MIB)).unwrap();
    rig.wait();
    let parity = rig.object(shards(&rig.inspect("file"))[5]);
    let sound = fs::read(&parity).unwrap();
    rot_block(&parity, 3);
    eventually("it is mended", || fs::read(&parity).unwrap() == sound);
    assert!(rig.status()["last_scrub"].is_i64());
}

#[test]
fn repair_reads_local_groups_and_reports_it_by_class() {
    let rig = Rig::mounted(12, "heal = \"off\"");
    for class in ["hot", "warm", "cold"] {
        fs::create_dir(rig.at(class)).unwrap();
        tag(&rig.at(class), class);
        fs::write(rig.at(class).join("file"), noise(6, 100 * MIB)).unwrap();
        rig.wait();
    }
    rig.umount();
    rig.delete([7]);
    let rebuilds =
        &rig.sh("udlrcfs repair --json --backends dirs.toml").json()["background"]["rebuilds"];
    for (class, r) in [("hot", 2), ("warm", 3), ("cold", 5)] {
        let (read, rebuilt) =
            (number(&rebuilds[class]["read_bytes"]), number(&rebuilds[class]["rebuilt_bytes"]));
        assert!(rebuilt > 0 && read <= r * rebuilt, "{rebuilds}");
    }
}

#[test]
fn the_stripe_at_most_risk_is_rebuilt_before_the_hot_one() {
    let rig = Rig::mounted(6, "");
    for name in ["hot", "risky"] {
        fs::write(rig.at(name), noise(7, 8 * MIB)).unwrap();
        tag(&rig.at(name), if name == "hot" { "hot" } else { "cold" });
        rig.wait();
    }
    // On one backend, so that one inventory finds both at once.
    let objects = |name| -> Vec<_> {
        shards(&rig.inspect(name))
            .into_iter()
            .map(|it| (rig.index_of(&it["backend"]), rig.object(it)))
            .collect()
    };
    let lost = [("hot", 0), ("risky", 0), ("risky", 1)]
        .map(|(name, on)| objects(name).into_iter().find(|it| it.0 == on).unwrap().1);
    rig.umount();
    lost.iter().for_each(|object| fs::remove_file(object).unwrap());
    rig.sh("udlrcfs repair --backends dirs.toml");
    let [hot, risky, _] = lost.map(|object| object.metadata().unwrap().modified().unwrap());
    assert!(risky <= hot);
}

#[test]
fn extract_restores_everything_without_writing_to_the_backends() {
    let rig = Rig::mounted(6, "");
    plant_mixed_tree(&rig.at(""), 8);
    rig.sh("cd mnt; mkfifo pipe; mknod null c 1 3; chown 5:6 hot-8/large; chmod 4751 hot-8/large; setfacl -m u:7:r cold-8/large; chmod 500 cold-8; touch $(printf 'n%.0s' {1..255})");
    let tree = survey(&rig.at(""));
    rig.umount();
    rig.sh("udlrcfs extract --backends dirs.toml part /hot-8/nested/7");
    assert_eq!(
        rig.sh("find part").out,
        "part\npart/hot-8\npart/hot-8/nested\npart/hot-8/nested/7\n"
    );
    rig.delete([0, 1]);
    let backends = || (2..6).map(|index| survey(&rig.backend(index))).collect::<Vec<_>>();
    let before = backends();
    rig.try_sh("udlrcfs extract --backends dirs.toml part").exits(3).says("Left 1 file");
    assert_eq!((survey(&rig.root.join("part")), backends()), (tree, before));

    rig.try_sh("udlrcfs extract --backends dirs.toml part nothing").exits(2);
    rig.try_sh("udlrcfs extract --backends dirs.toml d2/pool/out").exits(2);
    rig.sh("mkdir trap victim; ln -s ../victim trap/hot-8; echo mine >trap/pipe");
    rig.try_sh("udlrcfs extract --backends dirs.toml trap")
        .exits(1)
        .says("/hot-8:")
        .says("left alone");
    assert_eq!(rig.sh("ls victim; cat trap/pipe").out, "mine\n");
}

#[test]
fn extract_lists_what_is_lost_and_keeps_the_rest() {
    let rig = Rig::mounted(6, "");
    let bytes = noise(9, 20 * MIB);
    fs::write(rig.at("large"), &bytes).unwrap();
    rig.umount();
    rig.delete([0, 1, 2]);
    let report = rig.try_sh("udlrcfs extract --json --backends dirs.toml out").exits(4).json();
    let mut expected = bytes;
    for range in items(&report["unreadable"][0]["ranges"]) {
        expected[number(&range[0]) as usize..][..number(&range[1]) as usize].fill(0);
    }
    assert!(number(&report["bytes"]) > 4 * MIB as u64 && !rig.root.join("out/large").exists());
    assert_holds(&rig.root.join("out/large.udlrcfs-partial"), &expected);
}

#[test]
fn extract_adds_to_what_earlier_runs_have_rescued() {
    let rig = Rig::mounted(6, "");
    let bytes = noise(10, 12 * MIB);
    fs::write(rig.at("large"), &bytes).unwrap();
    rig.umount();
    let extract = "udlrcfs extract --backends dirs.toml out";
    for away in ["d{0,1,2}", "d{3,4,5}"] {
        rig.sh(&format!("mkdir away; mv {away} away"));
        rig.try_sh(extract).exits(4);
        rig.sh("mv away/* .; rmdir away");
    }
    assert_holds(&rig.root.join("out/large.udlrcfs-partial"), &bytes);
    assert_eq!(rig.sh(&format!("{extract} >/dev/null; ls -A out")).out, "large\n");
}

#[test]
fn extract_never_takes_one_file_for_another() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("x"), noise(11, 20 * MIB)).unwrap();
    rig.wait();
    rig.sh("cd mnt; echo own >x.udlrcfs-partial; ln x.udlrcfs-partial y; echo new >z; touch -d @9.5 z; sync .");
    rig.crash();
    rig.delete([0, 1, 2]);
    rig.sh("mkdir out; echo old >out/z; touch -d @9.25 out/z");
    let report = rig.try_sh("udlrcfs extract --json --backends dirs.toml out").json();
    let mut failed: Vec<_> =
        items(&report["failed"]).iter().map(|it| it["path"].as_str().unwrap()).collect();
    failed.sort();
    assert_eq!(failed, ["/x.udlrcfs-partial", "/y", "/z"]);
    let left = rig.sh("ls -A out; stat -c %s out/x*; cat out/z").out;
    assert_eq!(left, format!("x.udlrcfs-partial\nz\n{}\nold\n", 20 * MIB));
}

#[test]
fn extract_gets_past_a_journal_that_no_mount_accepts() {
    let rig = Rig::mounted(6, "");
    rig.sh("for name in early MIDDLE late; do echo $name >mnt/$name; sync mnt; done");
    rig.crash();
    rig.sh("sed -i s/MIDDLE/ROTTEN/ d*/pool/*/meta/journal-*");
    rig.try_sh("udlrcfs extract --backends dirs.toml out")
        .exits(4)
        .says("may lack its latest changes");
    assert_eq!(rig.sh("cat out/*").out, "early\n");
}

#[test]
fn a_file_as_people_save_it_names_the_same_pool() {
    let rig = Rig::new(0, "");
    let clean = "backends = [\"disk é 1\", \"home/disk 2\", \"d3\"]\n[class.hot]\nr = 1\n";
    fs::write(rig.root.join("dirs.toml"), clean).unwrap();
    let status = || rig.sh("HOME=$PWD/home udlrcfs status --json --backends dirs.toml").json();
    let described = || ["health", "pool", "classes"].map(|field| status()[field].clone());
    rig.sh("udlrcfs init --backends dirs.toml");
    let expected = described();
    let typed = "\u{feff}backends = [\r\n \"./disk é 1/\",\r\n \"~/disk 2//\", { path = 'd3' },\r\n]\r\n[class.HOT]\r\nr = 1";
    for bytes in
        [typed.into(), typed.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>()]
    {
        fs::write(rig.root.join("dirs.toml"), bytes).unwrap();
        assert_eq!(described(), expected);
    }
}
