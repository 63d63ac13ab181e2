//! `sync` and `sync -f`, the loop device that they need, and the daemon's place in the I/O path.

use std::fs;
use std::path::Path;

use crate::support::*;

/// The daemon then does what it must on a kernel that tells no FUSE mount of `sync`.
const AS_ON_AN_OLD_KERNEL: &str = "setarch --uname-2.6";

/// Returns the daemon's pid, and the name of its loop device.
fn mount(rig: &Rig, prefix: &str) -> (String, String) {
    rig.sh(&format!("{prefix} udlrcfs mount mnt --backends dirs.toml --log log"));
    let device = rig.sh("basename $(readlink /sys/dev/block/$(findmnt -rno MAJ:MIN mnt))").out;
    (rig.status()["pid"].to_string(), device.trim().into())
}

/// A daemon that waited for its own mount would stay for ever.
fn kill(rig: &Rig, pid: &str) {
    rig.sh(&format!("kill -9 {pid}"));
    await_end(pid);
}

fn await_end(pid: &str) {
    eventually("the daemon has ended", || {
        fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count) <= 1
            && !fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|it| !it.contains(") Z"))
    });
}

#[test]
fn what_was_written_or_mapped_before_a_sync_outlives_a_crash() {
    let rig = Rig::new(3, "");
    let ways = ["", AS_ON_AN_OLD_KERNEL].map(|prefix| [(prefix, "sync"), (prefix, "sync -f mnt")]);
    let (mut program, bytes) = (Program::start(&rig.root), noise(1, 5 * MIB));
    for (prefix, sync) in ways.concat() {
        let (pid, _) = mount(&rig, prefix);
        // Each must find the trap set again.
        for round in ["a", "b", "c"] {
            fs::write(rig.root.join("source"), &bytes).unwrap();
            rig.sh(&format!("mv source mnt/moved-{round}"));
            program.run(&format!("start(0, 'mnt/mapped-{round}'), os.ftruncate(handles[0].fd, 4)"));
            program.run("handles[0].store(0, b'kept'), handles.update({len(handles): handles[0]})");
            rig.sh(sync);
        }
        kill(&rig, &pid);
        program = Program::start(&rig.root);
        rig.mount();
        assert_holds(&rig.at("moved-c"), &bytes);
        assert_eq!(rig.sh("cat mnt/mapped-*; rm mnt/*").out, "kept".repeat(3), "{sync}");
        rig.umount();
    }
}

#[test]
fn a_sync_fails_for_as_long_as_nothing_can_be_saved() {
    for prefix in ["", AS_ON_AN_OLD_KERNEL] {
        let rig = Rig::new(3, "");
        (0..3).for_each(|index| rig.plug_in(index, "size=32M"));
        mount(&rig, prefix);
        let mut program = Program::start(&rig.root);
        program
            .run("start(0, 'mnt/file'), handles[0].write(0, b'old'), handles[0].store(0, b'new')");
        program.run("handles[0].msync()");
        rig.unplug(&[0, 1]);
        program.run("handles[0].store(0, b'end')");
        (0..2).for_each(|_| drop(rig.try_sh("sync -f mnt").exits(1).says("Input/output error")));
        rig.try_sh("sync");
        rig.plug_back(&[0, 1]);
        rig.sh("udlrcfs wait mnt; sync -f mnt");
        assert_holds(&rig.at("file"), b"end");
    }
}

#[test]
fn a_daemon_that_is_killed_in_the_midst_of_syncs_and_refusals_ends() {
    for prefix in ["", AS_ON_AN_OLD_KERNEL].repeat(3) {
        let rig = Rig::new(3, "");
        (0..3).for_each(|index| rig.plug_in(index, "size=32M"));
        let (pid, device) = mount(&rig, prefix);
        let mut programs = [(); 3].map(|()| Program::start(&rig.root));
        programs[0].run("start(0, 'mnt/mapped'), os.ftruncate(handles[0].fd, 1 << 20)");
        programs[1].run("start(0, 'mnt/refused')");
        rig.exhaust("filler");
        programs[0].begin("[handles[0].store(0, noise(n, 4096)) for n in range(1 << 30)]");
        programs[1].begin("[attempt(handles[0].write, 0, b'x') for _ in range(1 << 30)]");
        programs[2].begin(&format!(
            "shell(': >ready; while sync -f mnt && sync /dev/{device}; do :; done 2>&-')"
        ));
        eventually("they run", || rig.root.join("ready").exists());
        std::thread::sleep(std::time::Duration::from_millis(300));
        kill(&rig, &pid);
        drop(programs);
        rig.mount();
    }
}

#[test]
fn a_daemon_that_is_the_last_in_its_namespace_can_be_killed() {
    for prefix in ["", AS_ON_AN_OLD_KERNEL] {
        let rig = Rig::new(3, "");
        rig.sh(&format!(
            "{prefix} unshare --mount udlrcfs mount mnt --backends dirs.toml --log log"
        ));
        kill(&rig, &rig.sh("udlrcfs status --json --backends dirs.toml").json()["pid"].to_string());
    }
}

