//! What the commands and scripts print and return.

use std::fs;

use crate::support::*;

#[test]
fn status_has_the_promised_fields_mounted_and_not() {
    let rig = Rig::mounted(6, "heal = \"off\"");
    fs::write(rig.at("file"), noise(1, 2 * MIB)).unwrap();
    rig.wait();
    let status = rig.status();
    assert_eq!((&status["health"], &status["pid"]), (&"healthy".into(), &rig.pid().into()));
    assert_eq!(rig.index_of(&status["backends"][4]["path"]), 4);
    for name in ["local_repairs", "global_repairs", "checksum_errors", "backend_read_bytes"] {
        assert_eq!(status["counters"][name], 0);
    }
    assert!(rig.counter("backend_written_bytes") > 3 * MIB as u64);
    assert_eq!(status["classes"][2]["data_bytes"], 2 * MIB);

    rig.delete([1]);
    rig.try_sh("udlrcfs status mnt")
        .exits(3)
        .says("can lose 1 backend now")
        .says("udlrcfs repair mnt");
    rig.umount();
    let status = rig.try_sh("udlrcfs status --json --backends dirs.toml").exits(3).json();
    assert_eq!((&status["pid"], &status["backends"][1]["state"]), (&().into(), &"missing".into()));
    rig.delete([2, 3]);
    rig.try_sh("udlrcfs status --backends dirs.toml").exits(4).says("/file: bytes");
}

#[test]
fn inspect_accounts_for_every_byte_once() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("file"), noise(2, 20 * MIB + 5)).unwrap();
    rig.wait();
    let inspection = rig.inspect("file");
    assert_eq!((&inspection["class"], &inspection["source"]), (&"cold".into(), &"default".into()));
    assert_eq!(inspection["stripes"][0]["k"], 4);
    let roles: Vec<_> =
        shards(&inspection)[..6].iter().map(|it| it["role"].as_str().unwrap()).collect();
    assert_eq!(roles, ["data", "data", "data", "data", "global", "local"]);
    let data = shards(&inspection).into_iter().filter(|it| !items(&it["ranges"]).is_empty());
    let end =
        data.map(range_in).try_fold(0, |end, range| (range.start == end).then_some(range.end));
    assert_eq!(end, Some(20 * MIB + 5));
}

#[test]
fn commands_refuse_what_is_not_a_mount() {
    let rig = Rig::new(6, "");
    for command in ["status .", "wait .", "umount .", "inspect dirs.toml", "class dirs.toml hot"] {
        rig.try_sh(&format!("udlrcfs {command}")).exits(2).says("udlrcfs mount");
    }
    rig.try_sh("udlrcfs status").exits(2);
    rig.try_sh("udlrcfs status --backends dirs.toml").exits(2).says("udlrcfs init");
}

#[test]
fn fault_injectors_touch_only_backends() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("file"), noise(3, 40 * MIB)).unwrap();
    rig.wait();
    rig.sh("mkdir precious precious.away; echo no >precious/label");
    for fault in ["delete", "corrupt", "take-away", "bring-back"] {
        rig.try_sh(&format!("fault.sh {fault} precious d0/pool")).exits(2).says("no udlrcfs label");
    }
    assert!(rig.root.join("precious/label").exists());
    assert_eq!(rig.status()["health"], "healthy");
    rig.sh("fault.sh corrupt d0/pool d1/pool d2/pool; fault.sh delete d3/pool");
    assert_holds(&rig.at("file"), &noise(3, 40 * MIB));
    assert!(rig.counter("checksum_errors") > 0);
}
