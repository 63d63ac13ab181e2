//! What ordinary programs expect of a filesystem.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, SeekFrom};
use rustix::io::Errno;

use crate::support::*;

const SUITES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suites");

fn shared(settings: &str) -> Rig {
    let rig = Rig::new(6, settings);
    rig.mount_with(&["-o", "allow_other,dev,suid"]);
    rig
}

fn pjdfstest(settings: &str, gone: &[usize]) {
    let rig = shared(&format!("heal = 'off'\n{settings}"));
    rig.delete(gone.iter().copied());
    let ran = rig.try_sh(&format!("pjdfstest -c '{SUITES}/pjdfstest.toml' -p \"$PWD/mnt\""));
    println!("{}", ran.out.lines().last().unwrap_or(&ran.err));
    ran.exits(0).says("Summary: 0 failed").says(" 382 passed");
}

#[test]
fn set_id_bits_end_as_on_the_backing_filesystem() {
    let rig = shared("");
    let script = r#"
        mkdir -m 777 $top; cd $top
        for mode in 2666 2676 6666 4666; do for groups in --clear-groups --groups=77; do
        for change in 'echo x >>f' ': >f' 'truncate -s 9 f' 'fallocate -l 9 f' 'touch f' 'cat f'; do
            rm -f f; echo old >f; chown 5:77 f; chmod $mode f
            setpriv --reuid nobody --regid nogroup $groups sh -c "$change" >/dev/null
            echo "$mode $groups $change: $(stat -c %a f)"
        done; done; done
        for mode in 2600 2664; do
            rm f; touch f; chown 5:77 f; chmod $mode f
            setpriv --reuid nobody --regid nogroup --clear-groups chown : f || true; stat -c %a f
        done
        for change in 'chmod u-s f' 'chmod u+x f' 'chown 6 f' 'chgrp 8 f' 'echo x >>f'; do
            rm f; touch f; chown 5:77 f; chmod 6666 f; sh -c "$change"; echo "$change: $(stat -c %a f)"
        done"#;
    rig.sh("mount --mkdir -t tmpfs none plain");
    let [own, plain] =
        ["mnt/top", "plain/top"].map(|top| rig.sh(&format!("top={top}{script}")).out);
    assert!(own.contains("2666 --clear-groups echo x >>f: 666\n"), "{own}");
    assert!(own.contains("2666 --groups=77 echo x >>f: 2666\n"), "{own}");
    assert_eq!(own, plain);
}

#[test]
fn pjdfstest_passes() {
    pjdfstest("", &[]);
}

#[test]
fn pjdfstest_passes_with_two_backends_gone() {
    pjdfstest("", &[1, 4]);
}

#[test]
fn pjdfstest_passes_compressed_and_encrypted() {
    pjdfstest(&format!("compression = 'zstd'\n{ENCRYPTED}"), &[2]);
}

#[test]
fn fsx_passes_while_backends_are_deleted_under_it() {
    fsx("");
}

#[test]
fn fsx_passes_compressed_and_encrypted() {
    let rig = fsx(&format!("compression = 'zstd'\n{ENCRYPTED}"));
    rig.wait();
    assert!(number(&rig.status()["compression_saved_bytes"]) > 0);
}

/// `UDLRCFS_FSX_OPERATIONS` makes it longer.
fn fsx(settings: &str) -> Rig {
    let rig = Rig::mounted(6, settings);
    let operations = std::env::var("UDLRCFS_FSX_OPERATIONS").unwrap_or("10000".into());
    let mut rounds = 0;
    std::thread::scope(|scope| {
        let fsx = scope.spawn(|| {
            rig.try_sh(&format!("fsx -f '{SUITES}/fsx.toml' -N {operations} -S 1 -P . mnt/file"))
        });
        eventually("fsx has begun", || rig.at("file").exists() || fsx.is_finished());
        while !fsx.is_finished() {
            rig.delete([rounds % 6, (rounds + 1 + rounds / 6 % 5) % 6]);
            // So that fsx reads from the daemon.
            while !fsx.is_finished() && rig.status()["health"] != "healthy" {
                rig.sh("dd if=mnt/file iflag=nocache count=0 status=none");
            }
            rounds += 1;
        }
        fsx.join().unwrap().exits(0).says("All operations completed A-OK");
    });
    println!("{operations} operations, {rounds} pairs deleted, {}", rig.status()["counters"]);
    assert!(rounds > 0);
    rig
}

