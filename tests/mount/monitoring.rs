//! Metrics, logs, the health command, and who may see what.

use std::fs;
use std::net::TcpListener;

use crate::support::*;

#[test]
fn metrics_are_on_loopback_and_escape_their_labels() {
    let rig = Rig::new(0, "");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    fs::write(
        rig.root.join("dirs.toml"),
        format!("backends = ['a', 'b\"}} 9 \\']\nmetrics = {port}\nheal = 'off'"),
    )
    .unwrap();
    rig.try_sh("udlrcfs mount mnt --backends dirs.toml").exits(2).says("a free port");
    garage::give_up(taken);
    rig.mount();
    rig.sh("rm -r a; udlrcfs wait mnt");
    let page = rig.sh(&format!("{CURL} --fail http://127.0.0.1:{port}/metrics"));
    let page = page
        .says("udlrcfs_health{state=\"degraded\"} 1\n")
        .says("# TYPE udlrcfs_local_repairs_total counter");
    page.says(r#"/b\"} 9 \\",state="online"} 1"#);
    rig.sh(&format!("grep ' 0100007F:{port:04X} ' /proc/net/tcp"));
}

#[test]
fn the_health_command_gets_its_details_in_the_environment() {
    let record = r#"echo "$0 $UDLRCFS_PREVIOUS_HEALTH $UDLRCFS_HEALTH" >>changes; echo "$UDLRCFS_BACKENDS" >backends.json"#;
    let rig = Rig::mounted(
        6,
        &format!("heal = 'off'\non_health_change = ['sh', '-c', '{record}', '$(touch pwned)']"),
    );
    rig.wait();
    let changes = || fs::read_to_string(rig.root.join("changes")).unwrap_or_default();
    rig.delete([3]);
    eventually("the loss is told", || changes().lines().count() == 1);
    rig.sh("udlrcfs repair mnt");
    eventually("both changes are told", || changes().lines().count() == 2);
    rig.umount();
    assert_eq!(changes(), "$(touch pwned) healthy degraded\n$(touch pwned) degraded healthy\n");
    assert_eq!(rig.sh("cat backends.json").json()[3]["state"], "online");
}

#[test]
fn a_daemon_keeps_a_log() {
    let rig = Rig::new(6, "");
    rig.sh("udlrcfs mount mnt --backends dirs.toml --log named.log; rm -r d0; udlrcfs wait mnt; udlrcfs umount mnt");
    rig.sh("cat named.log").says("WARN missing backend=\"").says("INFO unmounted");
    // Where there is no journal, and where there is one.
    let journal = std::os::unix::net::UnixDatagram::bind(rig.root.join("journal")).unwrap();
    let cycle = "udlrcfs mount mnt --backends dirs.toml; udlrcfs umount mnt";
    let listen = "mkdir -p /run/systemd/journal; ln -s $PWD/journal /run/systemd/journal/socket";
    rig.sh(&format!(
        "unshare --mount sh -ec 'mount -t tmpfs none /run; {cycle}; {listen}; {cycle}'"
    ));
    assert_eq!(rig.sh("grep -c 'INFO mounted' state/udlrcfs/log").out, "1\n");
    journal.set_nonblocking(true).unwrap();
    let mut entry = [0; 4096];
    let entries = std::iter::from_fn(|| {
        journal
            .recv(&mut entry)
            .ok()
            .map(|length| String::from_utf8_lossy(&entry[..length]).into_owned())
    });
    assert!(entries.collect::<String>().contains("F_POOL"));
}

#[test]
fn other_users_can_neither_administer_a_pool_nor_read_its_backends() {
    let rig = Rig::new(6, "");
    rig.mount_with(&["-o", "allow_other"]);
    rig.sh("echo data >mnt/file; udlrcfs wait mnt; cp \"$(command -v udlrcfs)\" .");
    for command in
        ["status mnt", "scrub mnt", "umount mnt", "backend remove mnt d0/pool", "inspect mnt/file"]
    {
        let as_nobody =
            format!("setpriv --reuid nobody --regid nogroup --clear-groups ./udlrcfs {command}");
        rig.try_sh(&as_nobody).exits(1).says("only root and the user who mounted");
    }
    assert_eq!(rig.sh("find d?/pool -mindepth 1 -perm /077").out, "");
}

#[test]
fn file_names_cannot_drive_the_terminal() {
    let rig = Rig::mounted(6, "");
    let name = "mnt/evil\x1b]0;x\x07\nforged line";
    fs::write(rig.root.join(name), "x").unwrap();
    (0..20).for_each(|_| drop(fs::read(rig.root.join(name))));
    for command in [
        "status mnt",
        "inspect mnt/evil*",
        "class -r mnt",
        "inspect \"$(echo mnt/evil*)\"/x",
        "umount mnt/evil*",
    ] {
        let ran = rig.try_sh(&format!("udlrcfs {command}")).says("evil");
        assert!(
            ![ran.out, ran.err]
                .iter()
                .any(|text| text.contains(['\x1b', '\x07']) || text.contains("\nforged")),
            "{command}"
        );
    }
}

#[test]
fn a_read_only_mount_raises_alerts_too() {
    let rig = Rig::mounted(3, "on_health_change = ['touch', 'alerted']");
    rig.umount();
    rig.mount_with(&["-o", "ro"]);
    rig.wait();
    // Long enough for the daemon to have seen the pool healthy.
    std::thread::sleep(std::time::Duration::from_secs(1));
    rig.delete([1]);
    eventually("the command has run", || rig.root.join("alerted").exists());
}
