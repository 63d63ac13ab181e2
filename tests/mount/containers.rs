//! Overlays, bind mounts and other namespaces.

use std::fs;

use parking_lot::Mutex;

use crate::support::*;

const OVERLAY: &str = "mount --mkdir -t overlay -o lowerdir=$PWD/lower,upperdir=$PWD/mnt/upper,workdir=$PWD/mnt/work none merged";

/// Beside a copy that stays, any overlay on the machine that has relative paths might be on the pool.
static RELATIVE_OVERLAY: Mutex<()> = Mutex::new(());

#[test]
fn an_overlay_keeps_its_upper_layer_in_the_pool() {
    let rig = Rig::mounted(3, "");
    rig.sh("mkdir -p lower/{emptied,kept} mnt/{upper,work}; cd lower; for name in moved deleted changed emptied/old; do echo $name >$name; done");
    rig.sh(OVERLAY);
    rig.sh("cd merged; mv moved kept/there; rm deleted; echo more >>changed; rm -r emptied; mkdir emptied; sync changed");
    rig.try_sh("udlrcfs umount mnt").exits(1).says("overlay at").says("merged");
    rig.sh("umount merged");
    rig.crash();
    rig.mount();
    assert_eq!(rig.sh("stat -c '%F %t,%T' mnt/upper/moved").out, "character special file 0,0\n");
    let seen = rig
        .sh(&format!(
            "{OVERLAY}; cd merged; find . | sort | xargs; cat changed kept/there; touch new"
        ))
        .out;
    assert_eq!(seen, ". ./changed ./emptied ./kept ./kept/there\nchanged\nmore\nmoved\n");
}

#[test]
fn an_overlay_that_no_table_shows_is_not_cut_off_either() {
    let _alone = RELATIVE_OVERLAY.lock();
    let rig = Rig::mounted(3, "");
    rig.sh(&format!("mkdir lower mnt/{{upper,work}}; {}", OVERLAY.replace("$PWD/", "")));
    let _bystander =
        rig.hold("exec unshare --mount sh -ec 'umount merged; : >ready; exec sleep 900'");
    for pool in ["mnt", "--backends dirs.toml"] {
        rig.try_sh(&format!("udlrcfs umount {pool}"))
            .exits(1)
            .says("still busy")
            .says("--force --backends");
    }
    rig.sh("echo late >merged/file; udlrcfs status --backends dirs.toml").says("mounted by");
    rig.sh("umount merged");
    assert_eq!(rig.await_exit(), 0);
    rig.mount();
    assert_holds(&rig.at("upper/file"), b"late\n");
}

#[test]
fn umount_names_whoever_it_would_cut_off() {
    let rig = Rig::mounted(3, "");
    rig.sh("mkdir bound mnt/volume; cp /bin/sleep mnt/nap");
    for (container, words) in [
        ("exec 3>mnt/log", "in use by"),
        ("cd mnt/volume", "in use by"),
        ("mount --bind mnt/volume bound; umount mnt", "also mounted at"),
        ("mount --bind mnt bound; exec 3>bound/log; umount -l bound mnt", "in use by"),
    ] {
        let ready = rig.root.join("ready");
        let user = rig.hold(&format!(
            "exec unshare --mount sh -ec '{container}; : >{ready:?}; exec sleep 900'"
        ));
        for pool in ["mnt", "--backends dirs.toml"] {
            let ran = rig.try_sh(&format!("udlrcfs umount {pool}")).exits(1).says("still mounted");
            ran.says(words).says(&format!("process {} (sleep", user.0.id()));
        }
    }
    rig.sh("mount --bind mnt/volume bound");
    rig.try_sh("udlrcfs umount mnt").exits(1).says("also mounted at").says("/bound");
    rig.try_sh("udlrcfs umount bound").exits(1).says("also mounted at").says("/mnt");
    rig.sh("umount bound; truncate -s 1M mnt/image");
    let with_loop = "device=$(losetup -f --show mnt/image); trap 'losetup -d $device' EXIT";
    rig.try_sh(&format!("{with_loop}; udlrcfs umount mnt")).exits(1).says("loop device");
    rig.umount();
}

