//! The cache on real disks: what it serves, each way in which it can fail, and disks that stay asleep.

use std::fs;
use std::net::TcpListener;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::*;

const CACHE: &str = "[cache]\npath = 'ssd/cache'\nsize = '64 MiB'";
const FILE_BYTES: usize = 20 * MIB + 5;

/// Six backends, and a file that is tagged hot.
fn with_ssd(options: &str) -> Rig {
    let rig = Rig::new(6, CACHE);
    (0..6).for_each(|index| rig.plug_in(index, "size=1G"));
    rig.sh(&format!("mount --mkdir -t tmpfs -o {options} none ssd"));
    rig.mount();
    write_hot(&rig);
    rig
}

fn write_hot(rig: &Rig) {
    fs::write(rig.at("hot"), noise(1, FILE_BYTES)).unwrap();
    tag(&rig.at("hot"), "hot");
    rig.wait();
}

fn cached_bytes(rig: &Rig, path: &str) -> usize {
    number(&rig.inspect(path)["cached_bytes"]) as usize
}

#[track_caller]
fn assert_served_by_cache(rig: &Rig) {
    let (before, hits) =
        (rig.counter("backend_read_bytes"), number(&rig.status()["cache"]["hit_bytes"]));
    assert_holds(&rig.at("hot"), &noise(1, FILE_BYTES));
    assert_eq!(rig.counter("backend_read_bytes"), before);
    assert!(number(&rig.status()["cache"]["hit_bytes"]) >= hits + FILE_BYTES as u64);
}

/// Returns the cache's report.
#[track_caller]
fn assert_harmless(rig: &Rig, state: &str, remedy: &str) -> Value {
    assert_holds(&rig.at("hot"), &noise(1, FILE_BYTES));
    rig.sh("dd if=/dev/urandom of=mnt/new bs=1M count=5 conv=fsync; rm mnt/new");
    eventually(state, || rig.status()["cache"]["state"] == state);
    let status = rig.status();
    assert!(status["health"] == "healthy" && status["can_lose"] == 2, "{status:#}");
    assert_eq!(status["counters"]["checksum_errors"], 0);
    rig.sh("udlrcfs status mnt").says("Warning: the cache at").says(remedy);
    status["cache"].clone()
}

#[test]
fn it_serves_hot_files_across_mounts_within_its_size() {
    let rig = with_ssd("size=1G");
    assert_eq!(
        (cached_bytes(&rig, "hot"), &rig.status()["warnings"]),
        (FILE_BYTES, &Value::Array(vec![]))
    );
    assert_served_by_cache(&rig);
    rig.sh("udlrcfs status mnt").says("ok; 20.").says("has served 100%");
    rig.sh("udlrcfs inspect mnt/hot").says("Cached").says("cached, bytes 0-");

    (2..8)
        .for_each(|seed| fs::write(rig.at(format!("cold{seed}")), noise(seed, 16 * MIB)).unwrap());
    rig.wait();
    let copies = || rig.sh("find ssd -type f | sort").out;
    let before = copies();
    rig.remount();
    rig.sh("tar c mnt | wc -c; udlrcfs scrub mnt; udlrcfs wait mnt");
    assert_eq!(copies(), before);

    (0..8).for_each(|_| assert_holds(&rig.at("cold7"), &noise(7, 16 * MIB)));
    eventually("heat has earned it a place", || cached_bytes(&rig, "cold7") == 16 * MIB);
    rig.wait();
    let taken: usize = rig.sh("du -sB1 ssd | cut -f1").out.trim().parse().unwrap();
    assert!((48 * MIB..=number(&rig.status()["cache"]["used_bytes"]) as usize).contains(&taken));
    assert_eq!(rig.sh("find ssd/cache -perm /077").out, "");

    rig.umount();
    let idle = rig.sh("udlrcfs status --json --backends dirs.toml").json();
    assert!(number(&idle["cache"]["used_bytes"]) > 48 << 20 && idle["cache"]["state"] == "ok");
    rig.configure(&CACHE.replace("64", "24"));
    rig.mount();
    assert_served_by_cache(&rig);
    rig.wait();
    assert!(number(&rig.status()["cache"]["used_bytes"]) <= 24 << 20);
    assert_served_by_cache(&rig);

    rig.sh("touch ssd/cache/notes; for it in ssd/cache/*/shards/*; do touch $it/notes; done");
    rig.sh("rm mnt/*; udlrcfs wait mnt");
    assert_eq!(rig.sh("find ssd -type f -printf '%f\\n' | sort -u").out, "label\nnotes\n");
}

