//! Tags, and what they do to stripes.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::*;

#[test]
fn a_hot_and_a_cold_file_share_a_stripe_with_unequal_groups() {
    let rig = Rig::mounted(12, "");
    for class in ["cold", "hot"] {
        fs::write(rig.at(class), noise(1, if class == "hot" { 900 * KIB } else { 3 * MIB }))
            .unwrap();
    }
    rig.wait();
    tag(&rig.at("hot"), "hot");
    rig.wait();
    let (hot, cold) = (rig.inspect("hot"), rig.inspect("cold"));
    assert_eq!(hot["stripes"][0]["id"], cold["stripes"][0]["id"]);
    assert_eq!(localities(&hot), [(2, 3), (5, 2), (3, 2)]);
    for group in groups(&hot) {
        let holds_hot_bytes =
            items(&group["shards"]).iter().any(|it| !items(&it["ranges"]).is_empty());
        assert_eq!(holds_hot_bytes, group["class"] == "hot");
    }

    // Without the hot file, its shards cool.
    fs::remove_file(rig.at("hot")).unwrap();
    rig.wait();
    assert!(groups(&rig.inspect("cold")).iter().all(|group| group["class"] == "cold"));
    assert_holds(&rig.at("cold"), &noise(1, 3 * MIB));
}

#[test]
fn changing_class_writes_local_parity_and_nothing_else() {
    let rig = Rig::mounted(6, "");
    let size = 64 * MIB;
    fs::write(rig.at("file"), noise(2, size)).unwrap();
    rig.wait();
    let precoded = || -> Vec<_> {
        let inspection = rig.inspect("file");
        let objects = shards(&inspection)
            .into_iter()
            .filter(|it| it["role"] != "local")
            .map(|it| rig.object(it));
        let identify = |path: std::path::PathBuf| {
            path.metadata().map(|it| (path, it.ino(), it.modified().unwrap()))
        };
        objects.map(|path| identify(path).unwrap()).collect()
    };
    let (untouched, cold_bytes, written) =
        (precoded(), rig.disk_bytes(), rig.counter("backend_written_bytes"));

    tag(&rig.at("file"), "hot");
    let stamps = || rig.sh("stat --cached=never -c '%i %y %z' mnt/file").out;
    let tagged_stamps = stamps();
    rig.wait();
    assert_eq!(localities(&rig.inspect("file")), [(2, 2), (2, 2), (1, 2)]);
    assert!((rig.counter("backend_written_bytes") - written) as f64 <= 0.85 * size as f64);
    assert_eq!((precoded(), stamps()), (untouched.clone(), tagged_stamps));

    tag(&rig.at("file"), "cold");
    rig.wait();
    assert_eq!((localities(&rig.inspect("file")), precoded()), (vec![(5, 2)], untouched));
    assert!(rig.disk_bytes().abs_diff(cold_bytes) < cold_bytes / 200);
}

#[test]
fn files_under_a_hot_tag_are_written_hot_the_first_time() {
    let rig = Rig::mounted(6, "");
    rig.sh("mkdir -p mnt/vm/deep; setfattr -n user.udlrcfs.class -v hot mnt/vm");
    fs::write(rig.at("vm/deep/disk"), noise(3, 20 * MIB)).unwrap();
    rig.wait();
    let inspection = rig.inspect("vm/deep/disk");
    assert_eq!((&inspection["class"], &inspection["source"]), (&"hot".into(), &"inherited".into()));
    assert_eq!(localities(&inspection), [(2, 2), (2, 2), (1, 2)]);
    assert_eq!(rig.status()["background"]["regrouped"], 0);
    rig.sh("udlrcfs inspect mnt/vm/deep/disk")
        .says("because /vm is tagged so")
        .says("hot (r=2, δ=2)");
}

#[test]
fn the_nearest_tag_wins_and_moves_take_effect() {
    let rig = Rig::mounted(6, "[class.Mirror]\nr = 1");
    rig.sh("mkdir -p mnt/hot mnt/warm mnt/plain/sub");
    tag(&rig.at("hot"), "hot");
    tag(&rig.at("warm"), " WARM\n");
    fs::write(rig.at("plain/sub/file"), noise(4, 2 * MIB)).unwrap();
    for (change, path, class, r) in [
        ("true", "plain/sub/file", "cold", 5),
        ("mv mnt/plain/sub mnt/warm", "warm/sub/file", "warm", 3),
        ("ln mnt/warm/sub/file mnt/hot/link", "warm/sub/file", "hot", 2),
        ("rm mnt/hot/link", "warm/sub/file", "warm", 3),
        ("udlrcfs class mnt/warm/sub auto", "warm/sub/file", "cold", 5),
        ("mv mnt/warm/sub/file mnt/hot", "hot/file", "hot", 2),
        ("udlrcfs class mnt/hot/file MIRROR", "hot/file", "mirror", 1),
        ("setfattr -x user.udlrcfs.class mnt/hot/file", "hot/file", "hot", 2),
        ("udlrcfs class -r mnt warm", "hot/file", "warm", 3),
    ] {
        rig.sh(change);
        rig.wait();
        assert_eq!(class_of(&rig.at(path)), class, "{change}");
        assert_eq!(localities(&rig.inspect(path))[0], (r, 2), "{change}");
    }
    assert_holds(&rig.at("hot/file"), &noise(4, 2 * MIB));
}

#[test]
fn a_tag_that_was_synced_takes_effect_after_a_crash() {
    let rig = Rig::mounted(6, "heal = \"off\"");
    fs::write(rig.at("file"), noise(5, 2 * MIB)).unwrap();
    rig.wait();
    // While a backend is gone, the old parities stay.
    rig.sh("fault.sh take-away d0/pool; udlrcfs class mnt/file hot; udlrcfs wait mnt");
    assert_eq!(localities(&rig.inspect("file")), [(5, 2)]);
    rig.crash();
    rig.sh("fault.sh bring-back d0/pool");
    rig.mount();
    rig.assert_heals();
    assert_eq!(localities(&rig.inspect("file"))[0], (2, 2));
}

#[test]
fn the_attributes_refuse_what_they_do_not_know() {
    let rig = Rig::mounted(6, "");
    let file = rig.at("file");
    fs::write(&file, "x").unwrap();
    for (name, value) in [
        ("class", "tepid"),
        ("class", ""),
        ("clas", "hot"),
        ("heat", "9"),
        ("effective_class", "hot"),
    ] {
        assert_eq!(errno(set_xattr(&file, &format!("user.udlrcfs.{name}"), value)), libc::EINVAL);
    }
    assert_eq!(errno(xattr(&file, "user.udlrcfs.class")), libc::ENODATA);
    rig.try_sh("udlrcfs class mnt/file tepid").exits(2).says("choose hot, warm, cold or auto");
    tag(&file, "Hot ");
    assert_eq!(
        rig.sh("getfattr -d -m- mnt/file").out,
        "# file: mnt/file\nuser.udlrcfs.class=\"hot\"\n\n"
    );
    assert_eq!(rig.sh("cp -a mnt/file mnt/copy; udlrcfs class mnt/copy").out, "hot\n");
}
