//! Snapshots and clones, as programs and administrators meet them.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use serde_json::Value;

use crate::support::*;

fn listed(rig: &Rig) -> Vec<(String, u64)> {
    let list = rig.sh("udlrcfs snapshot list --backends dirs.toml --json").json();
    let entry = |it: &Value| (it["name"].as_str().unwrap().into(), number(&it["unique_bytes"]));
    items(&list["snapshots"]).iter().map(entry).collect()
}

fn used_mib(rig: &Rig) -> u64 {
    rig.wait();
    number(&rig.status()["used_bytes"]) >> 20
}

#[test]
fn a_snapshot_outlives_rm_a_crash_and_two_backends_and_is_restored_without_copying() {
    let rig = Rig::mounted(6, "");
    plant_mixed_tree(&rig.at("tree"), 1);
    let expected = survey(&rig.at("tree"));
    rig.sh("test ! -e mnt/.snapshots; udlrcfs snapshot create mnt before").says("before");
    let numbers = "find mnt/.snapshots -printf '%i %p\\n' | sort";
    let before = rig.sh(numbers).out;
    rig.crash();
    rig.mount();
    assert_eq!(rig.sh("find mnt mnt/.snapshots -type d -printf '%i\\n' | sort | uniq -d").out, "");
    assert_eq!(rig.sh("rm -r mnt/tree; ls -A mnt; ls mnt/.snapshots").out, "before\n");
    let used = used_mib(&rig);
    rig.umount();
    rig.delete([1, 4]);
    rig.mount();
    assert_eq!(survey(&rig.at(".snapshots/before/tree")), expected);
    assert_eq!(rig.sh(numbers).out, before);
    rig.assert_heals();

    rig.sh("cp -a mnt/.snapshots/before/tree mnt/");
    // Debian 12's `cp` reads and writes the files that have holes.
    assert!(used_mib(&rig) == used && listed(&rig)[0].1 <= 24);
    rig.sh("udlrcfs snapshot delete mnt before; test ! -e mnt/.snapshots");
    rig.wait();
    rig.remount();
    assert_eq!(survey(&rig.at("tree")), expected);
}

#[test]
fn cp_shares_the_bytes_and_each_copy_then_goes_its_own_way() {
    let rig = Rig::mounted(6, "");
    let mut bytes = noise(1, 40 * MIB);
    fs::write(rig.at("file"), &bytes).unwrap();
    rig.sh("cp mnt/file mnt/copy");
    let written = rig.counter("backend_written_bytes");
    rig.sh("cp mnt/copy mnt/third; sync mnt");
    assert!(rig.counter("backend_written_bytes") - written < MIB as u64);
    assert_eq!(used_mib(&rig), 40);
    rig.sh("printf new | dd of=mnt/copy bs=1 seek=5 conv=notrunc status=none; rm mnt/file");
    rig.sh("udlrcfs backend add mnt d6; udlrcfs restripe mnt; udlrcfs backend remove mnt d0/pool");
    assert_eq!(used_mib(&rig), 40);
    rig.remount();
    assert_holds(&rig.at("third"), &bytes);
    bytes[5..8].copy_from_slice(b"new");
    assert_holds(&rig.at("copy"), &bytes);
}

#[test]
fn a_copy_at_any_offset_gives_the_same_bytes_as_on_another_filesystem() {
    let rig = Rig::mounted(3, "");
    for top in [rig.root.clone(), rig.at("")] {
        let mut random = fastrand::Rng::with_seed(1);
        let files = ["a", "b"].map(|name| {
            fs::write(top.join(name), noise(random.u64(..), MIB)).unwrap();
            File::options().read(true).write(true).open(top.join(name)).unwrap()
        });
        for turn in 0..200 {
            let mut number = || random.u64(1..300) * 4096 - random.u64(0..3).saturating_sub(1) * 99;
            let (mut from, mut to, mut left) = (number(), number(), number() as usize);
            let (source, target) = (&files[turn % 2], &files[1 - turn % 2]);
            while let copied @ 1.. =
                rustix::fs::copy_file_range(source, Some(&mut from), target, Some(&mut to), left)
                    .unwrap()
            {
                left -= copied;
            }
        }
    }
    rig.sh("cmp a mnt/a; cmp b mnt/b");
    rig.remount();
    rig.sh("cmp a mnt/a; cmp b mnt/b");
}

