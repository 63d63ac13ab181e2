//! Backends on S3, against real Garage servers.

use std::fs;

use rustix::process::Signal;

use crate::support::garage::{Garage, KEY_ID, SECRET};
use crate::support::*;

const SETTINGS: &str = "io_timeout = \"4s\"\n";

fn configured(entries: &str) -> Rig {
    let rig = Rig::new(0, "");
    fs::write(rig.root.join("dirs.toml"), [SETTINGS, entries].concat()).unwrap();
    rig
}

fn six_buckets(server: &Garage) -> String {
    (0..6).map(|index| server.entry("one", &index.to_string())).collect()
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn six_buckets_on_three_servers_survive_one_server_after_another() {
    let mut servers = [(); 3].map(|()| Garage::start(&["one", "two"]));
    let entries: String = servers
        .iter()
        .flat_map(|it| ["one", "two"].map(|name| it.entry(name, "my/pool")))
        .collect();
    let rig = configured(&entries);
    assert_eq!(rig.sh("udlrcfs plan --json --backends dirs.toml").json()["tolerate_domains"], 1);
    rig.mount();
    plant_mixed_tree(&rig.at(""), 1);
    rig.wait();
    let tree = survey(&rig.at(""));
    assert_eq!(rig.status()["can_lose_domains"], 1);

    servers[0].kill();
    assert_eq!(survey(&rig.at("")), tree);
    plant_mixed_tree(&rig.at(""), 2);
    rig.wait();
    assert_eq!(rig.states(), ["offline", "offline", "online", "online", "online", "online"]);
    rig.try_sh("udlrcfs status mnt")
        .exits(3)
        .says("Connection refused")
        .says("can lose 0 whole domains");
    let tree = survey(&rig.at(""));

    servers[0].restart();
    rig.assert_heals();
    servers[1].kill();
    assert_eq!(survey(&rig.at("")), tree);
    servers[1].restart();
    rig.assert_heals();

    let shard_count = |server: &Garage| {
        server.objects("two").iter().filter(|it| it.location.as_ref().contains("shards")).count()
    };
    let before = shard_count(&servers[2]);
    servers[2].empty("two");
    eventually("the bucket is refilled", || shard_count(&servers[2]) == before);
    rig.umount();

    // Another machine has only the configuration and the credentials.
    servers[0].kill();
    let other = configured(&entries);
    other.mount();
    assert_eq!(survey(&other.at("")), tree);
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_server_that_hangs_is_worked_around_and_taken_back() {
    let [sound, hung] = [(); 2].map(|()| Garage::start(&["one"]));
    let servers = [&sound, &sound, &sound, &sound, &hung, &hung];
    let entries = (0..).zip(servers).map(|(index, it)| it.entry("one", &format!("{index}")));
    let rig = configured(&entries.collect::<String>());
    rig.mount();
    fs::write(rig.at("before"), noise(1, 20 * MIB)).unwrap();
    rig.wait();

    // Its connections stay open, and what is sent to it is carried out when it wakes.
    hung.signal(Signal::STOP);
    fs::write(rig.at("during"), noise(2, 20 * MIB)).unwrap();
    rig.sh("sync mnt/during");
    assert_holds(&rig.at("before"), &noise(1, 20 * MIB));
    assert_eq!(rig.states(), ["online", "online", "online", "online", "offline", "offline"]);
    rig.try_sh("udlrcfs status mnt").exits(3).says("io_timeout");

    hung.signal(Signal::CONT);
    eventually("it is taken back", || rig.status()["health"] == "healthy");
    rig.sh("udlrcfs scrub mnt");
    rig.remount();
    assert_holds(&rig.at("before"), &noise(1, 20 * MIB));
    assert_holds(&rig.at("during"), &noise(2, 20 * MIB));
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_spare_bucket_takes_the_place_of_one_that_hangs_for_good() {
    let [sound, hung] = [(); 2].map(|()| Garage::start(&["one"]));
    let servers = [&hung, &sound, &sound, &sound, &sound];
    let entries = (0..).zip(servers).map(|(index, it)| it.entry("one", &format!("{index}")));
    let entries: String = entries.collect();
    let rig = configured(&format!("replace_after = '2s'\n{entries}spare = true\n"));
    rig.mount();
    fs::write(rig.at("file"), noise(1, 20 * MIB)).unwrap();
    rig.wait();
    assert_eq!(rig.states()[3..], ["online", "spare"]);

    hung.signal(Signal::STOP);
    fs::write(rig.at("later"), noise(2, MIB)).unwrap();
    eventually("the pool is whole", || rig.states() == ["online"; 4]);
    rig.wait();
    hung.signal(Signal::CONT);
    rig.remount();
    assert_eq!(rig.states(), ["online"; 4]);
    rig.sh("udlrcfs scrub mnt; ! grep spare dirs.toml");
    assert_holds(&rig.at("file"), &noise(1, 20 * MIB));
    assert_holds(&rig.at("later"), &noise(2, MIB));
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_lease_keeps_out_a_second_machine_until_the_first_has_died() {
    let server = Garage::start(&["one"]);
    // With another name for the server, the second does not know the first, as on another machine.
    let entries = six_buckets(&server);
    let (first, second) =
        (configured(&entries), configured(&entries.replace("127.0.0.1", "localhost")));
    first.mount();
    first.sh("for n in 1 2 3; do echo $n >>mnt/log; sync mnt/log; done");
    let refused = second.try_sh("udlrcfs mount mnt --backends dirs.toml");
    refused.exits(1).says("in use by another");

    // The first only seems dead, and must not be believed when it wakes.
    first.signal(Signal::STOP);
    second.sh("udlrcfs mount mnt --backends dirs.toml; echo 4 >>mnt/log; udlrcfs umount mnt");
    first.signal(Signal::CONT);
    first.try_sh("echo stale >>mnt/log; sync mnt/log").exits(1);
    first.crash();
    second.mount();
    assert_holds(&second.at("log"), b"1\n2\n3\n4\n");
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn denied_access_is_offline_and_never_empty_and_no_key_is_shown() {
    let server = Garage::start(&["one", "two"]);
    let rig = configured(&format!(
        "[[backends]]\npath = 'a'\n[[backends]]\npath = 'b'\n{}",
        server.entry("two", "")
    ));
    server.admin("bucket deny --read --write two --key test");
    rig.try_sh("udlrcfs init --backends dirs.toml").exits(2).says("access denied");
    assert!(!rig.root.join("a").exists());
    server.admin("bucket allow --read --write two --key test");
    rig.mount();
    fs::write(rig.at("file"), noise(3, 5 * MIB)).unwrap();
    rig.wait();

    server.admin(&format!("key delete --yes {KEY_ID}"));
    let status = rig.try_sh("udlrcfs repair mnt").exits(3).says("offline").says("access denied");
    assert_holds(&rig.at("file"), &noise(3, 5 * MIB));
    let shown = [
        status.out,
        rig.log(),
        String::from_utf8_lossy(&fs::read(rig.root.join("a/label")).unwrap()).into(),
    ]
    .concat();
    assert!(!shown.contains(KEY_ID) && !shown.contains(SECRET), "{shown}");
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_mixed_pool_repairs_from_its_directories_and_respects_capacity() {
    let server = Garage::start(&["one"]);
    let directories: String =
        (0..5).map(|index| format!("[[backends]]\npath = 'd{index}/pool'\n")).collect();
    let rig = configured(&format!(
        "heal = 'off'\n{directories}{}capacity = '64 MiB'\n",
        server.entry("one", "")
    ));
    rig.mount();
    fs::write(rig.at("file"), noise(4, 300 * MIB)).unwrap();
    rig.wait();
    let stored: u64 = server.objects("one").iter().map(|it| it.size).sum();
    assert!((48 * MIB..64 * MIB).contains(&(stored as usize)), "{stored}");

    // Five shards are left, and four will do. The bucket is emptied, so asking it would show.
    let inspection = rig.inspect("file");
    let stripe = items(&inspection["stripes"]).iter().map(|it| items(&it["groups"][0]["shards"]));
    let stripe = stripe
        .into_iter()
        .find(|shards| shards[1..].iter().any(|it| it["backend"] == "s3://one"))
        .unwrap();
    fs::remove_file(rig.object(&stripe[0])).unwrap();
    server.empty("one");
    let range = range_in(&stripe[0]);
    assert!(
        read_range(&rig.at("file"), range.start as u64, 4096).unwrap()
            == noise(4, 300 * MIB)[range.start..][..4096]
    );
    assert_eq!((rig.counter("backend_reads"), rig.counter("repair_reads")), (4, 4 * 5));
}

#[test]
fn bad_bucket_entries_are_refused_without_quoting_secrets() {
    for (entry, cause) in [
        ("url = 's3://key:hunter2@bucket/x'", "s3://bucket/prefix"),
        ("url = 'https://bucket/x'", "s3://bucket/prefix"),
        ("url = 's3://bucket'\nendpoint = 'http://me:hunter2@127.0.0.1:1'", "no password"),
        ("url = 's3://bucket'\nsecret_key = 'hunter2'", "line 6: unknown field `secret_key`"),
        ("url = 's3://bucket'\ncapacity = 5", "2 TiB"),
        (
            "url = 's3://bucket'\ncredentials_file = 'none'\nendpoint = 'http://127.0.0.1:1'",
            "no credentials",
        ),
        ("url = 's3://bucket'\npath = 'b'", "either a `path` or a `url`"),
        ("path = 'b'\nregion = 'x'", "only a `url` takes"),
        ("url = 's3://bucket/x'\n[[backends]]\nurl = 's3://bucket/x/y/'", "nested inside"),
    ] {
        let rig = configured(&format!("[[backends]]\npath = 'a'\n[[backends]]\n{entry}"));
        assert!(
            !rig.try_sh("udlrcfs init --backends dirs.toml")
                .exits(2)
                .says(cause)
                .err
                .contains("hunter2")
        );
    }
}

#[test]
fn stripes_are_spread_over_domains_and_directories_start_no_runtime() {
    let entry =
        |index| format!("[[backends]]\npath = 'd{index}/pool'\ndomain = 'shelf {}'\n", index / 4);
    let rig =
        configured(&format!("data = 4\ntolerate = 2\n{}", (0..11).map(entry).collect::<String>()));
    rig.mount();
    fs::write(rig.at("file"), noise(5, 200 * MIB)).unwrap();
    rig.wait();
    assert_eq!(rig.status()["can_lose_domains"], 1);
    assert!(!rig.sh(&format!("cat /proc/{}/task/*/comm || true", rig.pid())).out.contains("s3"));
    rig.delete(0..4);
    assert_holds(&rig.at("file"), &noise(5, 200 * MIB));
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn streaming_fetches_whole_shards_and_a_short_read_only_its_blocks() {
    let server = Garage::start(&["one"]);
    let (rig, bytes) = (configured(&six_buckets(&server)), noise(1, 64 * MIB));
    rig.mount();
    fs::write(rig.at("file"), &bytes).unwrap();
    rig.wait();
    rig.remount();
    rig.wait();
    let before = rig.counter("backend_read_bytes");
    assert_eq!(read_range(&rig.at("file"), 9 << 20, 4096).unwrap(), bytes[9 * MIB..][..4096]);
    assert!(rig.counter("backend_read_bytes") - before < 256 << 10);

    // One request for each 128 KiB that the program asks for would make 512.
    let before = rig.counter("backend_reads");
    rig.sh("dd if=mnt/file of=copy bs=128K iflag=direct");
    assert!(fs::read(rig.root.join("copy")).unwrap() == bytes);
    assert!(rig.counter("backend_reads") - before < 64);
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn keys_come_from_the_environment_or_a_profile() {
    let server = Garage::start(&["one"]);
    let entry = server.entry("one", "");
    let entry: Vec<_> =
        entry.lines().filter(|line| !line.starts_with("credentials_file")).collect();
    let rig = configured(&format!("[[backends]]\npath = 'a'\n{}\n", entry.join("\n")));
    let keys = format!("aws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}");
    let wrong = keys.replace("5ec", "bad");
    fs::write(rig.root.join("keys"), format!("[default]\n{wrong}\n[site]\n{keys}\n")).unwrap();
    let run = |variables: &str, command: &str| {
        let clean = "env -i PATH=\"$PATH\" AWS_SHARED_CREDENTIALS_FILE=keys";
        rig.try_sh(&format!("{clean} {variables} udlrcfs {command} --backends dirs.toml"))
    };
    run(&format!("AWS_ACCESS_KEY_ID={KEY_ID} AWS_SECRET_ACCESS_KEY={SECRET}"), "init").exits(0);
    run("AWS_PROFILE=site", "status").exits(0);
    run("", "status").exits(3).says("access denied");
    rig.sh("echo \"profile = 'site'\" >>dirs.toml");
    run("AWS_ACCESS_KEY_ID=other AWS_SECRET_ACCESS_KEY=other", "status").exits(0);
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_bucket_is_replaced_by_its_namesake_on_another_server() {
    let [old, new] = [(); 2].map(|()| Garage::start(&["one"]));
    let entries = format!("[[backends]]\npath = 'd0/pool'\n{}", old.entry("one", "p"));
    let rig = configured(&entries);
    rig.mount();
    fs::write(rig.at("file"), noise(6, 9 * MIB)).unwrap();
    fs::write(rig.root.join("dirs.toml"), [SETTINGS, &entries, &new.entry("one", "p")].concat())
        .unwrap();
    rig.try_sh("udlrcfs backend add mnt s3://one/p").exits(2).says("on several servers");
    rig.sh(&format!("udlrcfs backend replace mnt s3://one/p 's3://one/p at {}'", new.endpoint));
    assert!(old.objects("one").is_empty() && !rig.sh("cat dirs.toml").out.contains(&old.endpoint));
    rig.try_sh("udlrcfs backend remove mnt s3://one/p").exits(2);
    rig.umount();
    rig.delete([0]);
    rig.mount();
    assert_holds(&rig.at("file"), &noise(6, 9 * MIB));
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn running_out_of_descriptors_takes_no_bucket_offline() {
    let mut server = Garage::start(&["one"]);
    let (rig, bytes) = (configured(&six_buckets(&server)), noise(7, 2 * MIB));
    rig.mount();
    fs::write(rig.at("file"), &bytes).unwrap();
    rig.remount();
    rig.wait();
    rig.limit_descriptors(3);
    // That closes the connections that are open.
    server.kill();
    assert_eq!(errno(read_uncached(&rig.at("file"))), libc::EIO);
    server.restart();
    rig.limit_descriptors(1024);
    assert_holds(&rig.at("file"), &bytes);
    assert!(!rig.log().contains("offline"));
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_reader_becomes_the_writer_only_if_nobody_has_written_meanwhile() {
    let server = Garage::start(&["one"]);
    let entries = six_buckets(&server);
    let (first, second) =
        (configured(&entries), configured(&entries.replace("127.0.0.1", "localhost")));
    let remount = |how: &str| {
        first.try_sh(&format!("udlrcfs mount mnt --backends dirs.toml -o remount,{how}"))
    };
    first.sh("udlrcfs init --backends dirs.toml");
    first.mount_with(&["-o", "ro"]);
    for line in [1, 2] {
        remount("rw").exits(0);
        first.sh(&format!("echo {line} >>mnt/log"));
        remount("ro").exits(0);
    }
    first.umount();

    first.mount_with(&["-o", "ro"]);
    second.mount();
    // By the lease or by the label, whichever it has noticed first.
    remount("rw").exits(1).says("mount it again");
    second.sh("echo 3 >>mnt/log");
    second.umount();
    remount("rw").exits(1).says("has been written since");
    eventually("it has let go of them", || !first.states().contains(&"online".into()));
    remount("rw").exits(1).says("has been written since");
    assert_eq!(errno(fs::write(first.at("log"), "")), libc::EROFS);
    first.remount();
    assert_holds(&first.at("log"), b"1\n2\n3\n");
}
