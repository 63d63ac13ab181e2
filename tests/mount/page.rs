//! The page, its data, the alert rules and `status --watch`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::browser::Browser;
use crate::support::*;

const SITE: &str = "http://127.0.0.1:9464";

fn served(settings: &str) -> Rig {
    let rig = Rig::new(6, &format!("metrics = 9464\n{settings}"));
    rig.isolate_network();
    rig.mount();
    rig
}

fn overview(rig: &Rig) -> Value {
    rig.sh(&format!("{CURL} --fail {SITE}/status.json")).json()
}

fn data_holder(rig: &Rig, path: &str) -> usize {
    rig.index_of(&rig.inspect(path)["stripes"][0]["groups"][0]["shards"][0]["backend"])
}

#[test]
fn only_known_names_get_the_page_and_any_gets_the_metrics() {
    let rig = served("metrics_hosts = ['NAS.example']");
    let codes = |options: &str| {
        let ask = format!("{CURL} -o /dev/null -w '%{{http_code}} ' {options} {SITE}/$path");
        rig.sh(&format!("for path in '' status.json page.js absent metrics; do {ask}; done")).out
    };
    for options in ["", "--head", "-H 'Host: localhost:8000'", "-H 'Host: nas.example'"] {
        assert_eq!(codes(options), "200 200 200 404 200 ");
    }
    assert_eq!(codes("-H 'Host: other.example:9464'"), "403 403 403 403 200 ");
    assert_eq!(codes("-X POST"), "405 405 405 405 200 ");
    rig.sh(&format!("{CURL} -H 'Host: other.example' {SITE}")).says("metrics_hosts");
    for (settings, code) in [("", "200"), ("metrics_hosts = ['nas.example']", "403")] {
        rig.configure(&format!("metrics = '0.0.0.0:9464'\n{settings}"));
        rig.remount();
        assert!(codes("-H 'Host: other.example'").starts_with(code));
    }
    for hosts in ["'nas'", "['nas:80']", "['http://nas']", "['*']", "['']"] {
        rig.configure(&format!("metrics_hosts = {hosts}"));
        rig.try_sh("udlrcfs plan --backends dirs.toml").exits(2).says("without a scheme or a port");
    }
}

#[test]
fn the_data_names_no_file_even_when_files_are_lost() {
    let rig = served("heal = 'off'\n[snapshots]\ndirectory = 'telltale-folder'");
    fs::write(rig.at("telltale-file"), noise(1, 9 * MIB)).unwrap();
    rig.sh("mkdir mnt/telltale-folder; udlrcfs snapshot create mnt telltale-snapshot; udlrcfs wait mnt");
    rig.delete([0, 1, 2]);
    rig.try_sh("cat mnt/telltale-file >/dev/null || true; udlrcfs status mnt")
        .says("telltale-folder");
    eventually("it shows", || overview(&rig)["health"] == "data-unreadable");
    let (overview, status) = (overview(&rig), rig.status());
    assert!(status["unreadable"].to_string().contains("telltale-file"));
    assert!(!overview.to_string().contains("telltale"), "{overview:#}");
    assert!(
        items(&overview["warnings"]).contains(&json!({ "kind": "snapshots-hidden", "text": null }))
    );
    for field in [
        "can_lose",
        "unreadable_files",
        "used_bytes",
        "classes",
        "damaged_stripes",
        "last_snapshot",
    ] {
        assert!(overview[field] == status[field] && !status[field].is_null(), "{field}");
    }
}

#[test]
fn repairs_stand_beside_reed_solomon_and_errors_go_to_their_backend() {
    let rig = served("heal = 'off'");
    rig.sh("udlrcfs class mnt hot");
    fs::write(rig.at("file"), noise(1, 8 * MIB)).unwrap();
    rig.wait();
    assert_eq!(rig.counter("file_written_bytes"), 8 * MIB as u64);
    let (holder, inspected) = (data_holder(&rig, "file"), rig.inspect("file"));
    let shard = rig.object(&inspected["stripes"][0]["groups"][0]["shards"][0]);
    rig.sh(&format!("printf rottenbytes | dd of={shard:?} bs=1 seek=200 conv=notrunc"));
    rig.remount();
    assert_holds(&rig.at("file"), &noise(1, 8 * MIB));
    let status = rig.status();
    let names = ["local_repairs", "repair_reads", "reed_solomon_reads", "checksum_errors"];
    assert_eq!(names.map(|it| number(&status["counters"][it])), [1, 2, 4, 1]);
    for (index, backend) in items(&status["backends"]).iter().enumerate() {
        assert_eq!(backend["counters"]["checksum_errors"], u64::from(index == holder));
        assert_eq!(backend["counters"]["io_errors"], 0);
    }
    eventually("the read is in the history", || {
        let overview = overview(&rig);
        items(&overview["throughput"]).iter().any(|it| number(&it["file_read"]) > 0)
            && items(&overview["latencies"]).iter().any(|it| it["read_seconds"].is_f64())
    });

    rig.sh(&format!("rm {shard:?}; mkdir {shard:?}"));
    rig.remount();
    assert_holds(&rig.at("file"), &noise(1, 8 * MIB));
    assert!(number(&rig.status()["backends"][holder]["counters"]["io_errors"]) > 0);
    rig.sh(&format!("rmdir {shard:?}; udlrcfs repair mnt"));
    let bytes = number(&inspected["stripes"][0]["shard_bytes"]);
    let healed =
        json!({ "rebuilt_bytes": bytes, "read_bytes": 2 * bytes, "reed_solomon_bytes": 4 * bytes });
    assert_eq!(rig.status()["background"]["rebuilds"]["hot"], healed);
}