#[test]
fn snapshots_are_read_only_and_keep_the_permissions_of_their_time() {
    let rig = Rig::new(3, "");
    rig.equip_nobody();
    rig.mount_with(&["-o", "allow_other"]);
    rig.sh("cd mnt; echo a >private; echo b >granted; chmod 600 private granted
        setfacl -m u:nobody:r granted; setfattr -n user.note -v old granted
        udlrcfs snapshot create . s; chmod 644 private; setfacl -b granted; setfattr -x user.note granted");
    rig.sh_as_nobody("cat mnt/.snapshots/s/granted").exits(0).says("b");
    rig.sh_as_nobody("! cat mnt/.snapshots/s/private").says("Permission denied");
    assert_eq!(xattr(&rig.at(".snapshots/s/granted"), "user.note").unwrap(), "old");
    for change in [
        "echo >s/private",
        "rm s/private",
        "touch s/new",
        "chmod 0 s",
        "mkdir t",
        "rmdir s",
        "mv s t",
    ] {
        rig.try_sh(&format!("cd mnt/.snapshots; {change}")).exits(1).says("Read-only file system");
    }
    for command in ["create mnt mine", "delete mnt s"] {
        rig.sh_as_nobody(&format!("! ./udlrcfs snapshot {command}")).says("only root");
    }
}

#[test]
fn set_id_programs_and_devices_have_no_power_in_a_snapshot() {
    let rig = Rig::new(3, "");
    rig.equip_nobody();
    rig.mount_with(&["-o", "allow_other"]);
    rig.sh("cp /usr/bin/id mnt; chmod 4755 mnt/id; mknod -m 666 mnt/zero c 1 5; udlrcfs snapshot create mnt s");
    let modes = "stat -c '%a %t,%T' mnt/.snapshots/s/{id,zero}";
    assert_eq!(rig.sh(modes).out, "4755 0,0\n666 1,5\n");
    // The daemon hears nothing of this.
    rig.sh("mount -i -o remount,suid,dev mnt");
    assert_eq!(rig.sh_as_nobody("mnt/id -u; mnt/.snapshots/s/id -u").out, "0\n65534\n");
    rig.sh_as_nobody("head -c1 mnt/zero; ! head -c1 mnt/.snapshots/s/zero").says("denied");
    rig.umount();
    rig.mount_with(&["-o", "suid,dev"]);
    assert_eq!(rig.sh(modes).out, "755 0,0\n0 0,0\n");
    rig.try_sh("head -c1 mnt/.snapshots/s/zero").exits(1);
    rig.umount();
    rig.sh("udlrcfs extract --backends dirs.toml out .snapshots/s");
    assert_eq!(rig.sh(&modes.replace("mnt", "out")).out, "4755 0,0\n666 1,5\n");
}

#[test]
fn a_file_that_is_open_when_its_snapshot_goes_never_gives_other_bytes() {
    let rig = Rig::mounted(3, "");
    fs::write(rig.at("file"), noise(1, MIB)).unwrap();
    rig.sh("udlrcfs snapshot create mnt s");
    let file = File::open(rig.at(".snapshots/s/file")).unwrap();
    fs::write(rig.at("file"), noise(2, MIB)).unwrap();
    rig.sh("udlrcfs snapshot delete mnt s; udlrcfs snapshot create mnt s");
    assert_eq!(errno(file.read_at(&mut [0; 10], 0)), libc::ESTALE);
    assert_holds(&rig.at(".snapshots/s/file"), &noise(2, MIB));
}

#[test]
fn the_commands_work_without_a_mount_and_refuse_bad_names() {
    let rig = Rig::mounted(3, "[snapshots]\ndirectory = 'past'");
    fs::write(rig.at("file"), noise(1, 3 * MIB)).unwrap();
    let ino = fs::metadata(rig.at("file")).unwrap().ino();
    rig.umount();
    let snapshot =
        |words: &str| rig.try_sh(&format!("udlrcfs snapshot {words} --backends dirs.toml"));
    let name = snapshot("create").exits(0).out.trim().to_owned();
    assert!(name.len() == 20 && name.ends_with('Z') && !name.contains(':'), "{name}");
    snapshot("create 'día uno'").exits(0);
    snapshot("create 'día uno'").exits(2).says("exists already");
    for bad in ["''", "..", "a/b", "$'a\\nb'", "' a'", "$'\\xff'", &"n".repeat(256)] {
        snapshot(&format!("create {bad}")).exits(2).says("snapshot");
    }
    snapshot("create one two").exits(2).says("at most one name");
    snapshot("delete").exits(2).says("name the snapshots");
    snapshot("delete 'día uno' typo").exits(1).says("none was deleted");
    snapshot(&format!("delete {name}")).exits(0);
    rig.mount();
    assert_eq!(fs::metadata(rig.at("file")).unwrap().ino(), ino);
    rig.try_sh("cd mnt; udlrcfs snapshot delete file 'día uno'")
        .exits(2)
        .says("name the pool first");
    rig.sh("rm mnt/file");
    rig.umount();
    assert_eq!(listed(&rig), [("día uno".into(), 3 * MIB as u64)]);

    let reader = udlrcfs::PoolReader::open(rig.root.join("dirs.toml")).unwrap();
    assert_eq!(
        (reader.list("/").unwrap().len(), reader.list("/past").unwrap()),
        (0, vec!["día uno".into()])
    );
    let mut bytes = vec![0; 3 * MIB];
    reader.read_at("/past/día uno/file", 0, &mut bytes).unwrap();
    assert!(bytes == noise(1, 3 * MIB));
    drop(reader);
    snapshot("delete 'día uno'").exits(0);
    assert!(rig.disk_bytes() < MIB as u64);
}

#[test]
fn a_real_entry_wins_and_status_says_so() {
    let rig = Rig::mounted(3, "");
    rig.sh("echo mine >mnt/.snapshots; udlrcfs snapshot create mnt s").says("real entry");
    rig.sh("cat mnt/.snapshots").says("mine");
    rig.sh("udlrcfs status mnt --json").says("snapshots-hidden");
    assert_eq!(
        rig.sh("mv mnt/.snapshots mnt/moved; cat mnt/.snapshots/s/.snapshots").out,
        "mine\n"
    );
    assert!(!rig.sh("udlrcfs status mnt --json").out.contains("snapshots-hidden"));
}

#[test]
fn a_pool_that_snapshots_fill_says_so_and_lets_them_go() {
    let rig = Rig::on_disks(&["size=48m"; 3], "");
    let fill = "head -c 1G /dev/urandom >mnt/file";
    rig.try_sh(fill).says("No space left");
    let size = fs::metadata(rig.at("file")).unwrap().len();
    rig.sh("udlrcfs snapshot create mnt s; rm mnt/file");
    rig.try_sh(fill).says("No space left");
    assert!(number(&rig.status()["snapshot_bytes"]) == size && rig.log().contains("snapshot list"));
    rig.sh("udlrcfs status mnt").says("udlrcfs snapshot delete");
    rig.sh("udlrcfs snapshot delete mnt s");
    rig.try_sh(fill).says("No space left");
    assert!(fs::metadata(rig.at("file")).unwrap().len() > size * 9 / 10);
}

#[test]
fn scrub_names_damaged_files_in_the_newest_snapshot_that_has_them() {
    let rig = Rig::mounted(3, "");
    fs::write(rig.at("file"), noise(1, MIB)).unwrap();
    rig.sh("udlrcfs snapshot create mnt old; udlrcfs snapshot create mnt new");
    rig.wait();
    let inspection = rig.inspect(".snapshots/old/file");
    shards(&inspection).into_iter().for_each(|shard| fs::write(rig.object(shard), "").unwrap());
    let named = |before: &str| {
        let report = rig.try_sh(&format!("{before} >/dev/null; udlrcfs scrub mnt --json")).json();
        Vec::from_iter(items(&report["unreadable"]).iter().map(|it| it["path"].as_str().unwrap()))
            .join(" ")
    };
    assert_eq!(named("true"), "/file /.snapshots/new/file");
    rig.try_sh("udlrcfs status mnt").says("in each snapshot since old");
    assert_eq!(named("rm mnt/file"), "/.snapshots/new/file");
    assert_eq!(named("udlrcfs snapshot delete mnt new"), "/.snapshots/old/file");
    assert_eq!(named("udlrcfs snapshot delete mnt old"), "");
    rig.assert_heals();
}

#[test]
fn a_schedule_takes_its_first_snapshot_at_once_and_none_of_an_unchanged_pool() {
    let rig = Rig::mounted(3, "[snapshots]\nhourly = 24\ndaily = 30");
    eventually("a snapshot is taken", || rig.at(".snapshots").exists());
    rig.remount();
    rig.sh("sleep 2; udlrcfs snapshot list mnt").says("schedule");
    assert_eq!(listed(&rig).len(), 1);
}
