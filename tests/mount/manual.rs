//! Runs the recipes of the operations manual as they are written.

use std::fs;

use crate::support::*;

#[test]
fn every_recipe_works() {
    let rig = Rig::new(0, "");
    let manual = include_str!("../../docs/operations.md");
    let mut recipes = manual.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let mut follow = || {
        let local =
            |text: String, top: &str| text.replace(top, &format!("{}{top}", rig.root.display()));
        rig.sh(&["/srv/", "/etc/", "/mnt/"]
            .into_iter()
            .fold(recipes.next().unwrap().to_owned(), local))
    };
    rig.sh("for n in $(seq 9); do mount --mkdir -t tmpfs -o size=256M none srv/d$n; done");
    follow().says("created pool");
    plant_mixed_tree(&rig.at("data"), 1);
    rig.sh("udlrcfs wait mnt/data");
    let tree = survey(&rig.at("data"));
    let assert_whole = || {
        assert_eq!(survey(&rig.at("data")), tree);
        rig.sh("udlrcfs status mnt/data");
    };

    rig.sh("umount -l srv/d2");
    follow();
    assert_whole();

    rig.sh("fault.sh corrupt srv/d3/pool");
    assert!(!follow().out.contains("Mended 0"));
    assert_whole();

    follow();
    assert_whole();

    let pid = number(&rig.sh("udlrcfs status --json mnt/data").json()["pid"]);
    rig.sh(&format!("kill -9 {pid}; rm etc/udlrcfs/*"));
    eventually("the mount is dead", || rustix::fs::statvfs(rig.at("data")).is_err());
    follow();
    assert_whole();

    rig.sh("udlrcfs wait mnt/data; umount -l srv/d4 srv/d5 srv/d6");
    follow().says("cannot be read in full").says("exit code 4");
    assert!(
        fs::read_dir(rig.root.join("srv/rescued")).unwrap().count() == 2
            && recipes.next().is_none()
    );
}