#[test]
fn watching_outlasts_the_daemon_and_keeps_no_mount_out() {
    let rig = Rig::mounted(3, "heal = 'off'");
    let follow = |program: &str, arguments: &[&str]| {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(&rig.root).stdin(Stdio::null()).stdout(Stdio::piped());
        let mut helper = Helper(command.spawn().unwrap());
        let lines = BufReader::new(helper.0.stdout.take().unwrap()).lines();
        (helper, lines.take(500).map(Result::unwrap))
    };
    let (_watch, mut lines) = follow(UDLRCFS, &["status", "--watch", "--backends", "dirs.toml"]);
    let mut await_line = |words: &str| assert!(lines.any(|it| it.contains(words)), "{words}");
    await_line("healthy");
    rig.umount();
    await_line("No answer from the daemon");
    rig.try_sh("udlrcfs status --watch --backends dirs.toml").exits(1).says("leave out --watch");
    rig.delete([0]);
    rig.mount();
    await_line("degraded");

    let frames = rig.try_sh("udlrcfs status --watch --json mnt | head -2 | tail -1");
    assert_eq!(frames.json()["health"], "degraded");
    let small = format!("stty rows 14 cols 200; exec '{UDLRCFS}' status --watch mnt");
    let (_terminal, lines) = follow("script", &["-qec", &small, "/dev/null"]);
    let screen = Vec::from_iter(lines.take(14));
    assert!(screen[0].starts_with("\x1b[H") && screen[13].starts_with("\x1b[H"), "{screen:#?}");
    assert!(screen.concat().contains("Next: ") && screen[12] == "(more below)", "{screen:#?}");
}