#[test]
fn one_that_is_deleted_or_rotten_is_filled_again() {
    let rig = with_ssd("size=1G");
    let first = shards(&rig.inspect("hot"))[0]["object"].as_str().unwrap().to_owned();
    rot_block(&rig.root.join("ssd/cache").join(&first), 3);
    assert_eq!(assert_harmless(&rig, "rotten", "check its disk")["rotten_copies"], 1);
    rig.wait();
    assert_served_by_cache(&rig);
    for deleted in [format!("ssd/cache/{first}"), "ssd/cache/label".into(), "ssd/cache".into()] {
        rig.sh(&format!("rm -r {deleted}; udlrcfs status mnt")).says("have been deleted");
        assert_holds(&rig.at("hot"), &noise(1, FILE_BYTES));
        rig.wait();
        eventually("it is filled", || cached_bytes(&rig, "hot") == FILE_BYTES);
        assert_served_by_cache(&rig);
    }
}

#[test]
fn nothing_is_written_below_a_disk_that_is_not_mounted() {
    let rig = with_ssd("size=1G");
    rig.sh("mount --mkdir --bind ssd aside; umount -l ssd");
    for _ in 0..2 {
        assert_harmless(&rig, "unmounted", "Mount that");
        rig.wait();
        assert_eq!(rig.sh("ls -A ssd").out, "");
        rig.remount();
    }
    rig.sh("mount --bind aside ssd");
    eventually("it is back", || rig.status()["cache"]["state"] == "ok");
    assert_served_by_cache(&rig);

    // An empty disk in its place is as good.
    rig.sh("umount -l ssd; mount -t tmpfs none ssd");
    eventually("it is filled", || {
        rig.root.join("ssd/cache").exists() && cached_bytes(&rig, "hot") == FILE_BYTES
    });

    rig.umount();
    rig.sh("umount ssd; mv dirs.toml real.toml; mv dirs.toml.cache real.toml.cache; ln -s real.toml dirs.toml");
    rig.configure(&CACHE.replace("ssd/cache", "ssd/renamed"));
    rig.mount();
    assert_harmless(&rig, "unmounted", "Mount that");
    rig.sh(": >real.toml.cache");
    assert_harmless(&rig, "failing", "give the file this line");
    assert_eq!(rig.sh("ls -A ssd").out, "");
}

#[test]
fn one_that_is_full_or_read_only_does_what_it_can() {
    let rig = with_ssd("size=14M");
    assert_harmless(&rig, "full", "lower `size`");
    assert!((8 * MIB..14 * MIB).contains(&cached_bytes(&rig, "hot")));
    rig.sh("mount -o remount,size=1G ssd");
    eventually("it has grown", || cached_bytes(&rig, "hot") == FILE_BYTES);
    rig.umount();
    rig.sh("mount -o remount,ro ssd");
    rig.mount();
    assert_harmless(&rig, "failing", "Read-only");
    assert_served_by_cache(&rig);
}

#[test]
fn a_write_that_was_refused_does_not_cap_it_for_good() {
    let rig = with_ssd("size=1G");
    // Like a quota, this does not show in the free space.
    rig.sh("mount -t tmpfs -o size=4k none ssd/cache/tmp");
    fs::write(rig.at("later"), noise(2, FILE_BYTES)).unwrap();
    tag(&rig.at("later"), "hot");
    eventually("it is full", || rig.status()["cache"]["state"] == "full");
    rig.sh("umount -l ssd/cache/tmp");
    eventually("it has filled", || cached_bytes(&rig, "later") == FILE_BYTES);
}

