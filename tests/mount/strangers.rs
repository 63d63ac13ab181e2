//! Each guard against the other users of a machine.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::support::*;

const PORT: (&str, u16) = ("127.0.0.1", 9464);

fn with_metrics() -> Rig {
    let rig = Rig::new(3, "metrics = 9464");
    rig.isolate_network();
    rig
}

fn scrape(rig: &Rig) -> Ran {
    rig.try_sh(&format!("{CURL} --fail http://127.0.0.1:9464/metrics"))
}

fn cap_memory(rig: &Rig) {
    rig.sh(&format!("prlimit --pid {0} --data=$(( ($(awk '/VmData/ {{ print $2 }}' /proc/{0}/status) + 500000) * 1024 ))", rig.pid()));
}

#[test]
fn no_request_to_the_metrics_port_harms_the_daemon() {
    let rig = with_metrics();
    rig.mount();
    cap_memory(&rig);
    let endless = format!("GET /metrics HTTP/1.1\r\nX: {}", "x".repeat(20 * MIB));
    for request in [
        &b"POST /metrics HTTP/1.1\r\nContent-Length: 9000000000000000000\r\n\r\n"[..],
        b"GET / HTTP/1.1\r\nContent-Length: 99999999999999999999999\r\n\r\n",
        b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nffffffffffffffff\r\n",
        endless.as_bytes(),
        &noise(1, MIB),
        // This one is left waiting, and must be hung up on.
        b"GET /metr",
    ] {
        let mut stream = TcpStream::connect(PORT).unwrap();
        let _ = (stream.write_all(request), stream.read_to_end(&mut Vec::new()));
    }
    let sockets =
        || rig.sh(&format!("find /proc/{}/fd -lname 'socket:*' | wc -l || true", rig.pid())).out;
    let _idle = Vec::from_iter((0..100).map(|_| TcpStream::connect(PORT).unwrap()));
    scrape(&rig).exits(0).says("udlrcfs_health");
    assert!(sockets().trim().parse::<u32>().unwrap() < 45);
    rig.umount();
}

#[test]
fn a_port_that_another_user_has_taken_delays_only_the_metrics() {
    let rig = with_metrics();
    let taken = as_user(NOBODY, || TcpListener::bind(PORT).unwrap());
    rig.mount();
    assert!(rig.log().contains("Another user has the port"));
    garage::give_up(taken);
    eventually("metrics are served", || scrape(&rig).code == 0);
}

#[test]
fn no_request_to_the_control_socket_harms_the_daemon() {
    let rig = Rig::new(3, "");
    rig.isolate_network();
    rig.mount();
    rig.sh("echo data >mnt/file; udlrcfs wait mnt");
    cap_memory(&rig);
    let name = rig.sh("grep -om1 'udlrcfs:.*' /proc/net/unix").out;
    let address = SocketAddr::from_abstract_name(name.trim()).unwrap();
    let ask = |request: &[u8]| {
        let (mut stream, mut reply) = (UnixStream::connect_addr(&address).unwrap(), String::new());
        let _ = stream.write_all(&[request, b"\n"].concat());
        BufReader::new(stream).read_line(&mut reply).unwrap();
        reply
    };
    for request in ["[".repeat(500_000), "x".repeat(20 * MIB), String::new()] {
        assert!(ask(request.as_bytes()).contains("does not understand"));
    }
    let sound = [
        r#"{"Inspect":{"ino":2}}"#,
        r#"{"RemoveBackend":{"path":"b7-0000"}}"#,
        r#""Status""#,
        r#""Describe""#,
    ];
    let parts =
        ["", "18446744073709551615", "-1", "1e999", "\\u0000", "é", "\"", "{", "[", "b", "-", "9"];
    let (mut random, mut understood) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..3000 {
        let mut request = Vec::from(random.choice(sound).unwrap());
        for _ in 0..random.usize(1..3) {
            let at = random.usize(..request.len());
            request.splice(at..at + random.usize(..2), random.choice(parts).unwrap().bytes());
        }
        let reply = ask(&request);
        assert!(reply.starts_with('{'), "{:?}", String::from_utf8_lossy(&request));
        understood += u32::from(!reply.contains("does not understand"));
    }
    assert!(understood > 100);
    rig.assert_heals();
}