#[test]
fn a_recursive_bind_of_a_folder_above_is_a_use_unless_it_follows_the_mount() {
    let rig = Rig::new(3, "");
    let (root, elsewhere) = (rig.root.display(), tempfile::tempdir().unwrap());
    let bind = format!("mount --rbind {root} {}", elsewhere.path().display());
    rig.mount();
    let container = rig.hold(&format!(
        "exec unshare --mount sh -ec '{bind}; umount mnt; : >ready; exec sleep 900'"
    ));
    rig.try_sh("udlrcfs umount mnt").exits(1).says("also mounted at");
    drop(container);
    let unbind = format!("trap 'umount -l {}' EXIT", elsewhere.path().display());
    rig.try_sh(&format!("{bind}; {unbind}; udlrcfs umount mnt")).exits(1).says("also mounted at");
    rig.umount();

    rig.sh(&format!("mount --bind {root} {root}; mount --make-shared {root}"));
    rig.mount();
    rig.sh(&format!("{bind}; {unbind}; udlrcfs umount mnt"));
    assert_eq!(rig.await_exit(), 0);
}

#[test]
fn umount_leaves_alone_what_a_follower_has_mounted_in_the_place_of_its_copy() {
    let _alone = RELATIVE_OVERLAY.lock();
    let rig = Rig::mounted(3, "");
    let follower = "umount mnt; mount -t tmpfs none mnt; echo kept >mnt/file; : >ready; until [ -e go ]; do sleep 0.1; done; cp mnt/file seen; : >done";
    let _namespaces = rig.hold(&format!(
        "exec unshare --mount --propagation shared sh -c 'timeout 90 unshare --mount --propagation slave sh -c \"{follower}\"; exec sleep 900'"
    ));
    rig.sh("udlrcfs umount mnt; : >go");
    eventually("it has looked", || rig.root.join("done").exists());
    assert_holds(&rig.root.join("seen"), b"kept\n");
}

#[test]
fn an_overlay_is_seen_in_a_container_that_no_longer_has_the_mount() {
    let rig = Rig::mounted(3, "");
    rig.sh("mkdir lower mnt/{upper,work}");
    let _container = rig.hold(&format!(
        "exec unshare --mount sh -ec '{OVERLAY}; umount mnt; : >ready; exec sleep 900'"
    ));
    rig.try_sh("udlrcfs umount mnt").exits(1).says("still mounted").says("overlay at");
}

#[test]
fn an_idle_copy_of_the_mount_holds_nothing_up() {
    let _alone = RELATIVE_OVERLAY.lock();
    let rig = Rig::mounted(3, "");
    let [bystander, _confined] = ["", "--map-root-user"].map(|how| {
        rig.hold(&format!("exec unshare {how} --mount sh -ec ': >ready; exec sleep 900'"))
    });
    fs::write(rig.at("file"), "saved").unwrap();
    rig.sh("udlrcfs umount mnt; flock -n d0/pool true");
    rig.try_sh(&format!("grep -F \"$PWD/mnt\" /proc/{}/mounts", bystander.0.id())).exits(1);
    assert_eq!(rig.await_exit(), 0);
    rig.mount();
    assert_holds(&rig.at("file"), b"saved");
}

#[test]
fn a_pool_that_only_a_container_still_has_is_reached_by_its_backends() {
    let rig = Rig::mounted(3, "");
    let writer = rig.hold(
        "exec unshare --mount sh -ec 'exec 3>mnt/log; echo one >&3; : >ready; exec sleep 900'",
    );
    let named = format!("process {} (sleep", writer.0.id());
    rig.sh("umount mnt");
    assert_eq!(rig.sh("udlrcfs status --json --backends dirs.toml").json()["pid"], rig.pid());
    rig.try_sh("udlrcfs mount mnt --backends dirs.toml")
        .exits(1)
        .says(&named)
        .says("umount --backends");
    rig.try_sh("udlrcfs umount --backends dirs.toml").exits(1).says(&named);
    rig.sh("udlrcfs umount --force --backends dirs.toml");
    assert_eq!(rig.await_exit(), 0);
    rig.try_sh("udlrcfs umount --backends dirs.toml").exits(2).says("no daemon serves");
    rig.mount();
    assert_holds(&rig.at("log"), b"one\n");
}

#[test]
fn commands_cross_namespaces_but_take_no_other_pool_for_this_one() {
    let rig = Rig::mounted(3, "");
    for apart in ["--net", "--pid --fork --mount-proc"] {
        for pool in ["mnt", "--backends dirs.toml"] {
            let ran = rig.sh(&format!("unshare {apart} udlrcfs status --json {pool}"));
            assert_eq!(ran.json()["pid"], rig.pid());
        }
    }
    // The same paths, with other disks behind them.
    let other = "umount mnt; for disk in d?; do mount -t tmpfs none $disk; done";
    let ran = rig
        .try_sh(&format!("unshare --mount sh -ec '{other}; udlrcfs umount --backends dirs.toml'"));
    ran.exits(2).says("no daemon serves");
    rig.wait();
}
