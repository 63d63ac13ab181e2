//! Directories that several machines can reach. Each sshfs mount stands for one of them.

use std::fs;

use rustix::process::Signal;

use crate::support::*;

const SETTINGS: &str = "io_timeout = '3s'\n";

/// It sees `served` as its folder `nas`.
fn machine(served: &Rig) -> (Rig, Helper) {
    let rig = Rig::new(0, "");
    let backends = "backends = ['nas/d0/pool', 'nas/d1/pool', 'nas/d2/pool']\n";
    fs::write(rig.root.join("dirs.toml"), [SETTINGS, backends].concat()).unwrap();
    let sshfs = rig.hold(&format!(
        "mkdir nas; mkfifo in out; /usr/lib/openssh/sftp-server <in >out &
         : >ready; exec sshfs -f -o passive :{} nas >in <out",
        served.root.display()
    ));
    eventually("sshfs is mounted", || rig.mount_points().contains(&rig.root.join("nas")));
    (rig, sshfs)
}

#[test]
fn machines_take_turns_and_each_sees_what_the_other_has_written() {
    let server = Rig::new(3, SETTINGS);
    let [(first, _a), (second, _b)] = [(); 2].map(|()| machine(&server));
    first.mount();
    assert_eq!(first.status()["backends"][0]["lease_seconds"], 9);
    std::thread::scope(|scope| {
        for (rig, command) in [(&second, "mount mnt"), (&server, "mount mnt -o ro")] {
            let script = format!("udlrcfs {command} --backends dirs.toml");
            scope.spawn(move || {
                rig.try_sh(&script).exits(1).says("in use by another udlrcfs process, on")
            });
        }
    });
    first.umount();
    for (turn, rig) in [&second, &first, &second, &server, &first].into_iter().enumerate() {
        rig.mount();
        assert_eq!(rig.status()["health"], "healthy", "{turn}");
        rig.sh(&format!("echo {turn} >>mnt/log; head -c 3M /dev/urandom >mnt/{turn}"));
        rig.umount();
    }
    server.mount();
    assert_holds(&server.at("log"), b"0\n1\n2\n3\n4\n");
    server.sh("udlrcfs scrub mnt; ! ls d?/pool | grep lease");
}

#[test]
fn a_machine_that_was_replaced_gets_nothing_acknowledged() {
    let server = Rig::new(3, SETTINGS);
    let [(first, _a), (second, _b)] = [(); 2].map(|()| machine(&server));
    first.mount();
    first.sh("echo 1 >>mnt/log; sync mnt/log");
    first.signal(Signal::STOP);
    second.mount();
    first.signal(Signal::CONT);
    first.try_sh("echo stale >>mnt/log; sync mnt/log").exits(1);
    second.sh("echo 2 >>mnt/log; sync mnt/log");
    first.crash();
    second.crash();
    server.mount();
    assert_holds(&server.at("log"), b"1\n2\n");
    server.sh("! ls d?/pool | grep lease");
}

#[test]
fn a_length_that_was_cached_hides_no_commit() {
    let server = Rig::new(3, SETTINGS);
    let [(first, _a), (second, _b)] = [(); 2].map(|()| machine(&server));
    first.mount();
    let look = "find nas -type f -printf '%s\\n'";
    for name in ["one", "two", "three"] {
        second.sh(look);
        first.sh(&format!("echo {name} >>mnt/log; sync mnt/log"));
    }
    first.crash();
    server.sh("rm d?/pool/lease");
    second
        .sh(&format!("{look} || true; udlrcfs extract --backends dirs.toml copy; {look} || true"));
    second.mount();
    for log in [second.root.join("copy/log"), second.at("log")] {
        assert_holds(&log, b"one\ntwo\nthree\n");
    }
}

#[test]
fn a_reader_does_not_take_over_from_a_writer_that_woke_and_committed() {
    let server = Rig::new(3, SETTINGS);
    let [(first, _a), (second, _b)] = [(); 2].map(|()| machine(&server));
    first.mount();
    first.signal(Signal::STOP);
    second.mount_with(&["-o", "ro"]);
    first.signal(Signal::CONT);
    first.sh("echo late >mnt/log; sync mnt/log");
    first.crash();
    server.sh("rm d?/pool/lease");
    eventually("the leases are seen to be gone", || {
        second
            .try_sh("stat nas/d0/pool/lease || stat nas/d1/pool/lease || stat nas/d2/pool/lease")
            .code
            != 0
    });
    second
        .try_sh("udlrcfs mount mnt --backends dirs.toml -o remount,rw")
        .exits(1)
        .says("has been written since");
    second.remount();
    assert_holds(&second.at("log"), b"late\n");
}

#[test]
fn the_file_server_can_take_leases_too_and_a_reader_has_none() {
    let server = Rig::new(0, "");
    let entry = |index| format!("[[backends]]\npath = 'd{index}/pool'\nshared = true\n");
    fs::write(
        server.root.join("dirs.toml"),
        [SETTINGS.into(), entry(0), entry(1), entry(2)].concat(),
    )
    .unwrap();
    let (client, _sshfs) = machine(&server);
    server.sh("udlrcfs init --backends dirs.toml");
    client.mount_with(&["-o", "ro"]);
    server.mount();
    let write =
        || client.try_sh("udlrcfs mount mnt --backends dirs.toml -o remount,rw; touch mnt/file");
    write().exits(1);
    server.delete([1]);
    server.assert_heals();
    server.umount();
    write().exits(1);
    client.umount();

    // What it has listed before stays in the cache of sshfs for 20 s.
    let status = || client.try_sh("udlrcfs status --backends dirs.toml");
    eventually("the cache has expired", || {
        let ran = status();
        ran.code == 0 || ran.exits(1).says("its cache has expired").code == 0
    });
    client.mount_with(&["-o", "ro"]);
    write().exits(0);
    assert!(!client.log().rsplit("mounted").next().unwrap().contains("missing"));
    server.try_sh("udlrcfs status --backends dirs.toml").exits(1).says("in use by another");
}

#[test]
fn a_full_file_server_still_lets_the_pool_mount_and_delete() {
    let server = Rig::new(0, "");
    (0..3).for_each(|index| server.plug_in(index, "size=32M"));
    let (rig, _sshfs) = machine(&server);
    rig.mount();
    rig.sh("head -c 30M /dev/urandom >mnt/large; echo kept >mnt/small");
    rig.umount();
    server.sh("for disk in d?; do cat /dev/zero >$disk/filler || true; done");
    rig.mount();
    rig.sh("rm mnt/large");
    eventually("the deletion is saved", || rig.try_sh("sync mnt").code == 0);
    rig.remount();
    assert_eq!(rig.sh("ls mnt; cat mnt/small").out, "small\nkept\n");
}

#[test]
fn an_rclone_mount_is_refused_by_name() {
    let rig = Rig::new(0, "");
    fs::write(rig.root.join("dirs.toml"), "backends = ['disk', 'cloud/pool']").unwrap();
    rig.sh("mkdir served cloud");
    for mode in ["off", "writes"] {
        let _rclone = rig.start(
            "rclone",
            &format!("mount served cloud --config none --cache-dir cache --vfs-cache-mode {mode}"),
        );
        eventually("rclone is mounted", || rig.mount_points().contains(&rig.root.join("cloud")));
        rig.try_sh("udlrcfs init --backends dirs.toml")
            .exits(1)
            .says("cloud/pool")
            .says("rclone mount");
        rig.sh("umount -l cloud; test -z \"$(find served disk -type f)\"");
    }
}
