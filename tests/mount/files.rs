//! File operations, compared with the same on the machine's own filesystem.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::support::*;

#[test]
fn the_main_job() {
    let rig = Rig::new(6, "");
    fs::write(rig.root.join("big.iso"), noise(1, 50 * MIB)).unwrap();
    rig.sh("
        udlrcfs mount mnt --backends dirs.toml
        cp -a /usr/share/doc big.iso mnt/
        setfattr -n user.udlrcfs.class -v hot mnt/big.iso
        udlrcfs wait mnt
        udlrcfs umount mnt
        udlrcfs mount mnt --backends dirs.toml
        rm -rf d1/pool d4/pool
        diff -r --no-dereference /usr/share/doc mnt/doc
        cmp big.iso mnt/big.iso
        udlrcfs wait mnt
        udlrcfs status mnt
        udlrcfs umount mnt
    ");
    assert!(rig.backend(1).join("label").exists());
}

#[test]
fn random_writes_and_truncations_match_a_vector() {
    let rig = Rig::mounted(6, "");
    let (mut random, mut model) = (fastrand::Rng::with_seed(2), Vec::new());
    for round in 0..6 {
        let file =
            File::options().create(true).truncate(false).write(true).open(rig.at("file")).unwrap();
        for _ in 0..300 {
            let offset = random.usize(0..6 * MIB);
            match random.u8(0..40) {
                0 => file.set_len(offset as u64).map(|()| model.resize(offset, 0)).unwrap(),
                1 => file.sync_data().unwrap(),
                kind => {
                    let bytes =
                        noise(random.u64(..), random.usize(1..if kind < 6 { MIB } else { 9000 }));
                    file.write_all_at(&bytes, offset as u64).unwrap();
                    model.resize(model.len().max(offset + bytes.len()), 0);
                    model[offset..][..bytes.len()].copy_from_slice(&bytes);
                }
            }
        }
        assert_holds(&rig.at("file"), &model);
        file.sync_all().unwrap();
        drop(file);
        if round % 2 == 0 {
            rig.crash()
        } else {
            rig.umount()
        }
        rig.mount();
        assert_holds(&rig.at("file"), &model);
    }
}

#[test]
fn a_shell_session_leaves_the_same_tree_here_as_on_the_host() {
    let rig = Rig::mounted(6, "");
    let session = r#"
        umask 027; mkdir -p a/b/c empty gone; rmdir gone
        seq 50000 >a/numbers; ln a/numbers a/b/same; ln -s ../numbers a/b/link; ln -s nowhere dangling
        echo more >>a/b/same; truncate -s 1000 a/numbers; truncate -s 5000 a/numbers
        echo old >target; echo new >source; mv source target; mv a/b/c empty/c; mv -T empty moved
        mkfifo pipe; mknod device c 1 3; : >$'odd \xff\n name'; : >"$(printf 'n%.0s' {1..255})"
        chown 12:34 target; chmod 4711 target; chmod g+s moved; chgrp 56 moved; mkdir moved/heir
        setfattr -n user.note -v text a; setfattr -n trusted.t -v 0x00ff target
        setfattr -n user.gone -v x target; setfattr -x user.gone target
        setfacl -m u:77:rx a/numbers; setfacl -dm g:88:rwx a/b; mkdir a/b/acl; : >a/b/acl/file; chmod 640 a/numbers
        head -c 300000 /dev/zero | tr '\0' x >holes; fallocate -p -o 8192 -l 100000 holes; fallocate -l 400000 holes
        for wrong in 'rmdir a' 'mkdir a' 'ln a dir' 'mv -T a moved' 'mv a a/b' 'rm a' 'cat nothing' \
          "touch $(printf 'n%.0s' {1..256})" 'getfattr -n user.none a'; do $wrong 2>&1 || true; done
        find . -exec touch -h -d '1969-07-20 20:17:40.123456789' {} +
        find . -mindepth 1 -printf '%p %n %y\n' | sort
    "#;
    let on = |top: &str| rig.sh(&format!("mkdir -p {top}; cd {top}\n{session}")).out;
    assert_eq!(on("mnt"), on("host"));
    let expected = survey(&rig.root.join("host"));
    rig.sh("sync mnt");
    // Live, from the journal, and from a checkpoint.
    assert_eq!(survey(&rig.at("")), expected);
    rig.crash();
    rig.mount();
    assert_eq!(survey(&rig.at("")), expected);
    rig.remount();
    assert_eq!(survey(&rig.at("")), expected);
}

#[test]
fn parallel_writers_and_readers_keep_their_own_bytes() {
    let rig = Rig::mounted(6, "");
    std::thread::scope(|scope| {
        for seed in 0..8 {
            let path = rig.at(seed.to_string());
            scope.spawn(move || {
                for round in 0..3 {
                    let bytes = noise(seed * 10 + round, 19 * MIB + seed as usize);
                    fs::write(&path, &bytes).unwrap();
                    if seed % 2 == 0 {
                        File::open(&path).unwrap().sync_all().unwrap();
                    }
                    assert_holds(&path, &bytes);
                }
            });
        }
    });
    rig.remount();
    (0..8).for_each(|seed| {
        assert_holds(&rig.at(seed.to_string()), &noise(seed * 10 + 2, 19 * MIB + seed as usize))
    });
}

#[test]
fn a_directory_lists_each_name_once_while_it_is_being_emptied() {
    let rig = Rig::mounted(6, "");
    (0..3000).for_each(|index| fs::write(rig.at(format!("file-{index}")), "").unwrap());
    let removed = fs::read_dir(rig.at(""))
        .unwrap()
        .map(|entry| fs::remove_file(entry.unwrap().path()).unwrap());
    assert_eq!(removed.count(), 3000);
    assert_eq!(rig.sh("ls -a mnt").out, ".\n..\n");
}

/// Opens a directory, and reads a few names from `offset` on, each with the offset after it.
fn names_from(directory: &std::path::Path, offset: u64) -> (File, Vec<(String, u64)>) {
    let handle = File::open(directory).unwrap();
    rustix::fs::seek(&handle, rustix::fs::SeekFrom::Start(offset)).unwrap();
    let mut buffer = [std::mem::MaybeUninit::uninit(); 1000];
    let (mut entries, mut names) = (rustix::fs::RawDir::new(&handle, &mut buffer), Vec::new());
    while let Some(entry) = entries.next().map(Result::unwrap) {
        names.push((entry.file_name().to_str().unwrap().into(), entry.next_entry_cookie()));
        if entries.is_buffer_empty() {
            break;
        }
    }
    (handle, names)
}

#[test]
fn a_listing_goes_on_in_another_handle_and_another_mount() {
    let rig = Rig::mounted(3, "");
    rig.sh("touch mnt/{kept,gone}-{100..599}");
    let (mut offset, mut seen) = (0, Vec::new());
    for batch in 0.. {
        let (_, names) = names_from(&rig.at(""), offset);
        let Some(&(_, next)) = names.last() else { break };
        for (name, _) in names.into_iter().filter(|(name, _)| !name.starts_with("new")) {
            if name.starts_with("gone") {
                fs::remove_file(rig.at(&name)).unwrap();
            }
            seen.push(name);
        }
        offset = next;
        rig.sh(&format!("touch mnt/new-{batch} mnt/new; mv mnt/new mnt/kept-{}", 100 + batch));
        if batch == 10 {
            rig.remount();
        }
    }
    let count = seen.len();
    assert_eq!((count, std::collections::BTreeSet::from_iter(seen).len()), (1002, 1002));
}

#[test]
fn handles_on_a_large_directory_hold_no_copy_of_it() {
    let rig = Rig::mounted(3, "");
    (0..20_000).for_each(|index| drop(File::create(rig.at(format!("{index:0200}"))).unwrap()));
    rig.wait();
    let before = rig.peak_memory_bytes();
    let handles: Vec<_> = (0..100).map(|_| names_from(&rig.at(""), 0)).collect();
    // A copy for each would take 450 MiB.
    assert!(rig.peak_memory_bytes() < before + 50 * MIB && handles[99].1.len() > 2);
}
