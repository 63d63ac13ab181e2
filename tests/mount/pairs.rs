//! Two mishaps at once, where the kernel or the command line has a part. The simulator has the rest.

use std::fs;

use crate::support::*;

fn filled(options: &[&str], bytes: usize) -> Rig {
    let rig = Rig::on_disks(options, "");
    fs::write(rig.at("file"), noise(1, bytes)).unwrap();
    rig.wait();
    rig
}

fn action(rig: &Rig) -> String {
    rig.status()["next"]["action"].as_str().unwrap_or("none").into()
}

#[test]
fn a_disk_restored_from_a_scrubbed_copy_is_refused_and_outvotes_nobody() {
    for since in ["", "cp mnt/file mnt/newer"] {
        let rig = filled(&["size=60M"; 6], MIB);
        rig.sh(&format!(
            "mkdir copy; cp -a d? dirs.toml copy; udlrcfs scrub --backends copy/dirs.toml; {since}"
        ));
        rig.umount();
        rig.sh("rm -r d0/pool; cp -a copy/d0/pool d0");
        rig.try_sh("udlrcfs mount mnt --backends dirs.toml").exits(1).says("copy of the pool");
        rig.delete([0]);
        rig.mount();
        rig.assert_heals();
        assert_holds(&rig.at(if since.is_empty() { "file" } else { "newer" }), &noise(1, MIB));
    }
}

#[test]
fn degraded_holds_for_one_outage() {
    let rig = Rig::in_memory(6, "");
    rig.umount();
    rig.delete(0..3);
    rig.mount_with(&["--degraded"]);
    rig.assert_heals();
    rig.sh("umount -l d1 d2 d3 d4 d5");
    rig.try_sh("dd if=/dev/zero of=mnt/file count=1 conv=fsync").exits(1);
    assert_eq!(action(&rig), "force");
}

#[test]
fn read_only_disks_are_read_let_go_of_and_taken_back() {
    let rig = filled(&["size=60M"; 6], 5 * MIB);
    rig.umount();
    rig.sh("for d in d0 d1 d2; do mount -o remount,ro $d; done");
    rig.mount();
    let status = rig.try_sh("udlrcfs scrub mnt --json").exits(3).json();
    assert_eq!(status["backends"][0]["is_readable"], true);
    assert_holds(&rig.at("file"), &noise(1, 5 * MIB));
    assert_eq!(rig.counter("global_repairs") + rig.counter("local_repairs"), 0);

    rig.sh("mount -o remount,rw d0; mount -o remount,rw d1");
    rig.wait();
    let written = rig.counter("backend_written_bytes");
    rig.wait();
    assert_eq!((rig.counter("backend_written_bytes"), action(&rig)), (written, "replace".into()));
    eventually("it can be unmounted for a check", || rig.try_sh("umount d2").code == 0);
}

#[test]
fn deleting_makes_room_on_disks_that_others_have_filled_to_the_last_byte() {
    let fill = "for d in d?; do cat /dev/zero >>$d/other || true; done";
    let rig = filled(&["size=40M"; 4], 60 * MIB);
    rig.sh("cp mnt/file saved; head -c 30M saved >mnt/second; sync mnt/second");
    rig.sh(&format!("head -c 100K saved >mnt/new; {fill}"));
    rig.try_sh("sync mnt/new").exits(1);
    assert_eq!(action(&rig), "make-room");
    rig.sh("rm mnt/second");
    eventually("it is saved", || rig.try_sh("sync mnt/new").code == 0);
    rig.umount();

    rig.sh(fill);
    rig.mount();
    rig.sh("rm mnt/file");
    eventually("it is saved", || rig.try_sh("sync mnt/new").code == 0);
    rig.remount();
    rig.sh("head -c 100K saved | cmp - mnt/new; test ! -e mnt/file");
    rig.assert_heals();
}

#[test]
fn a_smaller_disk_is_healed_around_and_restripe_says_why_it_cannot_finish() {
    let rig = filled(&["size=30M"; 6], 50 * MIB);
    rig.sh("umount -l d1");
    rig.plug_in(1, "size=6M");
    eventually("it has healed", || rig.status()["health"] == "healthy");
    rig.try_sh("udlrcfs restripe mnt").exits(1).says("d1/pool is full");
    assert_eq!(action(&rig), "none");
    rig.umount();
    rig.delete([0, 2]);
    rig.mount_with(&["-o", "ro"]);
    assert_holds(&rig.at("file"), &noise(1, 50 * MIB));
    assert_eq!(action(&rig), "mount-writable");
}

