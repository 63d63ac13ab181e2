//! Where keys come from, and the `key` commands.

use std::io::{Read, Write};
use std::process::Stdio;

use crate::support::*;

const FROM_FILE: &str = "[encryption]\nkey_file = 'key'";
const STATUS: &str = "udlrcfs status --backends dirs.toml";

fn created() -> Rig {
    let rig = Rig::new(3, FROM_FILE);
    rig.sh(&format!("(umask 077; echo {KEY} >key); udlrcfs init --backends dirs.toml"));
    rig
}

fn fingerprint(rig: &Rig) -> String {
    rig.sh("find d[0-9] -printf '%p %s %T@\\n' | sort").out
}

/// Runs a command on a terminal, and types a line after each of these words.
fn typing(rig: &Rig, arguments: &str, dialogue: &[(&str, &str)]) -> Ran {
    let mut script = command("script");
    script.args(["-qec", &format!("'{UDLRCFS}' {arguments}"), "/dev/null"]).current_dir(&rig.root);
    let mut child = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut keyboard, mut screen, mut out) =
        (child.stdin.take().unwrap(), child.stdout.take().unwrap(), String::new());
    for (prompt, line) in dialogue {
        let mut shown = String::new();
        while !(shown.contains(prompt) && shown.ends_with(": ")) {
            let mut byte = [0];
            screen
                .read_exact(&mut byte)
                .unwrap_or_else(|_| panic!("no {prompt:?} in {out}{shown}"));
            shown.push(byte[0].into());
        }
        out += &shown;
        writeln!(keyboard, "{line}").unwrap();
    }
    screen.read_to_string(&mut out).unwrap();
    Ran { code: child.wait().unwrap().code().unwrap(), out, err: String::new() }
}

#[test]
fn a_wrong_or_absent_key_says_so_and_changes_nothing() {
    let rig = created();
    let before = fingerprint(&rig);
    for (prepare, settings, code, words) in [
        ("echo other >key", FROM_FILE, 1, "wrong key: the key in"),
        ("echo >key", FROM_FILE, 2, "it is empty"),
        ("ln -sf /dev/zero key", FROM_FILE, 2, "longer than 64 KiB"),
        ("rm key", FROM_FILE, 2, "No such file"),
        ("", "", 2, "is encrypted"),
        ("", "[encryption]\nkey_command = ['sh', '-c', 'echo locked >&2; exit 3']", 2, "locked"),
        ("", "[encryption]\nkey_command = ['./absent']", 2, "cannot be run"),
        ("", "[encryption]\nkey_file = 'd1/pool/key'", 2, "a backend or the cache"),
        ("", "[encryption]\nkey_file = 'key'\nkey_command = ['true']", 2, "remove one"),
        ("", "[encryption]\nkey = 'open-sesame'", 2, "key_file"),
        ("", "encryption = 'open-sesame'", 2, "write a table"),
    ] {
        rig.sh(prepare);
        rig.configure(settings);
        for words_of_command in ["mount mnt", "repair"] {
            let ran = rig.try_sh(&format!("udlrcfs {words_of_command} --backends dirs.toml"));
            assert!(!ran.exits(code).says(words).err.contains(KEY));
        }
    }
    assert_eq!(fingerprint(&rig), before);

    let new = Rig::new(3, FROM_FILE);
    new.try_sh("udlrcfs init --backends dirs.toml").exits(2);
    assert!(!new.root.join("d0").exists());
    new.configure("");
    new.sh("udlrcfs init --backends dirs.toml");
    new.try_sh("udlrcfs key list --backends dirs.toml").exits(2).says("not encrypted");
    new.configure(ENCRYPTED);
    new.try_sh("udlrcfs mount mnt --backends dirs.toml")
        .exits(2)
        .says("is not encrypted")
        .says("rsync");
}

