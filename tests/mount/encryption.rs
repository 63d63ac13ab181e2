//! An encrypted pool in use, and what can be seen of it.

use std::fs;

use crate::support::*;

const CACHE: &str = "[cache]\npath = 'ssd'\nsize = '64 MiB'";

#[test]
fn no_plain_text_is_on_a_backend_or_in_the_cache() {
    let telling = |settings: &str| {
        let rig = Rig::mounted(6, &format!("{CACHE}\n{settings}"));
        rig.sh("
            cd mnt; mkdir telltale-folder; udlrcfs class . hot
            seq -f telltale-contents%g 200000 >telltale-name; ln -s telltale-target link
            setfattr -n user.telltale-key -v telltale-value telltale-name
            udlrcfs snapshot create . telltale-snapshot; udlrcfs scrub .; udlrcfs wait .
        ");
        assert_eq!(
            rig.inspect("telltale-name")["cached_bytes"],
            rig.inspect("telltale-name")["size"]
        );
        rig.remount();
        rig.sh("echo telltale-journal >mnt/recent; sync mnt/recent; grep -c contents mnt/telltale-name");
        assert!(number(&rig.status()["cache"]["hit_bytes"]) > 3 * MIB as u64);
        rig.crash();
        let pattern = format!("telltale-(fol|con|nam|tar|key|val|sna|jou)|d3/pool|{KEY}");
        rig.sh(&format!(
            "for top in d[0-5] ssd; do grep -Erhoa '{pattern}' $top || true; done | sort -u | xargs"
        ))
        .out
    };
    assert_eq!(telling("").split(' ').count(), 9);
    assert_eq!(telling(ENCRYPTED), "\n");
}

#[test]
fn every_command_works() {
    let rig = Rig::new(6, &format!("compression = 'zstd'\n{ENCRYPTED}"));
    rig.sh("udlrcfs init --backends dirs.toml").says("if its key is lost, so is all its data");
    rig.mount();
    plant_mixed_tree(&rig.at("tree"), 1);
    rig.sh("udlrcfs class -r mnt/tree hot");
    let tree = survey(&rig.at("tree"));
    rig.sh("seq 500000 >mnt/text; udlrcfs wait mnt; cp mnt/text mnt/clone; udlrcfs snapshot create mnt s");
    rig.sh("udlrcfs class mnt/text hot; udlrcfs backend add mnt d6/pool; udlrcfs restripe mnt; udlrcfs inspect mnt/clone");
    rig.sh("udlrcfs status --backends dirs.toml").says("encrypted");
    rig.umount();
    rig.delete([1]);
    rig.sh(r#"
        on() { udlrcfs "$@" --backends dirs.toml; }
        fault.sh corrupt d2/pool; on repair; on scrub; on plan; on snapshot list
        sed -i 's|d6/pool"|&, { path = "d8/pool", spare = true }|' dirs.toml; on backend add d8/pool
        on backend replace d0/pool d7/pool; on backend remove d3/pool; on status; on extract out
        seq 500000 | cmp - out/clone
    "#)
        .says("spare");
    let mut start = [0; 4];
    udlrcfs::PoolReader::open(rig.root.join("dirs.toml"))
        .unwrap()
        .read_at("/.snapshots/s/text", 0, &mut start)
        .unwrap();
    assert_eq!(&start, b"1\n2\n");
    rig.delete([4, 5]);
    rig.mount_with(&["-o", "ro"]);
    assert_eq!(
        [survey(&rig.at("tree")), survey(&rig.at(".snapshots/s/tree"))],
        [tree.clone(), tree]
    );
    rig.sh("udlrcfs mount mnt --backends dirs.toml -o remount,rw; udlrcfs snapshot delete mnt s");
    rig.assert_heals();
}

#[test]
fn a_program_written_from_the_format_decrypts_files() {
    let rig = Rig::mounted(6, &format!("compression = 'zstd'\n{ENCRYPTED}"));
    fs::create_dir(rig.at("folder")).unwrap();
    let bytes = [noise(1, 300 * KIB), b"text ".repeat(4 * MIB), noise(2, 100_001)].concat();
    fs::write(rig.at("folder/file"), &bytes).unwrap();
    rig.umount();
    let program = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/decrypt.py");
    let decrypt = |key| {
        rig.try_sh(&format!(
            "printf {key} >key; /usr/bin/python3 -B '{program}' key folder/file d?/pool >out"
        ))
    };
    decrypt(KEY).exits(0);
    assert!(fs::read(rig.root.join("out")).unwrap() == bytes);
    decrypt("wrong").exits(1);
}

#[test]
fn a_key_is_in_no_report_argument_hook_or_core_dump() {
    let rig = Rig::new(
        3,
        &format!("on_health_change = ['sh', '-c', 'env >hook.new; mv hook.new hook']\n{ENCRYPTED}"),
    );
    rig.mount();
    rig.delete([0]);
    eventually("the hook has run", || rig.root.join("hook").exists());
    let pid = rig.pid();
    let said = rig.try_sh(&format!("cat log hook /proc/{pid}/{{cmdline,environ}}; udlrcfs key list --json mnt; udlrcfs status --json mnt"));
    assert!(
        said.out.contains("is_encrypted")
            && !said.out.contains("sesame")
            && !said.err.contains("sesame")
    );

    // The kernel gives root the files of a process that it will not dump.
    let owner_of_daemon = |settings| {
        let script = "./udlrcfs mount mnt --backends dirs.toml --log log
            stat -c %U /proc/$(./udlrcfs status mnt | grep -Po 'process \\K.*')/mem
            echo x >mnt/file; ./udlrcfs scrub --backends dirs.toml >&2; ./udlrcfs umount mnt";
        Rig::new(3, settings).sh_as_nobody(script).out
    };
    assert_eq!(["", ENCRYPTED].map(owner_of_daemon), ["nobody\n", "root\n"]);
}

#[test]
fn a_backend_that_links_to_another_cannot_have_that_changed() {
    let rig = Rig::mounted(6, ENCRYPTED);
    let bytes = noise(1, 5 * MIB);
    fs::write(rig.at("file"), &bytes).unwrap();
    rig.umount();
    let others = || rig.sh("find d[1-5]/pool/*/shards -type f -exec cksum {} +").out;
    let before = others();
    rig.sh("cd d0/pool/????????????????; rm -r shards; ln -s ../../../d1/pool/*/shards .");
    rig.mount();
    rig.try_sh("udlrcfs wait mnt; udlrcfs scrub mnt");
    assert_holds(&rig.at("file"), &bytes);
    assert_eq!(others(), before);
}
