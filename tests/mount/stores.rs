//! Buckets that are far away, full, or at a vendor with habits of its own.

use std::collections::HashMap;
use std::fs;
use std::io::Write;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::garage::Garage;
use crate::support::moto::Moto;
use crate::support::proxy::{self, Proxy, Refusal, Request};
use crate::support::*;

const SHORT_TIMEOUT: &str = "io_timeout = '3s'\n";
const DENIED: Refusal = (403, "AccessDenied", "Not for you");

fn configured(settings: &str, entries: &str) -> Rig {
    let rig = Rig::new(0, "");
    fs::write(rig.root.join("dirs.toml"), [settings, entries].concat()).unwrap();
    rig
}

/// `count` prefixes like that of `entry`, reached through a proxy.
fn behind(proxy: &Proxy, count: usize, entry: impl Fn(&str) -> String) -> String {
    let entries: String = (0..count).map(|index| entry(&format!("p{index}"))).collect();
    let lines = entries.lines().filter(|line| !line.starts_with("domain"));
    let moved = |line: &str| match line.starts_with("endpoint") {
        true => format!("endpoint = '{}'\n", proxy.endpoint),
        false => format!("{line}\n"),
    };
    lines.map(moved).collect()
}

fn on_garage(settings: &str, count: usize) -> (Garage, Proxy, Rig) {
    let server = Garage::start(&["one"]);
    let proxy = Proxy::before(&server.endpoint);
    let rig = configured(settings, &behind(&proxy, count, |it| server.entry("one", it)));
    (server, proxy, rig)
}

fn on_moto(count: usize) -> (Moto, Proxy, Rig) {
    let server = Moto::start();
    let proxy = Proxy::before(&server.endpoint);
    let rig = configured(SHORT_TIMEOUT, &behind(&proxy, count, |it| server.entry("one", it)));
    (server, proxy, rig)
}

fn commit_lines(rig: &Rig, count: usize) -> Vec<u8> {
    let mut file = fs::File::create(rig.at("log")).unwrap();
    let lines = (0..count).map(|number| format!("{number}\n"));
    let commit =
        |line: &String| file.write_all(line.as_bytes()).and_then(|()| file.sync_all()).unwrap();
    lines.inspect(commit).collect::<String>().into()
}

fn store_of(rig: &Rig) -> Value {
    rig.status()["backends"][0]["store"].clone()
}

fn warning_kinds(rig: &Rig) -> Vec<String> {
    items(&rig.status()["warnings"]).iter().map(|it| it["kind"].as_str().unwrap().into()).collect()
}

#[track_caller]
fn assert_none_went_offline(rig: &Rig) {
    assert!(!rig.log().contains("offline"), "{}", rig.log());
}

