//! Crashes, power loss and limits of the machine, on real mounts.

use std::fs::{self, File};
use std::io::{self, Write};

use crate::support::*;

fn contents(index: u64) -> Vec<u8> {
    noise(index, [300, 9 * KIB, 700 * KIB, 5 * MIB][index as usize % 4])
}

/// Replaces a file as careful programs do, but relies on the order of writes and renames.
fn save(rig: &Rig, name: &str, index: u64) -> io::Result<()> {
    let staged = rig.at(format!("{name}.new"));
    fs::write(&staged, contents(index))?;
    fs::rename(&staged, rig.at(name))
}

#[test]
fn kill_9_under_load_and_two_backends_lost_needs_no_manual_step() {
    let rig = Rig::mounted(6, "");
    for round in 0..3 {
        let synced = std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let save_and_sync = |&index: &u64| {
                    save(&rig, &format!("{round}-{index}"), index)
                        .and_then(|()| File::open(rig.at(""))?.sync_all())
                        .is_ok()
                };
                (0..).take_while(save_and_sync).count() as u64
            });
            scope.spawn(|| (0..).try_for_each(|index| save(&rig, "unsynced", index % 4)));
            scope.spawn(|| {
                io::copy(&mut io::repeat(7), &mut File::create(rig.at("stream")).unwrap())
            });
            eventually("there is load", || rig.at(format!("{round}-{}", 5 + round)).exists());
            rig.crash();
            writer.join().unwrap()
        });
        rig.delete([round, round + 3]);
        rig.mount();
        (0..synced)
            .for_each(|index| assert_holds(&rig.at(format!("{round}-{index}")), &contents(index)));
        let if_present = |name| rig.at(name).exists().then(|| fs::read(rig.at(name)).unwrap());
        assert!(
            if_present("unsynced").is_none_or(|bytes| (0..4).any(|index| bytes == contents(index)))
        );
        assert!(if_present("stream").unwrap_or_default().iter().all(|&byte| byte == 7));
        rig.assert_heals();
    }
    assert!(rig.log().contains("cleared the dead mount"));
}

/// The images hold only what ext4 has sent to its device, which is what a power cut leaves.
#[test]
fn synced_files_survive_a_power_cut_on_ext4() {
    let rig = Rig::new(4, "");
    let each = |script: &str| drop(rig.sh(&format!("for d in d0 d1 d2 d3; do {script}; done")));
    each(
        "mkdir $d; truncate -s 256M $d.img; mkfs.ext4 -q $d.img; mount -o loop,commit=600 $d.img $d",
    );
    rig.mount();
    for index in 0..8 {
        save(&rig, &index.to_string(), index).unwrap();
        File::open(rig.at("")).unwrap().sync_all().unwrap();
    }
    // Enough for shards to be synced in batches.
    let large = noise(1, 200 * MIB);
    fs::write(rig.at("large"), &large).unwrap();
    rig.sh("sync mnt/large");
    // These commits overwrite zeros, so ext4 has no commit of its own to make.
    let (mut log, lines) = (File::create(rig.at("log")).unwrap(), noise(2, 6000));
    for line in lines.chunks(100) {
        log.write_all(line).and_then(|()| log.sync_data()).unwrap();
    }
    rig.crash();
    each("cp --sparse=always $d.img $d.cut; umount -l $d; mount -o loop $d.cut $d");
    rig.sh("tail -c 64 $(ls -t d0/pool/*/meta/journal-* | head -1) | cmp -n 64 - /dev/zero");
    rig.delete([2]);
    rig.mount();
    (0..8).for_each(|index| assert_holds(&rig.at(index.to_string()), &contents(index)));
    assert_holds(&rig.at("large"), &large);
    assert_holds(&rig.at("log"), &lines);
}

#[test]
fn zeros_ahead_of_a_journal_take_no_room_that_a_checkpoint_may_need() {
    let rig = Rig::new(2, "");
    rig.sh("for d in d0 d1; do truncate -s 48M $d.img; mkfs.ext4 -q $d.img; mount --mkdir -o loop $d.img $d; done");
    rig.mount();
    let mut log = File::create(rig.at("log")).unwrap();
    (0..20).for_each(|_| log.write_all(&[1; 100]).and_then(|()| log.sync_data()).unwrap());
    rig.try_sh("tail -c 64 $(ls -t d0/pool/*/meta/journal-* | head -1) | cmp -n 64 - /dev/zero")
        .says("differ");
}

#[test]
fn a_late_write_error_reaches_fsync_and_loses_nothing() {
    let rig = Rig::on_disks(&["size=32M"; 6], "");
    let mut file = File::create(rig.at("file")).unwrap();
    file.sync_all().unwrap();
    // Less than a stripe, so it waits in memory while others fill the disks.
    file.write_all(&noise(1, 768 * KIB)).unwrap();
    rig.sh("for d in d?; do ! cat /dev/zero >$d/hog; done");
    assert_eq!(errno(file.sync_all()), libc::ENOSPC);
    assert_eq!(errno(file.sync_all()), libc::ENOSPC);
    rig.sh("rm d?/hog");
    eventually("fsync succeeds", || file.sync_all().is_ok());
    rig.crash();
    rig.mount();
    assert_holds(&rig.at("file"), &noise(1, 768 * KIB));
}

#[test]
fn running_out_of_descriptors_fails_no_backend() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("stored"), noise(2, 2 * MIB)).unwrap();
    rig.wait();
    let mut file = File::create(rig.at("new")).unwrap();
    rig.limit_descriptors(3);
    file.write_all(b"kept").unwrap();
    assert_eq!(errno(read_uncached(&rig.at("stored"))), libc::EIO);
    assert!(file.sync_all().is_err());
    rig.limit_descriptors(1024);
    eventually("fsync succeeds", || file.sync_all().is_ok());
    assert_holds(&rig.at("stored"), &noise(2, 2 * MIB));
    rig.assert_heals();
    assert!(!["offline", "missing", "rotten"].iter().any(|word| rig.log().contains(word)));
    assert_eq!(rig.status()["background"]["healed"], 0);
}

/// Root is exempt from the limit on threads, so this pool is another user's.
#[test]
fn running_out_of_threads_fails_no_backend() {
    let rig = Rig::new(6, "");
    fs::write(rig.root.join("data"), noise(3, 60 * MIB)).unwrap();
    let ran = rig.sh_as_nobody(
        "
        ./udlrcfs mount -f mnt --backends dirs.toml 2>>log & daemon=$!
        until mountpoint -q mnt; do sleep 0.1; done
        cp data mnt/stored; ./udlrcfs umount mnt; wait $daemon
        ./udlrcfs mount -f mnt --backends dirs.toml 2>>log & daemon=$!
        until ./udlrcfs wait mnt; do sleep 0.1; done

        prlimit --pid $daemon --nproc=1:
        ./udlrcfs status mnt >/dev/null || echo 'no thread to answer'
        for job in 1 2 3 4; do
            (cp data mnt/$job && sync mnt/$job && cmp data mnt/stored || true) & jobs+=($!)
        done
        wait ${jobs[@]}
        prlimit --pid $daemon --nproc=$(ulimit -Hu):

        until cp data mnt/later && ./udlrcfs wait mnt; do sleep 0.1; done
        cmp data mnt/stored; cmp data mnt/later; ./udlrcfs status mnt
        ./udlrcfs umount mnt; wait $daemon
        ",
    );
    ran.says("no thread").says("healthy");
    assert!(!["offline", "missing", "rotten"].iter().any(|word| rig.log().contains(word)));
}