#[test]
fn the_loop_device_goes_with_the_mount_however_that_ends() {
    let rig = Rig::new(3, "");
    let endings = [
        "udlrcfs umount mnt",
        "umount -i mnt",
        "kill PID",
        "kill -9 PID; sleep 0.5; udlrcfs umount mnt",
    ];
    for (prefix, ending) in
        ["", AS_ON_AN_OLD_KERNEL].into_iter().flat_map(|it| endings.map(|end| (it, end)))
    {
        let (pid, device) = mount(&rig, prefix);
        let shown = rig.sh("findmnt -no FSTYPE,SOURCE mnt; cat /sys/class/bdi/$(findmnt -rno MAJ:MIN mnt)-*/read_ahead_kb");
        assert_eq!(shown.out, format!("fuseblk.udlrcfs {}/dirs.toml\n2048\n", rig.root.display()));
        // The number rises whenever the device gets or loses a file.
        let sequence = || fs::read(format!("/sys/block/{device}/diskseq")).ok();
        let before = sequence();
        rig.sh(&ending.replace("PID", &pid));
        await_end(&pid);
        eventually("the device is free", || sequence() != before);
    }
}

#[test]
fn a_stopped_daemon_can_be_cut_off() {
    let rig = Rig::new(3, "");
    let (pid, _) = mount(&rig, AS_ON_AN_OLD_KERNEL);
    let ran = rig.try_sh(&format!(
        "kill -STOP {pid}; udlrcfs umount --force mnt & for _ in $(seq 600); do [ -e /proc/$! ] && sleep 0.1; done
        left=$(jobs -r); kill -CONT {pid}; wait $!; [ -z \"$left\" ] && ! findmnt mnt"
    ));
    ran.exits(0).says("detached");
    await_end(&pid);
}

#[test]
fn without_loop_devices_a_closed_file_is_committed_as_soon_as_writers_pause() {
    let rig = Rig::new(3, "");
    rig.sh("mount --bind /dev/null /dev/loop-control");
    rig.mount();
    assert_eq!(rig.sh("findmnt -no FSTYPE mnt").out, "fuse.udlrcfs\n");
    assert!(rig.log().contains("will not wait"));
    let journalled = |text: &str| rig.try_sh(&format!("grep -rq {text} d0/pool")).code == 0;
    // Commits that come by time alone are three seconds apart, so these would take a minute.
    let started = std::time::Instant::now();
    for text in (0..20).map(|index| format!("closed-{index}-")) {
        fs::write(rig.at("file"), &text).unwrap();
        eventually("it is committed", || journalled(&text));
    }
    assert!(started.elapsed().as_secs() < 50);
    rig.sh("umount /dev/loop-control");
}

#[test]
fn the_daemon_is_an_io_flusher_and_is_killed_late_and_its_hooks_are_neither() {
    const PF_MEMALLOC_NOIO: u64 = 0x80000;
    let standing = |folder: &Path, prefix: &str| {
        let read = |name| fs::read_to_string(folder.join(format!("{prefix}{name}"))).unwrap();
        let flags: u64 =
            read("stat").rsplit(") ").next().unwrap().split(' ').nth(6).unwrap().parse().unwrap();
        (flags & PF_MEMALLOC_NOIO != 0, read("oom_score_adj").trim().parse::<i32>().unwrap())
    };
    let record = |name| {
        format!(
            "['sh', '-c', 'for it in oom_score_adj stat; do cat /proc/$$/$it >{name}-$it; done; echo key']"
        )
    };
    let rig = Rig::in_memory(
        3,
        &format!(
            "on_health_change = {}\n[encryption]\nkey_command = {}",
            record("alert"),
            record("key")
        ),
    );
    rig.unplug(&[0]);
    eventually("the hook has run", || {
        fs::metadata(rig.root.join("alert-stat")).is_ok_and(|it| it.len() > 0)
    });
    let own = standing(Path::new("/proc/thread-self"), "");
    assert_eq!([standing(&rig.root, "alert-"), standing(&rig.root, "key-")], [own, own]);

    let capabilities = rustix::thread::capabilities(None).unwrap().effective;
    let may = capabilities.contains(rustix::thread::CapabilitySet::SYS_RESOURCE);
    let threads =
        fs::read_dir(format!("/proc/{}/task", rig.pid())).unwrap().map(|it| it.unwrap().path());
    let serving = Vec::from_iter(
        threads.filter(|it| fs::read(it.join("comm")).is_ok_and(|it| it.starts_with(b"fuser"))),
    );
    assert!(!serving.is_empty());
    serving.iter().for_each(|it| {
        assert_eq!(standing(it, ""), if may { (true, own.1.min(-900)) } else { own })
    });
}