#[test]
fn watching_says_so_when_the_daemon_hangs() {
    let rig = Rig::mounted(3, "");
    let mut command = Command::new("timeout");
    command.args(["60", UDLRCFS, "status", "--watch", "mnt"]).current_dir(&rig.root);
    let mut watch = Helper(command.stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(watch.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut comes = |words: &str| lines.any(|it| it.contains(words));
    assert!(comes("healthy"));
    rig.signal(Signal::STOP);
    let has_said = comes("No answer from the daemon");
    rig.signal(Signal::CONT);
    assert!(has_said && comes("healthy"));
}

#[test]
fn each_class_is_charged_its_own_reads_when_they_heal_together() {
    let rig = served("heal = 'off'");
    rig.sh("udlrcfs class mnt hot; head -c 8M /dev/urandom >mnt/file; udlrcfs wait mnt");
    let inspected = rig.inspect("file");
    let (stripe, local) = (&inspected["stripes"][0], 2);
    rig.delete([rig.index_of(&stripe["groups"][0]["shards"][local]["backend"])]);
    rig.sh("udlrcfs repair mnt");
    let rebuilds = &rig.status()["background"]["rebuilds"];
    let reads = |class: &str| {
        number(&rebuilds[class]["read_bytes"]) as f64
            / number(&rebuilds[class]["rebuilt_bytes"]) as f64
    };
    // The cold group is the global parity alone.
    assert!((reads("hot") / reads("cold") - 2.0).abs() < 0.01, "{rebuilds:#}");
}

#[test]
fn two_members_at_one_path_stay_apart() {
    let mut rig = served("");
    rig.sh("head -c 1M /dev/urandom >mnt/file");
    rig.umount();
    rig.sh("mv d4 gone; mv d5 d4");
    rig.backends = 5;
    rig.configure("metrics = 9464");
    rig.mount();
    assert_eq!(
        rig.sh(&format!("{CURL} --fail {SITE}/metrics | sed 's/ [^ ]*$//' | sort | uniq -d")).out,
        ""
    );
    let overview = overview(&rig);
    let lost = items(&overview["backends"]).iter().find(|it| it["state"] != "online").unwrap();
    for shard in items(&overview["stripe"]["groups"][0]["shards"]) {
        assert_eq!(shard["state"] == "missing", shard["backend_id"] == lost["id"]);
    }
}

#[test]
#[ignore = "needs promtool: scripts/test.sh --servers"]
fn with_tools_the_alerts_fire_as_meant_and_use_real_metrics() {
    let rig = served("[cache]\npath = 'ssd'\nsize = '64 MiB'");
    let project = env!("CARGO_MANIFEST_DIR");
    rig.sh(&format!("promtool check rules '{project}/examples/alerts.yml'; promtool test rules '{project}/tests/alerts.yml'"));
    let scrape = rig.sh(&format!("{CURL} --fail {SITE}/metrics")).out;
    let used = rig.sh(&format!("grep -o 'udlrcfs_[a-z_]*' '{project}/examples/alerts.yml'")).out;
    for name in used.lines() {
        assert!(scrape.contains(&format!("# TYPE {name} ")), "{name}");
    }
}

#[test]
#[ignore = "needs Chromium: scripts/test.sh --servers"]
fn with_tools_a_browser_sees_a_backend_go_and_refill() {
    let rig = Rig::new(6, "");
    rig.isolate_network();
    (0..6).for_each(|index| rig.plug_in(index, "size=400M"));
    let entries =
        (0..6).map(|it| format!("{{ path = 'd{it}/pool', domain = 'shelf {}' }}", it / 2 + 1));
    let settings = "metrics = 9464\n[cache]\npath = 'ssd'\nsize = '64 MiB'";
    fs::write(
        rig.root.join("dirs.toml"),
        format!("backends = [{}]\n{settings}", Vec::from_iter(entries).join(", ")),
    )
    .unwrap();
    rig.mount();
    let browser = Browser::open(&rig, SITE);
    browser.await_text("health", "Healthy");
    browser.await_text("stripe", "No stripe");
    browser.assert_fits("empty", 1100, "light");

    plant_mixed_tree(&rig.at("tree"), 1);
    rig.sh("head -c 500M /dev/urandom >mnt/large; udlrcfs snapshot create mnt; udlrcfs wait mnt");
    browser.await_text("snapshots", "1 snapshot;");
    browser.await_text("stripe", "reads 2");
    assert!(browser.text("health").contains("Can lose 2 backends or 1 whole domain"));
    let holder = data_holder(&rig, "large");
    rig.sh(&format!("umount -l d{holder}; cat mnt/large >/dev/null"));
    browser.await_text("health", "Degraded");
    browser.await_text("advice", "udlrcfs backend replace");
    browser.await_text("backends", "✕ offline");
    assert!(browser.text("stripe").matches('✕').count() > 1, "one is in the legend");
    browser.assert_fits("offline", 1100, "dark");
    browser.assert_fits("phone", 360, "light");

    rig.plug_in(holder, "size=400M");
    rig.assert_heals();
    browser.await_text("health", "Healthy");
    rig.delete([holder]);
    browser.await_text("health", "Degraded");
    browser.assert_fits("refilling", 1100, "light");
    browser.await_text("health", "Healthy");
    browser.await_text("repairs", "healing cold");
    browser.assert_fits("refilled", 1100, "light");
    assert_eq!(browser.complaints(), json!([]));

    rig.signal(rustix::process::Signal::STOP);
    browser.await_text("gone", "does not answer");
    rig.crash();
    assert!(!browser.text("health").contains("Healthy"));
    browser.assert_fits("gone", 360, "dark");
    rig.mount();
    browser.await_text("health", "Healthy");
    assert_eq!(browser.text("gone"), "");
}

#[test]
#[ignore = "needs Chromium: scripts/test.sh --servers"]
fn with_tools_paths_stay_text_and_a_wide_pool_fits_a_phone() {
    let rig = Rig::new(0, "");
    rig.isolate_network();
    let odd = format!("<img src=x>&amp;`\u{202e}{}", "w".repeat(150));
    let others = String::from_iter((0..30).map(|it| format!("'d{it}', ")));
    let text = format!(
        "backends = [{others}{{ path = '{odd}', domain = '<b>' }}]\nmetrics = 9464\nheal = 'off'"
    );
    fs::write(rig.root.join("dirs.toml"), text).unwrap();
    rig.mount();
    rig.sh("udlrcfs class mnt hot; head -c 9M /dev/urandom >mnt/file; udlrcfs wait mnt; chmod 755 ./*img*");
    let browser = Browser::open(&rig, SITE);
    browser.await_text("backends", "/<img src=x>&amp;`\\u{202e}w");
    assert!(browser.text("backends").contains("<b>"));
    assert_eq!(browser.evaluate("document.querySelectorAll('img, b').length"), 0);
    browser.assert_fits("wide", 360, "dark");
    assert_eq!(browser.complaints(), json!([]));
}