#[test]
fn one_passphrase_works_from_each_source() {
    let rig = Rig::new(3, "[encryption]");
    let init = |again| {
        typing(
            &rig,
            "init --backends dirs.toml",
            &[("is lost, so is all its data", KEY), ("again", again)],
        )
    };
    init("a slip").exits(1).says("differ");
    assert!(!rig.root.join("d0").exists());
    init(KEY).exits(0).says("created pool");
    typing(
        &rig,
        "status --backends dirs.toml",
        &[("Passphrase", "a"), ("wrong", "b"), ("wrong", "c")],
    )
    .exits(1)
    .says("wrong key");
    typing(
        &rig,
        "mount mnt --backends dirs.toml --log log",
        &[("Passphrase", "a slip"), ("wrong", ""), ("Passphrase", KEY)],
    )
    .exits(0);
    typing(&rig, "key add mnt", &[("New", "another"), ("again", "another")])
        .exits(0)
        .says("slot 1");
    typing(&rig, "key remove mnt 1", &[("stays", KEY)]).exits(0);
    rig.sh("udlrcfs umount mnt");

    let at_boot = |answer: &str| {
        let asker = format!(
            "mkdir -p bin; printf '#!/bin/sh\\n{answer}' >bin/systemd-ask-password; chmod +x bin/*"
        );
        rig.try_sh(&format!("{asker}; PATH=$PWD/bin:$PATH setsid -w {STATUS}"))
    };
    at_boot("exit 1").exits(2).says("there is no terminal");
    at_boot(&format!("echo {KEY}")).exits(0);
    rig.configure(FROM_FILE);
    rig.sh(&format!("printf '{KEY}\\r\\n' >key; chmod 644 key; {STATUS}")).says("chmod 600");
    // What a command leaves running must not hold up the mount.
    rig.configure("[encryption]\nkey_command = ['sh', '-c', 'cat key; while [ -e key ]; do sleep 1; done >/dev/null &']");
    rig.sh("udlrcfs mount mnt --backends dirs.toml; rm key; udlrcfs umount mnt");
}

#[test]
fn a_key_is_changed_and_an_old_backend_does_not_bring_it_back() {
    let rig = created();
    let slots = |pool: &str| {
        let list = rig.sh(&format!("udlrcfs key list --json {pool}")).json();
        Vec::from_iter(items(&list["keys"]).iter().map(|it| number(&it["slot"])))
    };
    rig.sh("cp -a d0 d0.old; cp key key.old");
    rig.mount();
    rig.try_sh("udlrcfs key remove mnt 0").exits(2).says("last key");
    rig.sh("echo kept >mnt/file; echo new >key.new; udlrcfs key add mnt --key-file key.new")
        .says("slot 1");
    rig.try_sh("udlrcfs key remove mnt 0").exits(2).says("lock you out");
    rig.try_sh("udlrcfs key remove mnt 7").exits(2).says("no key in slot 7");
    rig.try_sh("udlrcfs key remove mnt first").exits(2).says("slot's number");
    rig.try_sh("cp key.new mnt; ln -sf mnt/key.new key; udlrcfs key remove mnt 0")
        .exits(2)
        .says("in the pool itself");
    rig.sh("rm key; cat key.new >key; udlrcfs key remove mnt 0")
        .says("takes nothing from someone who has kept");
    assert_eq!(slots("mnt"), [1]);
    rig.crash();

    rig.sh("rm -r d0; mv d0.old d0; udlrcfs key list --backends dirs.toml").says("d0/pool");
    rig.try_sh(&format!("cat key.old >key; {STATUS}")).exits(1).says("no longer has");
    rig.sh("cat key.new >key; udlrcfs key add --generate --backends dirs.toml >recovery; cat recovery >key");
    rig.sh("udlrcfs key remove --backends dirs.toml 1");
    assert_eq!(slots("--backends dirs.toml"), [2]);
    rig.delete([1]);
    rig.mount();
    assert_holds(&rig.at("file"), b"kept\n");
}
