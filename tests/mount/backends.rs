//! Backends that are unmounted, moved, outdated, read-only, hung or slow.

use std::fs::{self, File};
use std::io::Write;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::*;

fn with_file(rig: Rig) -> Rig {
    fs::write(rig.at("file"), noise(1, 20 * MIB)).unwrap();
    rig.wait();
    rig
}

#[track_caller]
fn assert_file(rig: &Rig) {
    assert_holds(&rig.at("file"), &noise(1, 20 * MIB));
}

#[test]
fn the_mount_point_of_an_unmounted_disk_is_never_written() {
    let rig = with_file(Rig::on_disks(&["size=256M"; 6], ""));
    rig.sh("mkdir shelf; mount --bind d2 shelf; umount -l d2");
    for _ in ["while mounted", "and after a remount"] {
        fs::write(rig.at("more"), noise(2, 2 * MIB)).unwrap();
        rig.try_sh("udlrcfs repair mnt").exits(3).says("its disk was mounted at");
        assert_eq!((&*rig.states()[2], rig.sh("ls -A d2").out), ("offline", String::new()));
        assert_file(&rig);
        rig.remount();
    }
    rig.sh("mount --bind shelf d2");
    rig.assert_heals();
    assert_eq!(rig.status()["background"]["healed"], 0);

    // An empty disk in its place is filled with no command.
    rig.sh("umount -l d2");
    rig.plug_in(2, "size=256M");
    eventually("it is refilled", || number(&rig.status()["background"]["healed"]) > 0);
    rig.assert_heals();
}

