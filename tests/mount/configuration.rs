//! Bad configuration is refused with its cause and remedy, and writes nothing.

use std::fs;

use crate::support::*;

#[test]
fn each_mistake_is_named_and_nothing_is_written() {
    let rig = Rig::new(0, "");
    rig.sh("mkdir real full; ln -s real alias; ln -s absent dangling; touch full/precious file");
    let three = r#"backends = ["a", "b", "c"]"#;
    let cache = |path: &str| format!("{three}\n[cache]\npath = '{path}'\nsize = '1 GiB'");
    for (text, mount_point, cause, remedy) in [
        (format!("{three}\ntolerance = 1"), "mnt", "unknown field `tolerance`", "`tolerate`"),
        (format!("{three}\n[class.hot]\nd = 2"), "mnt", "line 3", "expected `r` or `delta`"),
        (format!("{three}\n[heat]\nbudget = 10"), "mnt", "line 3", "\"100%\""),
        (format!("{three}\n[heat]\nhalf_life = \"1s\""), "mnt", "line 3", "from \"2s\""),
        (format!("{three}\nwrite_buffer = 256"), "mnt", "line 2", "from \"32 MiB\""),
        (format!("{three}\nwrite_buffer = '2 GiB'"), "mnt", "line 2", "to \"1 GiB\""),
        (format!("{three}\nheal = \"never\""), "mnt", "line 2", "\"on-read\""),
        (format!("{three}\ntolerate = 3"), "mnt", "too few backends", "lower `tolerate`"),
        (format!("{three}\ntolerate = 0"), "mnt", "no parity", "1 or more"),
        (format!("{three}\ndata = 3"), "mnt", "needs 4", "add backends"),
        (format!("{three}\n[class.hot]\ndelta = 4"), "mnt", "too few backends", "`delta`"),
        (format!("{three}\n[class.mine]\ndelta = 2"), "mnt", "has no `r`", "set it"),
        (format!("{three}\n[class.auto]\nr = 2"), "mnt", "cannot name a class", "letters"),
        ("[[backends]]\npth = \"a\"".into(), "mnt", "unknown field `pth`", "`path`"),
        (
            format!("{three}\ntolerate\u{a0}= 1"),
            "mnt",
            "line 2: it has a no-break space",
            "ordinary",
        ),
        (format!("{three}\ntolerate =\u{a0}1"), "mnt", "U+00A0", "ordinary space"),
        (format!("{three}\n\u{a0}"), "mnt", "line 2: it has a no-break space", "ordinary"),
        ("backends = ['a',\u{202f}'b']".into(), "mnt", "U+202F", "ordinary space"),
        ("backends = [“a”, “b”]".into(), "mnt", "curly quotation mark", "straight"),
        ("backends = ['a\u{a0}' 'b'] # “”".into(), "mnt", "missing comma", "`,`"),
        (format!("{three}\ntolerate = \"1\""), "mnt", "in quotes", "write 1 without"),
        (format!("{three}\n[class.hot]\nr = '2'"), "mnt", "line 3", "write 2 without"),
        (format!("{three}\ndata = -1"), "mnt", "line 2", "whole number"),
        (format!("{three}\ndata = 1.5"), "mnt", "line 2", "whole number"),
        ("backends = 'a'".into(), "mnt", "found the string", "a list in square brackets"),
        (format!("{three}\nheal = \"off”"), "mnt", "U+201D", "straight"),
        (format!("{three}\ntolerate = 1;"), "mnt", "a `;`", "comment with #"),
        (format!("{three}\nmetrics = 127.0.0.1:9464"), "mnt", "no number", "in quotes"),
        (format!("{three}\n[cache]\npath = 'ssd'"), "mnt", "needs both", "200 GiB"),
        (format!("{three}\n[cache]\npath = 'ssd'\nsize = 200"), "mnt", "line 4", "in quotes"),
        (format!("{three}\ncache = 'ssd'"), "mnt", "line 2", "`path` and `size`"),
        (cache(""), "mnt", "the cache's path", "correct the path"),
        (cache("s3://fast"), "mnt", "at a URL", "a directory"),
        (cache("b"), "mnt", "in or around backend \"b\"", "its own"),
        (cache("c/cache"), "mnt", "in or around backend \"c\"", "its own"),
        (cache("."), "mnt", "in or around backend", "its own"),
        (cache("alias/x").replace("\"a\"", "'real'"), "mnt", "in or around backend", "its own"),
        (cache("alias/x"), "real", "inside the mount point", "somewhere else"),
        (cache("real"), "real/mnt", "inside the cache", "outside the backends and the cache"),
        (String::new(), "mnt", "at least 2 backends", "list one directory"),
        (r#"backends = ["a", "b", "./a/"]"#.into(), "mnt", "listed twice", "remove"),
        (r#"backends = ["a", "a/b"]"#.into(), "mnt", "nested inside", "its own directory"),
        (r#"backends = ["real", "alias"]"#.into(), "mnt", "same directory", "its own directory"),
        (r#"backends = ["absent/x", "dangling/x"]"#.into(), "mnt", "same directory", "its own"),
        (three.into(), "a/mnt", "inside backend", "outside the backends"),
        (
            r#"backends = ["a", "alias/b"]"#.into(),
            "real",
            "inside the mount point",
            "somewhere else",
        ),
        (r#"backends = ["a", "full"]"#.into(), "mnt", "not empty", "new subdirectory"),
        (r#"backends = ["a", "file"]"#.into(), "mnt", "Not a directory", "correct its entry"),
        (three.into(), "file", "not a directory", "mount on one"),
        (three.into(), "mnt -o fast", "unknown mount option", "allow_other"),
    ] {
        fs::write(rig.root.join("dirs.toml"), &text).unwrap();
        let before = survey(&rig.root);
        let ran = rig.try_sh(&format!("udlrcfs mount {mount_point} --backends dirs.toml"));
        ran.exits(2).says(cause).says(remedy);
        assert_eq!(survey(&rig.root), before, "{text}");
    }
    rig.try_sh("udlrcfs mount mnt --backends nowhere.toml").exits(2).says("cannot read it");
}

#[test]
fn the_example_files_make_pools() {
    let rig = Rig::new(0, "");
    for (name, tolerate) in [("six-disks", 2), ("every-setting", 3)] {
        let text =
            fs::read_to_string(format!("{}/examples/{name}.toml", env!("CARGO_MANIFEST_DIR")));
        fs::write(rig.root.join(name), text.unwrap().replace("\"/srv/", "\"srv/")).unwrap();
        assert_eq!(
            rig.sh(&format!("udlrcfs init --json --backends {name}")).json()["tolerate"],
            tolerate
        );
    }
}

#[test]
fn a_new_layout_applies_to_new_stripes_and_old_ones_stay_readable() {
    let rig = Rig::mounted(6, "");
    fs::write(rig.at("old"), noise(1, 2 * MIB)).unwrap();
    rig.umount();
    rig.configure("tolerate = 1\ndata = 3\n[class.cold]\nr = 2");
    rig.mount();
    fs::write(rig.at("new"), noise(2, 2 * MIB)).unwrap();
    rig.wait();
    assert_eq!(localities(&rig.inspect("old")), [(5, 2)]);
    assert_eq!(localities(&rig.inspect("new")), [(2, 2), (1, 2)]);
    rig.delete([0]);
    assert_holds(&rig.at("old"), &noise(1, 2 * MIB));
    assert_holds(&rig.at("new"), &noise(2, 2 * MIB));
}