#[test]
fn other_files_pools_and_backends_are_left_alone() {
    let rig = with_ssd("size=1G");
    rig.umount();
    rig.sh("
        rm -r ssd/cache; mkdir -p ssd/files ssd/labelled ssd/linked; touch ssd/files/notes; echo mine >ssd/labelled/label
        cp -a d0/pool ssd/backend; cp -a d0/pool ssd/unlabelled; rm ssd/unlabelled/label; ln -s $PWD/d0/pool/???????????????? ssd/linked
        printf 'backends = [\"x\", \"y\"]\\n[cache]\\npath = \"ssd/other\"\\nsize = \"1 GiB\"' >other.toml
        udlrcfs mount mnt --backends other.toml; head -c 1M /dev/urandom >mnt/file; udlrcfs wait mnt; udlrcfs umount mnt");
    let contents = || rig.sh("find ssd -printf '%p %m %s %C@\\n' | sort").out;
    let before = contents();
    for (path, cause) in [
        ("files", "holds other files"),
        ("labelled", "holds other files"),
        ("backend", "is a backend"),
        ("unlabelled", "is a backend"),
        ("linked", "is a backend"),
        ("other", "cache of another pool"),
    ] {
        rig.configure(&CACHE.replace("ssd/cache", &format!("ssd/{path}")));
        rig.mount();
        assert_harmless(&rig, "foreign", cause);
        rig.sh("udlrcfs wait mnt").says("another `path`");
        rig.umount();
    }
    assert_eq!(contents(), before);
}

#[test]
fn one_that_hangs_holds_up_no_read_mount_or_unmount() {
    let rig = Rig::new(6, CACHE);
    rig.sh("mkdir real ssd; mount -t tmpfs none real");
    let passthrough = rig.start("bindfs", "-f --multithreaded -o direct_io real ssd");
    eventually("the passthrough is mounted", || rig.mount_points().len() == 2);
    rig.mount();
    write_hot(&rig);
    rig.umount();
    passthrough.signal(Signal::STOP);
    rig.mount();
    assert_harmless(&rig, "slow", "does not answer");
    passthrough.signal(Signal::CONT);
    eventually("it is back", || rig.status()["cache"]["state"] == "ok");
    assert_eq!(cached_bytes(&rig, "hot"), FILE_BYTES);
    passthrough.signal(Signal::STOP);
    assert_harmless(&rig, "slow", "does not answer");
    rig.sh("timeout 60 udlrcfs umount mnt");
    passthrough.signal(Signal::CONT);
}

#[test]
fn a_repair_saves_what_is_cached_after_four_backends_are_deleted() {
    let rig = with_ssd("size=1G");
    rig.umount();
    rig.delete([0, 1, 2, 3]);
    rig.sh("udlrcfs extract --backends dirs.toml rescued || [ $? = 3 ]");
    assert!(fs::read(rig.root.join("rescued/hot")).unwrap() == noise(1, FILE_BYTES));
    rig.sh("udlrcfs repair --backends dirs.toml; rm -r ssd/cache");
    rig.configure("");
    rig.mount();
    assert_holds(&rig.at("hot"), &noise(1, FILE_BYTES));
}

#[test]
fn the_backends_see_no_io_while_only_cached_files_are_used() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let rig = Rig::new(3, &format!("metrics = {port}\n[heat]\nhalf_life = '20s'\n{CACHE}"));
    rig.sh("
        mount --mkdir -t tmpfs none images; mount --mkdir -t tmpfs none ssd; n=0
        for option in strictatime relatime noatime; do
            truncate -s 1G images/$n; mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 images/$n
            mount --mkdir -o loop,$option images/$n d$n; n=$((n + 1))
        done");
    garage::give_up(listener);
    rig.mount_with(&["-o", "strictatime"]);
    write_hot(&rig);
    rig.sh("
        mkdir mnt/small; for n in $(seq 50); do head -c 9000 /dev/urandom >mnt/small/$n; done
        head -c 12M /dev/urandom >mnt/pieces; udlrcfs wait mnt
        for n in $(seq 47); do dd if=/dev/urandom of=mnt/pieces bs=64k count=1 seek=$((n * 4)) conv=notrunc status=none; done
        udlrcfs wait mnt");
    assert_eq!(cached_bytes(&rig, "pieces"), 12 * MIB);
    let requests = || {
        let count = "awk '{ print $1, $7, $12 }' /sys/class/block/$(basename $(findmnt -no SOURCE d$n))/stat";
        rig.sh(&format!(
            "for n in 0 1 2; do sync -f d$n/pool; done; for n in 0 1 2; do {count}; done"
        ))
        .out
    };
    // It could be mapped, so each `sync` has it written back.
    let _open = fs::File::options().read(true).write(true).open(rig.at("hot")).unwrap();
    // The last commit's label is read once, and ext4 ends its own work.
    sleep(Duration::from_secs(1));
    requests();
    let before = requests();
    // Long enough for promotion and defragmenting, which these reads have earned.
    for round in 0..26 {
        rig.sh(&format!(
            "[ {round} != 1 ] || echo 3 >/proc/sys/vm/drop_caches
            ls -lR mnt; stat mnt/small/*; df mnt; sync -f mnt; cat mnt/small/* | wc -c; udlrcfs status mnt; udlrcfs inspect mnt/hot
            {CURL} --fail http://127.0.0.1:{port}/{{metrics,status.json}}"
        ))
        .says("udlrcfs_cache_miss_bytes_total 0\n");
        assert_holds(&rig.at("hot"), &noise(1, FILE_BYTES));
        (round < 2).then(|| read_uncached(&rig.at("pieces")).unwrap());
        sleep(Duration::from_millis(500));
    }
    assert_eq!(requests(), before);
    assert_eq!(class_of(&rig.at("small/1")), "cold");
    fs::write(rig.at("new"), "wakes them").unwrap();
    eventually("heat has its effect", || class_of(&rig.at("small/1")) != "cold");
}
