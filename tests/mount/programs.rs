//! Real programs on a mount.

use crate::support::*;

fn with_original() -> Rig {
    let rig = Rig::mounted(6, "");
    plant_mixed_tree(&rig.root.join("original"), 1);
    rig.sh("cd original; mkfifo pipe; mknod null c 1 3; setfacl -m u:7:rw hot-1/large; setfacl -dm g:8:rx cold-1; chown -h 5:6 hot-1/symlink");
    rig
}

#[test]
fn rsync_copies_in_and_out_and_then_has_nothing_to_do() {
    let rig = with_original();
    rig.sh("rsync -aHAX original/ mnt/copy/");
    rig.remount();
    rig.delete([0, 5]);
    assert_eq!(rig.sh("rsync -aHAXic --delete original/ mnt/copy/").out, "");
    rig.sh("rsync -aHAX mnt/copy/ back/");
    assert_eq!(rig.sh("rsync -aHAXic --delete back/ original/").out, "");
}

#[test]
fn tar_unpacks_and_compares() {
    let rig = with_original();
    rig.sh("tar --format=posix --acls --xattrs -Scf all.tar -C original .; tar --acls --xattrs -xpf all.tar -C mnt");
    rig.remount();
    rig.sh("tar -df all.tar -C mnt");
    assert_eq!(survey(&rig.at("")), survey(&rig.root.join("original")));
}

#[test]
fn git_clones_collects_and_checks() {
    let rig = Rig::mounted(6, "");
    rig.sh(&format!("
        export GIT_CONFIG_GLOBAL=/dev/null
        git init -q upstream; cp -r '{}/src' upstream; cd upstream
        for round in 1 2 3 4 5; do
          find src -type f -exec sed -i \"${{round}}i round $round\" {{}} +
          git add -A; git -c user.name=test -c user.email=test@example.invalid commit -qm $round
        done
        git clone -q . ../mnt/clone; cd ../mnt/clone; git checkout -q HEAD~2; git gc -q --aggressive --prune=now
    ", env!("CARGO_MANIFEST_DIR")));
    rig.remount();
    rig.delete([2, 3]);
    assert_eq!(
        rig.sh(
            "cd mnt/clone; git fsck --full --strict; git status --short; git rev-list --all --count"
        )
        .out,
        "5\n"
    );
}

#[test]
fn sqlite_in_wal_mode_takes_two_writers() {
    let rig = Rig::mounted(6, "");
    rig.sh(r#"
        sqlite3 mnt/db 'pragma journal_mode = wal; create table t (writer, payload)'
        write() {
          for _ in $(seq 300); do echo "insert into t values ($1, randomblob(3000));"; done |
            sqlite3 -bail -cmd '.timeout 120000' -cmd 'pragma synchronous = full' mnt/db
        }
        write 1 & first=$!; write 2; wait $first
    "#);
    rig.crash();
    rig.delete([0, 1]);
    rig.mount();
    assert_eq!(
        rig.sh("sqlite3 mnt/db 'pragma integrity_check; select count(*) from t group by writer'")
            .out,
        "ok\n300\n300\n"
    );
}

#[test]
fn qemu_img_copies_a_sparse_image() {
    Rig::mounted(3, "").sh("
        truncate -s 1M mnt/image
        for at in 100000 100020 300000; do
            printf 0123456789 | dd of=mnt/image bs=1 seek=$at conv=notrunc status=none
        done
        qemu-img convert -f raw -O raw mnt/image copy; cmp mnt/image copy
    ");
}