#[test]
fn a_path_that_two_members_have_had_is_refused_with_commands_that_work() {
    let rig = filled(&["size=60M"; 4], MIB);
    rig.umount();
    rig.sh("rm -r d1/pool; mv d2/pool d1; mv d3/pool d2");
    rig.mount();
    let refusal = rig.try_sh("udlrcfs backend replace mnt d1/pool d3/pool").exits(2).err;
    let command = refusal.lines().find(|line| line.ends_with("is gone")).unwrap();
    assert!(command.contains(rig.status()["next"]["id"].as_str().unwrap()), "{command}");
    rig.sh(command);
    rig.assert_heals();
    assert_eq!(rig.states(), ["online"; 4]);
}

#[test]
fn disks_that_change_places_under_a_mount_are_not_given_up() {
    let rig = filled(&["size=60M"; 6], 5 * MIB);
    rig.sh("mv d0/pool moved; mv d1/pool d0; mv d2/pool d1; mv moved d2/pool");
    eventually("the advice is to mount again", || action(&rig) == "remount");
    rig.try_sh("udlrcfs repair mnt").exits(1).says("changed places");
    rig.try_sh("udlrcfs backend replace mnt d0/pool d6/pool").exits(1).says("changed places");
    rig.remount();
    rig.assert_heals();
}

#[test]
fn litter_comes_and_goes_unnoticed() {
    let rig = filled(&["size=60M"; 3], MIB);
    rig.sh("
        find d?/pool -type d -exec touch {}/.DS_Store {}/label.bak \\;
        mkdir -p d0/pool/.Trash/meta; udlrcfs wait mnt
        find d? '(' -name .DS_Store -o -name label.bak ')' -delete; rm -r d0/pool/.Trash d?/pool/tmp
        cp mnt/file mnt/copy; udlrcfs wait mnt");
    assert!(!rig.log().contains("WARN"), "{}", rig.log());
}

#[test]
fn root_leaves_a_pool_to_its_owner_and_a_locked_out_user_is_told_why() {
    let rig = Rig::new(3, "");
    let as_user = "setpriv --reuid nobody --regid nogroup --clear-groups ./udlrcfs";
    rig.sh(&format!("cp {UDLRCFS} .; chown -R nobody .; {as_user} init --backends dirs.toml"));
    rig.sh("rm dirs.toml.pool");
    rig.mount();
    rig.delete([0]);
    rig.sh("head -c 2M /dev/urandom >mnt/file; udlrcfs backend add mnt d3/pool");
    rig.assert_heals();
    rig.umount();
    assert_eq!(rig.sh("find d? dirs.toml* ! -user nobody").out, "");

    rig.sh("chown root d[012]/pool/*/shards/*/*");
    let scrubbed = rig.try_sh(&format!("{as_user} scrub --backends dirs.toml --json")).json();
    assert_eq!(scrubbed["next"]["action"], "grant-access");
    rig.sh("chown -R nobody d?; chown root d0/pool/label");
    rig.try_sh(&format!("{as_user} status --backends dirs.toml")).exits(3).says("chown -R");
    rig.sh("chown root d1/pool/label");
    rig.try_sh(&format!("{as_user} repair --backends dirs.toml"))
        .exits(1)
        .says("permission denied");
}

#[test]
fn metadata_that_is_deleted_everywhere_is_written_again_from_memory() {
    let rig = filled(&["size=60M"; 3], MIB);
    rig.sh("rm -r d?/pool/*/meta");
    rig.remount();
    rig.sh("rm -r d?/pool/*/meta d?/pool/label");
    eventually("it is repaired", || rig.try_sh("udlrcfs repair mnt").code == 0);
    rig.remount();
    assert_holds(&rig.at("file"), &noise(1, MIB));
}

#[test]
fn a_removal_that_ended_early_is_finished_by_the_advised_command_which_deletes_nothing() {
    let rig = filled(&["size=60M"; 4], MIB);
    rig.sh("cp -a d3/pool left; cp dirs.toml listed; udlrcfs backend remove mnt d3/pool");
    rig.umount();
    rig.sh("cp -a left/. d3/pool; cp listed dirs.toml");
    rig.mount();
    assert_eq!(action(&rig), "unlist");
    assert_eq!(rig.sh("udlrcfs backend remove mnt d3/pool >said; diff -r left d3/pool").out, "");
    assert_eq!(action(&rig), "none");
}

#[test]
fn what_a_crash_left_in_staging_does_not_keep_a_backend_from_joining() {
    let rig = Rig::on_disks(&["size=32M"; 3], "");
    rig.plug_in(3, "size=32M");
    rig.sh("mkdir -p d3/pool/tmp; touch d3/pool/tmp/{0123456789abcdef.udlrcfs,notes}");
    rig.try_sh("udlrcfs backend add mnt d3/pool").exits(2).says("not empty");
    rig.sh("rm d3/pool/tmp/notes; udlrcfs backend add mnt d3/pool");
    assert_eq!(rig.status()["backends"][3]["state"], "online");
}