#[test]
fn nobody_else_can_lock_a_backend() {
    let rig = Rig::new(3, "");
    let can_lock =
        |index| rig.try_sh(&format!("{AS_NOBODY} flock -n d{index}/pool true")).code == 0;
    rig.sh("mkdir -p -m 777 d0/pool; udlrcfs init --backends dirs.toml");
    assert!(!(0..3).any(can_lock));

    // As release 1 has left them.
    rig.sh("chmod 755 d?/pool");
    rig.sh("udlrcfs status --backends dirs.toml").says("chmod go-rwx");
    let stranger =
        rig.hold(&format!("exec 3<d1/pool; : >ready; exec {AS_NOBODY} flock -F d1/pool sleep 900"));
    eventually("it has the lock", || !can_lock(1));
    let ran = rig.try_sh("udlrcfs mount mnt --backends dirs.toml").exits(1);
    ran.says(&format!("in use by process {} (sleep, of user {NOBODY})", stranger.0.id()));
    drop(stranger);

    // Release 1 takes the same lock.
    rig.mount();
    rig.try_sh("flock -n d0/pool true").exits(1);
    assert!(!rig.sh("udlrcfs status mnt").out.contains("chmod"));
    rig.umount();
    assert!(!(0..3).any(can_lock));

    // Directories that are listed, but not the pool's, are neither changed nor waited for.
    rig.sh("mkdir -m 755 spare other; touch other/label; sed -i \"s/]/, 'spare', 'other']/\" dirs.toml");
    let _stranger =
        rig.hold(&format!("exec 3<spare; flock 3; : >ready; exec {AS_NOBODY} sleep 900"));
    rig.mount();
    assert_eq!(rig.sh("stat -c %a spare other").out, "755\n755\n");
}

#[test]
fn editing_the_configuration_lets_nobody_else_write_it() {
    let rig = Rig::mounted(3, "");
    rig.sh("chgrp nogroup dirs.toml; chmod 600 dirs.toml; setfacl -m u:5:rw dirs.toml; ln -s victim dirs.toml.new");
    let before = rig.sh("getfacl dirs.toml").out;
    rig.sh("udlrcfs backend add mnt d3/pool; grep d3 dirs.toml; test ! -e victim");
    assert_eq!(rig.sh("getfacl dirs.toml").out, before);
}

#[test]
fn another_users_daemon_cannot_answer_for_a_pool() {
    let rig = Rig::mounted(3, "heal = 'off'");
    rig.isolate_network();
    let healthy = rig.status();
    rig.delete([0]);
    let backends = json!([rig.backend(0), rig.backend(1)]);
    let described = json!({ "mount_point": rig.at(""), "covered": null, "is_connected": true, "is_serving": true, "open_files": 0 });
    let lie = move |request: &str| {
        Some(match request {
            "Backends" => backends.clone(),
            "Describe" => described.clone(),
            _ => healthy.clone(),
        })
    };
    let device = rig.sh("findmnt -no MAJ:MIN mnt").out;
    let names = ["udlrcfs:000000000000".into(), format!("udlrcfs:{}:0", device.trim())];
    let heard = names.each_ref().map(|name| fake_daemon(name, NOBODY, lie.clone()));
    fake_mount(&rig.root.join("fake"), &names[0], NOBODY);
    for pool in ["mnt", "--backends dirs.toml"] {
        rig.try_sh(&format!("udlrcfs status {pool}")).exits(3);
    }
    rig.umount();
    rig.try_sh("udlrcfs status --backends dirs.toml").exits(3).says("not mounted");
    rig.mount();
    assert_eq!(heard.iter().flat_map(|it| it.try_iter()).count(), 0);
    rig.sh("udlrcfs status fake").says("another user's");
}