fn works_crashes_and_heals(rig: &Rig, lose_a_backend: impl FnOnce()) {
    rig.mount();
    plant_mixed_tree(&rig.at(""), 1);
    fs::write(rig.at("doomed"), noise(1, 40 * MIB)).unwrap();
    rig.sh("sync mnt/doomed; rm mnt/doomed");
    commit_lines(rig, 10);
    let tree = survey(&rig.at(""));
    rig.crash();
    rig.mount();
    assert_eq!(survey(&rig.at("")), tree);
    lose_a_backend();
    rig.assert_heals();
    rig.sh("udlrcfs scrub mnt");
    rig.remount();
    assert_eq!(survey(&rig.at("")), tree);
    assert_none_went_offline(rig);
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn six_buckets_at_80_ms_work_crash_and_heal() {
    let (server, proxy, rig) = on_garage("", 6);
    proxy.delay(80);
    works_crashes_and_heals(&rig, || server.empty_prefix("one", "p2"));
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn five_disks_and_a_bucket_at_200_ms_work_crash_and_heal() {
    let disks: String = (0..5).map(|it| format!("[[backends]]\npath = 'd{it}/pool'\n")).collect();
    let (server, proxy, rig) = on_garage(&disks, 1);
    proxy.delay(200);
    works_crashes_and_heals(&rig, || server.empty("one"));
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_journal_has_few_objects_and_is_never_passed_over() {
    let (server, proxy, rig) = on_garage(SHORT_TIMEOUT, 3);
    rig.mount();
    let lines = commit_lines(&rig, 1500);
    rig.crash();
    let is_part = |it: &&object_store::ObjectMeta| it.location.as_ref().contains("journal");
    let count = server.objects("one").iter().filter(is_part).count() / 3;
    assert!((300..=1024).contains(&count), "{count}");

    proxy.refuse(|it, _| {
        it.is("GET", "/journal-").then_some((403, "InvalidObjectState", "Archived"))
    });
    for command in ["mount mnt", "mount mnt --degraded", "mount mnt -o ro", "status"] {
        let ran = rig.try_sh(&format!("udlrcfs {command} --backends dirs.toml")).exits(1);
        ran.says("journals that could not be read")
            .says("s3://one/p2")
            .says("403 InvalidObjectState");
    }
    for refusal in [(416, "InvalidRange", ""), (404, "NoSuchKey", "")] {
        proxy.refuse(move |it, _| it.is("GET", "/journal-").then_some(refusal));
        rig.try_sh("udlrcfs mount mnt --backends dirs.toml").exits(1).says("could not be read");
    }
    rig.try_sh("udlrcfs extract --backends dirs.toml out").exits(4).says("may lack its latest");

    // Reading it takes longer than `io_timeout`.
    proxy.allow_all();
    proxy.delay(400);
    rig.mount();
    assert_holds(&rig.at("log"), &lines);
    assert_none_went_offline(&rig);
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn the_only_journal_of_a_forced_epoch_is_not_outvoted() {
    let (_server, proxy, rig) = on_garage(SHORT_TIMEOUT, 3);
    let is_on_first = |it: &Request| it.target.contains("p0");
    rig.sh("udlrcfs init --backends dirs.toml");
    proxy.refuse(move |it, _| (!is_on_first(it) && it.method != "POST").then_some(DENIED));
    rig.mount_with(&["--degraded"]);
    let lines = commit_lines(&rig, 3);
    rig.crash();
    for part in ["/journal-", "meta"] {
        proxy.refuse(move |it, _| (is_on_first(it) && it.is("GET", part)).then_some(DENIED));
        rig.try_sh("udlrcfs mount mnt --backends dirs.toml").exits(1).says("could not be read");
    }
    proxy.allow_all();
    rig.mount();
    assert_holds(&rig.at("log"), &lines);
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_shard_that_a_bucket_withholds_is_damaged_and_the_bucket_stays_online() {
    let (_server, proxy, rig) = on_garage(SHORT_TIMEOUT, 4);
    rig.mount();
    fs::write(rig.at("file"), noise(1, 2 * MIB)).unwrap();
    rig.wait();
    let is_own = |it: &Request| it.target.contains("/p1/") && it.target.contains("/shards/");
    proxy.refuse(move |it, _| (is_own(it) && it.method == "GET").then_some(DENIED));
    assert_ne!(rig.try_sh("udlrcfs scrub mnt").code, 0);
    assert_eq!(rig.status()["health"], "degraded");
    assert!(rig.log().contains("Not for you"), "{}", rig.log());

    for refusal in [(403, "InvalidObjectState", "Archived"), DENIED] {
        let mut is_new = false;
        proxy.refuse(move |it, _| {
            is_new |= is_own(it) && it.method == "PUT";
            (is_own(it) && !is_new).then_some(refusal)
        });
        proxy.take_requests();
        rig.sh("udlrcfs scrub mnt");
        assert!(proxy.take_requests().iter().any(|it| is_own(it) && it.method == "PUT"));
    }

    // With all of them archived, the rest of the pool works, and the file returns with its shards.
    rig.remount();
    proxy.refuse(|it, _| it.is("GET", "/shards/").then_some((403, "InvalidObjectState", "")));
    assert!(fs::read(rig.at("file")).is_err());
    commit_lines(&rig, 3);
    eventually("it is explained", || rig.try_sh("udlrcfs status mnt").out.contains("archived"));
    proxy.allow_all();
    rig.sh("udlrcfs scrub mnt");
    assert_holds(&rig.at("file"), &noise(1, 2 * MIB));
    assert_none_went_offline(&rig);
}

#[test]
#[ignore = "needs moto: scripts/test.sh --s3"]
fn passing_errors_are_taken_for_no_loss_and_switch_nothing_off() {
    let (_server, proxy, rig) = on_moto(2);
    rig.mount();
    for refusal in [(404, "", ""), (403, "QuotaExceeded", "Egress")] {
        proxy.refuse(move |it, _| it.target.contains("p1").then_some(refusal));
        eventually("it is out", || rig.states()[1] != "online");
        assert_eq!(rig.states()[1], "offline");
        proxy.allow_all();
        rig.assert_heals();
    }
    let mut statuses = [409, 409, 409, 409, 412, 412].into_iter();
    proxy.refuse(move |it, _| {
        it.is("PUT", "p0/lease").then(|| Some((statuses.next()?, "No", "")))?
    });
    let recoveries = || rig.log().matches("renewed again").count();
    let before = recoveries();
    eventually("it has got over them", || recoveries() > before);
    assert_eq!(store_of(&rig)["conditional_writes"], "honoured");
    assert!(!rig.log().contains("missing"));
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn half_a_mirror_is_used_as_ever_unless_the_other_has_a_journal_that_cannot_be_read() {
    let (_server, proxy, rig) = on_garage(SHORT_TIMEOUT, 2);
    let fail = |part: &'static str| {
        proxy.refuse(move |it, _| (it.is("GET", "p0") && it.is("GET", part)).then_some(DENIED));
    };
    rig.mount();
    let lines = commit_lines(&rig, 3);
    rig.crash();
    fail("/journal-");
    rig.try_sh("udlrcfs mount mnt --backends dirs.toml").exits(1).says("could not be read");
    fail("meta");
    rig.mount_with(&["--degraded"]);
    rig.umount();
    // The half that was forced cannot know whether the other had gone further.
    fail("/journal-");
    rig.try_sh("udlrcfs mount mnt --backends dirs.toml").exits(1).says("could not be read");
    proxy.allow_all();
    rig.mount();
    assert_holds(&rig.at("log"), &lines);
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn repair_writes_the_tree_back_when_every_bucket_has_been_emptied() {
    let (server, _proxy, rig) = on_garage(SHORT_TIMEOUT, 2);
    rig.mount();
    rig.sh("mkdir mnt/folder; sync mnt");
    server.empty("one");
    rig.sh("udlrcfs repair mnt");
    rig.remount();
    assert!(rig.at("folder").is_dir());
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn deleting_takes_one_request_for_many_shards_or_else_one_each() {
    let (server, proxy, rig) = on_garage(SHORT_TIMEOUT, 2);
    let shard_count = || {
        server.objects("one").iter().filter(|it| it.location.as_ref().contains("shards")).count()
    };
    let delete_many = || {
        fs::write(rig.at("file"), noise(1, 170 * MIB)).unwrap();
        rig.wait();
        assert!(shard_count() >= 80);
        proxy.delay(170);
        proxy.take_requests();
        rig.sh("rm mnt/file; sync mnt");
        eventually("the shards are gone", || shard_count() == 0);
        proxy.delay(0);
        proxy.take_requests()
    };
    rig.mount();
    let requests = delete_many();
    assert!(!requests.iter().any(|it| it.is("HEAD", "shards")));
    assert!(requests.iter().filter(|it| it.is("POST", "delete")).count() <= 8);

    proxy.refuse(|it, _| it.is("POST", "delete").then_some((501, "NotImplemented", "")));
    delete_many();
    assert_eq!(store_of(&rig)["batch_deletes"], false);
    assert_none_went_offline(&rig);
}

/// Writes until the pool is full, and shows that deleting leads out.
fn fills_and_recovers(rig: &Rig) {
    fs::write(rig.at("kept"), noise(1, 2 * MIB)).unwrap();
    rig.sh("sync mnt/kept");
    for remounts in [false, true] {
        let fill = "for n in $(seq 40); do dd if=/dev/urandom of=mnt/f$n bs=8M count=1 conv=fsync status=none; done";
        rig.try_sh(fill).exits(1).says("No space left");
        assert!(warning_kinds(rig).contains(&"quota".into()));
        if remounts {
            rig.crash();
            rig.mount();
        }
        rig.sh("rm mnt/f*");
        eventually("the deletion is saved", || rig.try_sh("sync mnt").code == 0);
        rig.assert_heals();
        rig.sh("udlrcfs repair mnt");
    }
    rig.remount();
    assert_holds(&rig.at("kept"), &noise(1, 2 * MIB));
    assert_none_went_offline(rig);
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_bucket_at_its_quota_is_full_and_deleting_leads_out() {
    let (server, _proxy, rig) = on_garage(SHORT_TIMEOUT, 3);
    server.admin("bucket set-quotas one --max-size 150MiB");
    rig.mount();
    fills_and_recovers(&rig);
}

/// Lets the write through that passes the cap, and then none at all, as Backblaze and MinIO do.
fn capped(most_bytes: usize) -> impl FnMut(&Request, &[u8]) -> Option<Refusal> {
    let mut sizes = HashMap::<String, usize>::new();
    move |request, body| {
        if request.is("POST", "delete") {
            let keys = String::from_utf8_lossy(body);
            sizes.retain(|key, _| !keys.contains(&format!("<Key>{}<", &key["/one/".len()..])));
        } else if request.method == "PUT" {
            if sizes.values().sum::<usize>() > most_bytes {
                return Some((403, "AccessDenied", "Cannot upload files, storage cap exceeded."));
            }
            sizes.insert(request.target.clone(), body.len());
        }
        None
    }
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn deleting_leads_out_even_if_not_even_a_lease_can_be_written() {
    let (_server, proxy, rig) = on_garage(SHORT_TIMEOUT, 3);
    proxy.refuse(capped(150 * MIB));
    rig.mount();
    fills_and_recovers(&rig);
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn accepted_bytes_are_saved_once_a_quota_is_raised() {
    let (server, _proxy, rig) = on_garage(SHORT_TIMEOUT, 2);
    server.admin("bucket set-quotas one --max-size 1MiB");
    rig.mount();
    // Less than a stripe, so that all is accepted before any is sealed.
    fs::write(rig.at("file"), noise(1, 3 * MIB)).unwrap();
    rig.try_sh("sync mnt/file").exits(1).says("No space left");
    server.admin("bucket set-quotas one --max-size none");
    eventually("they are saved", || rig.try_sh("sync mnt/file").code == 0);
    rig.crash();
    rig.mount();
    assert_holds(&rig.at("file"), &noise(1, 3 * MIB));
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_lease_that_cannot_be_renewed_is_reported_and_then_takes_its_backend_out() {
    let (_server, proxy, rig) = on_garage(SHORT_TIMEOUT, 3);
    rig.mount();
    proxy.refuse(|it, _| it.is("PUT", "p1/lease").then_some(DENIED));
    eventually("it is logged", || rig.log().contains("cannot renew the lease"));
    rig.try_sh("udlrcfs status mnt").says("Not for you");
    eventually("it is offline", || rig.states() == ["online", "offline", "online"]);
    rig.try_sh("udlrcfs status mnt").exits(3).says("Not for you");
    proxy.allow_all();
    rig.assert_heals();
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn an_idle_bucket_costs_two_gets_for_each_renewal() {
    let (_server, proxy, rig) = on_garage("io_timeout = '2s'\nlease = '9s'\n", 2);
    rig.mount();
    rig.assert_heals();
    assert_eq!(store_of(&rig)["conditional_writes"], "ignored");
    assert!(rig.status()["backends"][0]["lease_seconds"] == 9 && warning_kinds(&rig).is_empty());
    proxy.take_requests();
    let mut requests = Vec::new();
    eventually("each has renewed five times", || {
        requests.extend(proxy.take_requests());
        requests.iter().filter(|it| it.is("PUT", "lease")).count() >= 10
    });
    assert!(requests.len() <= 3 * 10 + 6, "{requests:#?}");
}

#[test]
#[ignore = "needs Garage: scripts/test.sh --s3"]
fn a_failed_creation_gives_the_answer_of_the_store_and_leaves_nothing() {
    let (server, proxy, rig) = on_garage(SHORT_TIMEOUT, 3);
    let full = (403, "QuotaExceeded", "Not for you");
    for (object, refusal) in
        [("lease", DENIED), ("label", DENIED), ("checkpoint", DENIED), ("", full)]
    {
        proxy
            .refuse(move |it, _| (it.is("PUT", object) && it.is("PUT", "/p1/")).then_some(refusal));
        let ran = rig.try_sh("udlrcfs init --backends dirs.toml").exits(1);
        ran.says("s3://one/p1").says(&format!("403 {}, Not for you", refusal.1));
        assert_eq!(server.objects("one"), []);
    }
    proxy.allow_all();
    rig.sh("udlrcfs init --backends dirs.toml");
}

/// Also through a renewal, and the taking of a lease that has run out.
fn adapts(proxy: &Proxy, rig: &Rig) -> Value {
    rig.sh("udlrcfs init --backends dirs.toml");
    rig.mount();
    let lines = commit_lines(rig, 3);
    proxy.take_requests();
    eventually("a renewal", || proxy.take_requests().iter().any(|it| it.is("PUT", "lease")));
    rig.crash();
    rig.mount();
    assert_holds(&rig.at("log"), &lines);
    rig.assert_heals();
    assert!(!rig.log().contains("WARN"), "{}", rig.log());
    store_of(rig)
}

#[test]
#[ignore = "needs moto: scripts/test.sh --s3"]
fn a_store_without_conditional_writes_is_used_without() {
    let (_server, proxy, rig) = on_moto(2);
    proxy.refuse(proxy::like_backblaze);
    assert_eq!(adapts(&proxy, &rig)["conditional_writes"], "refused");
    rig.sh("udlrcfs status mnt").says("has no conditional writes");
}

#[test]
#[ignore = "needs moto: scripts/test.sh --s3"]
fn a_store_that_refuses_quoted_etags_gets_them_unquoted() {
    let (_server, proxy, rig) = on_moto(2);
    proxy.refuse(proxy::like_ceph);
    assert_eq!(adapts(&proxy, &rig)["conditional_writes"], "honoured-unquoted");
}

#[test]
#[ignore = "needs moto: scripts/test.sh --s3"]
fn a_store_that_takes_one_write_a_second_to_a_key_is_waited_for() {
    let (_server, proxy, rig) = on_moto(2);
    proxy.refuse(proxy::like_r2());
    let store = adapts(&proxy, &rig);
    assert!(store["throttles_writes"] == true && store["conditional_writes"] == "honoured");
}

#[test]
#[ignore = "needs moto: scripts/test.sh --s3"]
fn with_conditional_writes_a_replaced_machine_gets_nothing_acknowledged() {
    let (server, proxy, first) = on_moto(3);
    assert_eq!(adapts(&proxy, &first)["conditional_writes"], "honoured");
    let entries: String = (0..3).map(|it| server.entry("one", &format!("p{it}"))).collect();
    let second = configured(SHORT_TIMEOUT, &entries);
    second.try_sh("udlrcfs mount mnt --backends dirs.toml").exits(1).says("in use by another");
    first.signal(Signal::STOP);
    second.mount();
    first.signal(Signal::CONT);
    first.try_sh("echo stale >>mnt/log; sync mnt/log").exits(1);
    second.sh("echo 3 >>mnt/log");
    first.crash();
    second.remount();
    assert_holds(&second.at("log"), b"0\n1\n2\n3\n");
}

#[test]
#[ignore = "needs moto: scripts/test.sh --s3"]
fn a_versioned_bucket_gets_a_warning_with_the_rule_to_set() {
    let server = Moto::start();
    let rig = configured("", &[server.entry("one", ""), server.entry("versioned", "")].concat());
    for command in ["init", "status"] {
        let ran = rig.sh(&format!("udlrcfs {command} --json --backends dirs.toml"));
        let warnings = ran.says("NoncurrentVersionExpiration").json()["warnings"].clone();
        assert!(
            items(&warnings).len() == 1 && warnings[0]["paths"] == Value::from(["s3://versioned"])
        );
    }
}

#[test]
#[ignore = "needs moto: scripts/test.sh --s3"]
fn keys_that_expire_are_read_again() {
    let (server, proxy, rig) = on_moto(2);
    let keys = server.folder.path().join("credentials");
    let expire = |id: &'static str| {
        let has_id = move |it: &Request| it.header("authorization").unwrap().contains(id);
        proxy.refuse(move |it, _| has_id(it).then_some((400, "ExpiredToken", id)));
    };
    rig.mount();
    fs::write(
        &keys,
        "[default]\naws_access_key_id = second-id\naws_secret_access_key = second-secret",
    )
    .unwrap();
    proxy.take_requests();
    eventually("they are in use", || {
        proxy
            .take_requests()
            .iter()
            .any(|it| it.header("authorization").unwrap().contains("second-id"))
    });
    expire("first-id");
    commit_lines(&rig, 3);
    assert_none_went_offline(&rig);

    expire("second-id");
    let shown = rig.try_sh("udlrcfs status mnt").says("ExpiredToken").out;
    assert!(![shown, rig.log()].concat().contains("second-id"));
    fs::write(
        &keys,
        "[default]\naws_access_key_id = third-id\naws_secret_access_key = third-secret",
    )
    .unwrap();
    rig.assert_heals();
}

#[test]
#[ignore = "needs moto: scripts/test.sh --s3"]
fn a_private_ca_and_virtual_addressing_are_settings() {
    let server = Moto::with_tls();
    let rig = configured("", &format!("[[backends]]\npath = 'a'\n{}", server.entry("one", "p")));
    let init = "env -u AWS_CA_BUNDLE udlrcfs init --backends dirs.toml";
    rig.try_sh(init).exits(2).says("s3://one/p").says("set `ca_file`");
    rig.try_sh(&format!("echo \"ca_file = 'ca.pem'\" >>dirs.toml; echo no >ca.pem; {init}"))
        .exits(2)
        .says("no certificate");
    fs::copy(server.folder.path().join("ca.pem"), rig.root.join("ca.pem")).unwrap();
    rig.sh(init);

    rig.sh("echo \"addressing = 'virtual'\" >>dirs.toml; echo 127.0.0.1 one.localhost >hosts");
    rig.sh("mount --bind hosts /etc/hosts; trap 'umount /etc/hosts' EXIT; udlrcfs status --backends dirs.toml");
}