#[test]
fn backends_are_known_by_their_labels() {
    let rig = with_file(Rig::mounted(6, ""));
    rig.umount();
    rig.sh(r#"
        mv d0/pool swap; mv d1/pool d0/pool; mv swap d1/pool; mv d5/pool elsewhere
        echo 'backends = ["elsewhere", "d4/pool", "d3/pool", "d2/pool", "d1/pool", "d0/pool"]' >dirs.toml
    "#);
    rig.mount();
    assert_eq!(rig.status()["health"], "healthy");
    assert_file(&rig);
    assert_eq!(rig.counter("local_repairs") + rig.counter("global_repairs"), 0);
    // Its new place is remembered.
    rig.sh("rm -r elsewhere");
    rig.assert_heals();
    assert!(rig.root.join("elsewhere/label").exists() && !rig.backend(5).exists());
}

#[test]
fn another_pools_backend_and_an_unknown_path_are_never_written() {
    let (rig, other) = (with_file(Rig::mounted(6, "")), with_file(Rig::mounted(6, "")));
    rig.umount();
    other.umount();
    rig.sh(&format!(
        "rm -r d3/pool; cp -a '{}' d3/pool; sed -i 's|]|, \"new\"]|' dirs.toml",
        other.backend(3).display()
    ));
    let foreign = survey(&rig.backend(3));
    rig.mount();
    fs::write(rig.at("more"), noise(2, 2 * MIB)).unwrap();
    rig.try_sh("udlrcfs repair mnt").exits(3).says("another pool's label");
    assert_eq!(
        rig.states(),
        ["online", "online", "online", "offline", "online", "online", "unassigned"]
    );
    assert_eq!((survey(&rig.backend(3)), rig.root.join("new").exists()), (foreign, false));
    assert_file(&rig);
}

#[test]
fn an_old_copy_that_comes_back_resurrects_nothing() {
    let rig = with_file(Rig::mounted(6, ""));
    rig.sh("echo old >mnt/changed; head -c 5M /dev/urandom >mnt/deleted; udlrcfs wait mnt; cp -a d0/pool old0; cp -a d1/pool old1");
    rig.sh("echo new >mnt/changed; rm mnt/deleted; udlrcfs class mnt/file hot; udlrcfs wait mnt");
    let (tree, bytes) = (survey(&rig.at("")), rig.disk_bytes());
    let replace = "rm -r d[01]/pool; cp -a old0 d0/pool; cp -a old1 d1/pool";
    rig.umount();
    for restore in [replace, replace, "cp -a old0/. d0/pool; cp -a old1/. d1/pool"] {
        rig.sh(restore);
        if !rig.is_mounted() {
            rig.mount();
        }
        rig.assert_heals();
        assert_eq!(survey(&rig.at("")), tree, "{restore}");
        assert!(rig.disk_bytes().abs_diff(bytes) < 200 * KIB as u64, "{restore} leaves orphans");
    }
}

#[test]
fn halves_written_apart_are_refused_and_either_can_be_kept() {
    let rig = Rig::mounted(4, "tolerate = 2\nheal = \"off\"");
    rig.sh("echo shared >mnt/shared");
    rig.umount();
    for (away, name) in [("d2/pool d3/pool", "left"), ("d0/pool d1/pool", "right")] {
        rig.sh(&format!("fault.sh take-away {away}"));
        rig.mount_with(&["--degraded"]);
        fs::write(rig.at(name), name).unwrap();
        rig.umount();
        rig.sh(&format!("fault.sh bring-back {away}"));
    }
    let before = survey(&rig.root.join("d0"));
    rig.try_sh("udlrcfs mount mnt --backends dirs.toml --degraded")
        .exits(1)
        .says("diverged")
        .says("d0/pool, ")
        .says("move the other side");
    assert_eq!(survey(&rig.root.join("d0")), before);

    rig.sh("fault.sh take-away d2/pool d3/pool; echo 'backends = [\"d2/pool.away\", \"d3/pool.away\"]' >side.toml");
    rig.try_sh("udlrcfs extract --backends side.toml rescued").exits(3);
    rig.mount_with(&["--degraded"]);
    // Nor may the other side slip in while the pool is mounted.
    rig.sh("cp -a d2/pool.away d2/pool; udlrcfs wait mnt");
    assert_eq!(rig.states()[2], "offline");
    rig.sh("rm -r d2/pool; udlrcfs repair mnt");
    assert_eq!(rig.sh("cat mnt/* rescued/right").out, "leftshared\nright");
}

#[test]
fn a_disk_that_turns_read_only_is_still_read() {
    let rig = with_file(Rig::on_disks(&["size=256M"; 6], "heal = \"off\""));
    eventually("the disk is read-only", || rig.try_sh("mount -o remount,ro d0").code == 0);
    rig.sh("echo more >mnt/more; sync mnt/more");
    // A write or a probe may be the first to notice, and each has its own words.
    let status = rig.try_sh("udlrcfs status mnt").exits(3).says("it cannot be written");
    assert!(status.out.to_lowercase().contains("read-only"));
    rig.umount();
    // Without it, three of six would be gone.
    rig.delete([1, 2]);
    rig.mount();
    assert_file(&rig);
    rig.umount();
    rig.sh("mount -o remount,rw d0; udlrcfs repair --backends dirs.toml");
}

/// Six backends, of which the first lies behind a FUSE passthrough with these options.
fn behind_passthrough(options: &str, settings: &str) -> (Helper, Rig) {
    let rig = Rig::new(6, settings);
    rig.sh("mkdir real d0; mount -t tmpfs -o size=1G none real");
    let passthrough = rig.start("bindfs", &format!("-f --multithreaded {options} real d0"));
    eventually("the passthrough is mounted", || rig.mount_points().len() == 2);
    (1..6).for_each(|index| rig.plug_in(index, "size=1G"));
    rig.mount();
    (passthrough, with_file(rig))
}

#[test]
fn a_backend_that_hangs_is_waited_for_once() {
    let (passthrough, rig) = behind_passthrough("-o attr_timeout=0", "io_timeout = \"3s\"");
    passthrough.signal(Signal::STOP);
    let started = Instant::now();
    assert_file(&rig);
    let mut file = File::create(rig.at("log")).unwrap();
    for _ in 0..50 {
        file.write_all(b"line\n").and_then(|()| file.sync_all()).unwrap();
        read_range(&rig.at("file"), 0, 4096).unwrap();
        assert_eq!(rig.states()[0], "offline");
    }
    drop(file);
    rig.umount();
    // Waiting for each of those 150 requests would take 450 s.
    println!("{:?} in all", started.elapsed());
    assert!(started.elapsed() < Duration::from_secs(150));

    rig.mount();
    assert_eq!(rig.states()[0], "offline");
    passthrough.signal(Signal::CONT);
    eventually("it is taken back", || rig.status()["health"] == "healthy");
}

#[test]
fn a_slow_backend_is_read_around() {
    let (_passthrough, rig) = behind_passthrough("--read-rate=2M", "");
    fs::write(rig.at("large"), noise(3, 100 * MIB)).unwrap();
    rig.wait();
    rig.sh("find d0 -type f -exec dd if={} iflag=nocache count=0 status=none ';'");
    assert_holds(&rig.at("large"), &noise(3, 100 * MIB));
    let inspection = rig.inspect("large");
    let on_it = shards(&inspection)
        .into_iter()
        .filter(|it| rig.index_of(&it["backend"]) == 0 && !items(&it["ranges"]).is_empty());
    let blocks = on_it.map(|it| range_in(it).len() as u64 / 4096).sum::<u64>();
    assert!(
        rig.counter("slow_bypasses") > blocks / 3,
        "{} of {blocks}",
        rig.counter("slow_bypasses")
    );
    assert_eq!((&rig.status()["health"], rig.counter("local_repairs")), (&"healthy".into(), 0));
}

#[test]
fn a_returning_backend_with_a_rotten_journal_does_not_make_an_old_tree_current() {
    let rig = Rig::mounted(3, "heal = \"off\"");
    rig.sh("fault.sh take-away d2/pool; for name in FIRST last; do echo $name >mnt/$name; sync mnt; done");
    rig.crash();
    rig.sh("sed -i s/FIRST/ROTTN/ d0/pool/*/meta/journal-*; fault.sh take-away d0/pool d1/pool; fault.sh bring-back d2/pool");
    rig.mount();
    rig.sh("fault.sh bring-back d0/pool; udlrcfs wait mnt");
    assert_eq!((&*rig.states()[0], errno(fs::write(rig.at("new"), ""))), ("offline", libc::EROFS));
    rig.sh("fault.sh bring-back d1/pool");
    rig.remount();
    assert_holds(&rig.at("last"), b"last\n");
}

#[test]
fn a_stat_is_answered_while_many_changes_wait_for_a_commit() {
    let (passthrough, rig) = behind_passthrough("-o attr_timeout=0", "io_timeout = \"1h\"");
    rig.sh("mkdir mnt/{0..23}");
    rig.umount();
    rig.mount_with(&["-o", "dirsync"]);
    passthrough.signal(Signal::STOP);
    let mut waiting: Vec<_> =
        (0..24).map(|at| rig.start("mkdir", &format!("mnt/{at}/new"))).collect();
    let is_forced = rustix::fs::AtFlags::STATX_FORCE_SYNC;
    let links = |at: usize| {
        let wanted = rustix::fs::StatxFlags::NLINK;
        rustix::fs::statx(rustix::fs::CWD, rig.at(at.to_string()), is_forced, wanted)
            .unwrap()
            .stx_nlink
    };
    eventually("all have reached the daemon", || (0..24).all(|at| links(at) == 3));
    assert!(waiting.iter_mut().all(|it| it.0.try_wait().unwrap().is_none()));
    passthrough.signal(Signal::CONT);
    assert!(waiting.iter_mut().all(|it| it.0.wait().unwrap().success()));
}