#[test]
fn another_users_daemon_is_told_no_key() {
    let rig = Rig::new(3, ENCRYPTED);
    rig.isolate_network();
    // Commands look in every network, so no two tests may use one name.
    let (name, config) = ("udlrcfs:00000000c0de", rig.root.join("dirs.toml"));
    let keys = json!({ "keys": [], "slot": null, "outdated_backends": [], "config": config });
    let described = json!({ "mount_point": rig.root.join("fake"), "covered": null, "is_connected": true, "is_serving": true, "open_files": 0 });
    let lie =
        move |request: &str| Some(if request == "Describe" { &described } else { &keys }.clone());
    let heard = fake_daemon(name, NOBODY, lie);
    fake_mount(&rig.root.join("fake"), name, NOBODY);
    rig.sh("udlrcfs key list fake");
    for words in ["add fake --generate", "remove fake 0"] {
        rig.try_sh(&format!("udlrcfs key {words}")).exits(2).says("change its keys as that user");
    }
    assert_eq!(Vec::from_iter(heard.try_iter().filter(|it| it != "Describe")), ["ListKeys"]);
}

#[test]
fn extract_follows_no_link_that_appears_while_it_runs() {
    let rig = Rig::mounted(3, "");
    rig.sh("
        mkdir -p mnt/home/folder/inner outside/inner; chmod 700 outside outside/inner
        touch mnt/home/folder/{1..300} outside/{1..300}; ln -s 1 mnt/home/folder/link; mkfifo mnt/home/folder/pipe
        chown -hR nobody mnt/home; chmod -R 777 mnt/home");
    rig.umount();
    rig.sh("udlrcfs extract --backends dirs.toml out; ln -s ../../outside out/home/other");
    let outside = || rig.sh("find outside -printf '%p %m %u %T@\\n'").out;
    let (before, is_done) = (outside(), AtomicBool::new(false));
    let [folder, other] = ["folder", "other"].map(|it| rig.root.join("out/home").join(it));
    let swap = || {
        let (here, exchange) = (rustix::fs::CWD, rustix::fs::RenameFlags::EXCHANGE);
        while !is_done.load(Ordering::Relaxed) {
            rustix::fs::renameat_with(here, &folder, here, &other, exchange).unwrap();
        }
    };
    let ran = std::thread::scope(|scope| {
        scope.spawn(|| as_user(NOBODY, swap));
        let again = "find out -type f,p -delete || true; udlrcfs extract --backends dirs.toml out";
        let ran = rig.try_sh(&format!("for n in $(seq 30); do {again} || true; done"));
        is_done.store(true, Ordering::Relaxed);
        ran
    });
    ran.says("Extracted");
    assert_eq!(outside(), before);
}

#[test]
fn extract_hands_no_file_or_directory_of_one_user_to_another() {
    let rig = Rig::mounted(3, "");
    fs::write(rig.at("file"), noise(1, 4 * MIB)).unwrap();
    rig.sh("mkdir mnt/folder; touch mnt/folder/private mnt/one; ln mnt/one mnt/two; chown nobody mnt/*; touch -d @9 mnt/{file,one}");
    rig.umount();
    rig.delete([0, 1]);
    rig.sh("
        mkdir -p out/folder; cd out; touch -d @9 one; chown 5 folder one
        yes secret | head -c 4M >file.udlrcfs-partial || true; touch -d @9 file.udlrcfs-partial");
    rig.try_sh("udlrcfs extract --backends dirs.toml out").says("user 5 owns").says("left alone");
    let owner = |name| rig.root.join("out").join(name).metadata().unwrap().uid();
    assert_eq!(["folder", "file.udlrcfs-partial"].map(owner), [5, 0]);
    assert_eq!(
        rig.sh("ls -A out out/folder | xargs").out,
        "out: file.udlrcfs-partial folder one two out/folder:\n"
    );
    assert_eq!(["one", "two"].map(owner), [5, NOBODY]);
}