#[test]
fn a_file_without_a_name_lives_until_it_is_closed() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("file"), noise(1, 20 * MIB)).unwrap();
    let file = File::options().read(true).write(true).open(rig.at("file")).unwrap();
    fs::remove_file(rig.at("file")).unwrap();
    file.write_all_at(b"still", 0).unwrap();
    rig.wait();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let mut bytes = vec![0; 20 * MIB];
    file.read_exact_at(&mut bytes, 0).unwrap();
    assert!(bytes[..5] == *b"still" && bytes[5..] == noise(1, 20 * MIB)[5..]);
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    // After a crash nobody has it open.
    rig.crash();
    rig.mount();
    eventually("its space is freed", || rig.disk_bytes() < MIB as u64);
}

#[test]
fn a_temporary_file_can_be_given_a_name() {
    let rig = Rig::mounted(6, "");
    let mut file = File::from(
        rustix::fs::open(
            rig.at(""),
            OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC,
            Mode::RUSR,
        )
        .unwrap(),
    );
    file.write_all(b"whole").unwrap();
    file.sync_all().unwrap();
    assert_eq!(fs::read_dir(rig.at("")).unwrap().count(), 0);
    let by_descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::linkat(CWD, by_descriptor, CWD, rig.at("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(file);
    rig.remount();
    assert_holds(&rig.at("named"), b"whole");
}

#[test]
fn rename_flags() {
    let rig = Rig::mounted(6, "");
    rig.sh("echo file >mnt/one; mkdir -p mnt/deep/other; touch mnt/deep/other/inside");
    let rename =
        |from, to, flags| rustix::fs::renameat_with(CWD, rig.at(from), CWD, rig.at(to), flags);
    assert_eq!(rename("one", "deep/other", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("one", "nothing", RenameFlags::EXCHANGE), Err(Errno::NOENT));
    assert_eq!(rename("one", "deep", RenameFlags::WHITEOUT), Err(Errno::ISDIR));
    rename("one", "deep/other", RenameFlags::EXCHANGE).unwrap();
    rig.remount();
    assert_eq!(
        rig.sh("ls mnt/one; cat mnt/deep/other; stat -c %h mnt mnt/deep").out,
        "inside\nfile\n4\n2\n"
    );
}

#[test]
fn holes_are_punched_and_found() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("file"), noise(2, MIB)).unwrap();
    rig.sh("fallocate -p -o 64K -l 128K mnt/file; fallocate -z -o 1M -l 1M mnt/file; fallocate -n -l 3M mnt/file");
    rig.try_sh("fallocate -l 1P mnt/file").exits(1).says("No space");
    rig.remount();
    let file = File::open(rig.at("file")).unwrap();
    let seek = |to| rustix::fs::seek(&file, to).map(|found| found as usize / KIB);
    assert_eq!((seek(SeekFrom::Hole(0)), seek(SeekFrom::Data(64 << 10))), (Ok(64), Ok(192)));
    assert_eq!(
        (seek(SeekFrom::Hole(192 << 10)), seek(SeekFrom::Data(1 << 20))),
        (Ok(1024), Err(Errno::NXIO))
    );
    let found = file.metadata().unwrap();
    assert_eq!((found.len(), found.blocks()), (2 << 20, 3 * 1024 * 2));
}

#[test]
fn locks_exclude_other_processes() {
    let rig = Rig::mounted(6, "");
    let file = File::create(rig.at("lock")).unwrap();
    file.lock().unwrap();
    rig.try_sh("flock -n mnt/lock true").exits(1);
    file.unlock().unwrap();
    rig.sh("flock -n mnt/lock true");
}

#[test]
fn several_users_are_kept_to_their_rights() {
    let rig = shared("");
    let as_nobody = |script: &str| rig.try_sh(&format!("{AS_NOBODY} sh -ec '{script}'"));
    rig.sh("echo secret >mnt/private; chmod 600 mnt/private; echo open >mnt/public; mkdir -m 1777 mnt/tmp; touch mnt/tmp/roots");
    for forbidden in [
        "cat mnt/private",
        "touch mnt/new",
        "setfattr -n user.udlrcfs.class -v hot mnt/public",
        "setfattr -n user.udlrcfs.class -v hot mnt",
    ] {
        as_nobody(forbidden).exits(1).says("Permission denied");
    }
    as_nobody("rm -f mnt/tmp/roots").exits(1).says("not permitted");
    as_nobody("touch mnt/tmp/own; setfattr -n user.udlrcfs.class -v hot mnt/tmp/own; stat -c %U mnt/tmp/own").exits(0).says("nobody");

    rig.sh("setfacl -m u:nobody:r mnt/private");
    as_nobody("cat mnt/private").exits(0).says("secret");
    rig.sh("chmod g-r mnt/private");
    as_nobody("cat mnt/private").exits(1);

    rig.sh("setfattr -n trusted.t -v 1 mnt/public; setfattr -n security.s -v 2 mnt/public; chmod 4777 mnt/public; chown nobody:daemon mnt/tmp/own; chmod 2755 mnt/tmp/own");
    assert!(!as_nobody("getfattr -d -m- mnt/public").says("security.s").out.contains("trusted"));
    assert_eq!(
        as_nobody(
            "echo x >>mnt/public; setfacl -m u:7:r mnt/tmp/own; stat -c %a mnt/public mnt/tmp/own"
        )
        .out,
        "777\n755\n"
    );
}

#[test]
fn writing_drops_file_capabilities() {
    let rig = shared("");
    rig.sh("echo program >mnt/file");
    for change in [
        "echo more >>mnt/file",
        "truncate -s 3 mnt/file",
        "chown 1 mnt/file",
        "fallocate -p -l 1 mnt/file",
    ] {
        rig.sh(&format!("setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 mnt/file; {change}"));
        assert_eq!(errno(xattr(&rig.at("file"), "security.capability")), libc::ENODATA, "{change}");
    }
}

#[test]
fn xattrs_have_limits_and_flags() {
    let rig = Rig::mounted(6, "");
    let (file, value) = (rig.at("file"), "v".repeat(64 * KIB));
    fs::write(&file, "").unwrap();
    let accepted = (0..)
        .take_while(|index| set_xattr(&file, &format!("user.{index}"), &value).is_ok())
        .count();
    assert_eq!((accepted, errno(set_xattr(&file, "user.more", &value))), (15, libc::ENOSPC));
    let set = |name, flags| rustix::fs::setxattr(&file, name, b"", flags);
    assert_eq!(set("user.0", rustix::fs::XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(set("user.x", rustix::fs::XattrFlags::REPLACE), Err(Errno::NODATA));
    assert_eq!(errno(set_xattr(&file, "unknown.name", "")), libc::EOPNOTSUPP);
    rig.remount();
    assert_eq!(xattr(&file, "user.14").unwrap(), value);
}

#[test]
fn data_and_holes_come_in_whole_blocks() {
    let rig = Rig::mounted(3, "");
    let size = 40 * 4096 + 100;
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..20 {
        let file = File::create(rig.at(round.to_string())).unwrap();
        file.set_len(size).unwrap();
        let mut has_data = [false; 41];
        for _ in 0..round {
            let offset = random.u64(0..size - 10);
            file.write_all_at(&[1; 10], offset).unwrap();
            [offset, offset + 9].iter().for_each(|at| has_data[*at as usize / 4096] = true);
        }
        let next = |from: u64, wanted| {
            let block = (from / 4096..41).find(|&block| has_data[block as usize] == wanted);
            block.map(|block| from.max(block * 4096))
        };
        for from in (0..size).step_by(1024).chain([4095, size - 1]) {
            let seek = |to| rustix::fs::seek(&file, to);
            assert_eq!(seek(SeekFrom::Data(from)), next(from, true).ok_or(Errno::NXIO));
            assert_eq!(seek(SeekFrom::Hole(from)), Ok(next(from, false).unwrap_or(size)));
        }
    }
}
