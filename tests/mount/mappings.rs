//! Bytes that only the kernel has: pages that were changed through mappings, or by a refused write.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::fs::SeekFrom;

use crate::support::*;

fn small_pool(settings: &str) -> Rig {
    Rig::on_disks(&["size=48M"; 3], settings)
}

/// A program with `mnt/file` as its handle 0: so many bytes of holes.
fn with_holes(rig: &Rig, bytes: usize) -> Program {
    let mut program = Program::start(&rig.root);
    program.run(&format!("start(0, 'mnt/file'), os.ftruncate(handles[0].fd, {bytes})"));
    program
}

fn warnings(rig: &Rig) -> String {
    rig.status()["warnings"].to_string()
}

#[test]
fn sqlite_keeps_its_rows_while_the_pool_is_full_or_has_no_quorum() {
    for is_full in [true, false] {
        let rig = small_pool("tolerate = 2");
        let mut service = Program::start(&rig.root);
        service.run("(db := __import__('sqlite3').connect('mnt/db', isolation_level=None))");
        service.run("db.executescript('pragma journal_mode=wal; create table t(n)')");
        let count = "sqlite3 mnt/db 'select count(*) from t'";
        rig.sh(count);
        service.run("[db.execute('insert into t values (1)') for _ in range(20)]");
        if is_full {
            rig.exhaust("filler")
        } else {
            rig.unplug(&[0, 1])
        }
        // Its close has the kernel write the index back.
        rig.try_sh(count);
        if is_full {
            fs::remove_file(rig.at("filler")).unwrap()
        } else {
            rig.plug_back(&[0, 1])
        }
        rig.wait();
        assert_eq!(rig.sh(count).out, "20\n");
        service.run("db.execute('insert into t values (1)'), db.close()");
        rig.remount();
        assert_eq!(rig.sh(count).out, "21\n");
    }
}

#[test]
fn a_few_pages_find_room_in_a_full_pool() {
    let rig = small_pool("");
    let mut program = with_holes(&rig, 256 * KIB);
    rig.exhaust("filler");
    program.run("handles[0].store(0, b'x' * (256 << 10)), handles[0].msync()");
    rig.crash();
    drop(program);
    rig.mount();
    assert_holds(&rig.at("file"), &[b'x'; 256 * KIB]);
}

#[test]
fn pages_that_find_no_room_are_read_reported_and_saved_once_there_is_some() {
    let rig = small_pool("");
    let mut program = with_holes(&rig, 40 * MIB);
    rig.exhaust("filler");
    program.run("handles[0].store(0, b'x' * (40 << 20))");
    assert_eq!(program.try_run("handles[0].msync()"), Err(libc::ENOSPC));
    program.run("os.utime('mnt/file', (1000, 1000)), end(0)");
    rig.sh("cp mnt/file copy; touch -r mnt/file stamp");
    assert_holds(&rig.root.join("copy"), &vec![b'x'; 40 * MIB]);
    assert_holds(&rig.at("file"), &vec![b'x'; 40 * MIB]);
    assert!(warnings(&rig).contains("waiting-pages"));
    for refused in
        ["sync -f mnt", "mv mnt/file mnt/done", "udlrcfs snapshot create mnt", "udlrcfs umount mnt"]
    {
        rig.try_sh(refused).exits(1);
    }
    // The command `fallocate` would sync.
    program.run(
        "start(0, 'mnt/file', os.O_WRONLY), allocate(handles[0].fd, 3, 1 << 20, 1 << 20), end(0)",
    );
    rig.sh("truncate -s 30M mnt/file; touch -r stamp mnt/file; rm mnt/filler");
    eventually("the pages are stored", || !warnings(&rig).contains("waiting-pages"));
    rig.remount();
    assert_holds(&rig.at("file"), &[vec![b'x'; MIB], vec![0; MIB], vec![b'x'; 28 * MIB]].concat());
    assert_eq!(fs::metadata(rig.at("file")).unwrap().mtime(), 1000);
}

#[test]
fn a_program_that_waits_for_room_stops_neither_readers_nor_the_rm_that_frees_it() {
    let rig = Rig::on_disks(&["size=192M"; 3], "write_buffer = '32 MiB'");
    let mut program = with_holes(&rig, 200 * MIB);
    fs::write(rig.at("other"), noise(1, 8 * MIB)).unwrap();
    rig.exhaust("filler");
    // Every other page, so that each is a request of its own.
    program.begin(
        "[handles[0].store(at, b'x' * 4096) for at in range(0, 200 << 20, 8192)] and end(0)",
    );
    eventually("it waits", || number(&rig.status()["buffered_bytes"]) > 32 << 20);
    assert_holds(&rig.at("other"), &noise(1, 8 * MIB));
    rig.sh("head -c 1M mnt/filler >/dev/null; rm mnt/filler");
    assert_eq!(program.answer(), Ok("None".into()));
    rig.remount();
    assert_holds(&rig.at("file"), &[[b'x'; 4096], [0; 4096]].concat().repeat(200 * MIB / 8192));
}

#[test]
fn a_program_that_has_filled_the_pool_through_a_mapping_can_be_killed_and_its_file_deleted() {
    for is_cached in [false, true] {
        let rig = small_pool("write_buffer = '32 MiB'");
        let (free, mut program) = (rig.free_bytes(), with_holes(&rig, 1 << 30));
        if is_cached {
            program.run("len(handles[0].load(0, 256 << 20))");
        }
        program.begin("[handles[0].store(n << 20, b'x' * (1 << 20)) for n in range(1024)], handles[0].msync()");
        let waiting_mib = || number(&rig.status()["buffered_bytes"]) >> 20;
        eventually("it waits", || waiting_mib() > 32);
        std::thread::sleep(std::time::Duration::from_secs(3));
        assert!(waiting_mib() < 400, "{}", waiting_mib());
        rig.sh("rm mnt/file; ls mnt");
        drop(program);
        eventually("the room is free", || rig.free_bytes() > free - 4 * MIB);
        rig.sh("echo saved >mnt/new; sync -f mnt");
    }
}

#[test]
fn pages_that_have_waited_move_the_time_that_programs_see() {
    let rig = small_pool("");
    rig.sh("head -c 8M /dev/zero >mnt/file; touch -d @1000 mnt/file");
    rig.exhaust("filler");
    let mut program = Program::start(&rig.root);
    program.run("start(0, 'mnt/file'), handles[0].store(0, b'x' * (8 << 20)), end(0)");
    rig.sh("stat mnt/file; rm mnt/filler");
    rig.wait();
    let modified = || fs::metadata(rig.at("file")).unwrap().modified().unwrap();
    let seen = modified();
    rig.remount();
    assert_eq!(seen, modified());
}

#[test]
fn a_daemon_that_is_killed_while_it_writes_pages_back_ends() {
    let rig = Rig::in_memory(3, "");
    let mut program = with_holes(&rig, 64 * MIB);
    program.run("handles[0].store(0, b'x' * (64 << 20))");
    program.begin("[(handles[0].store(0, b'y' * (8 << 20)), os.utime(handles[0].fd, (1, 1))) for _ in range(1000)]");
    std::thread::sleep(std::time::Duration::from_millis(500));
    rig.crash();
    assert_eq!(errno(rustix::fs::statvfs(rig.at("")).map_err(Into::into)), libc::ENOTCONN);
}

#[test]
fn copies_of_a_mapped_file_have_its_pages_and_its_holes_return_afterwards() {
    let rig = Rig::mounted(3, "");
    rig.sh("truncate -s 4M mnt/file");
    let blocks = || fs::metadata(rig.at("file")).unwrap().blocks();
    assert_eq!(blocks(), 0);
    let mut program = Program::start(&rig.root);
    program.run("start(0, 'mnt/file')");
    for (value, copy) in [
        (1, "tar -C mnt --sparse -cf - file | tar -xOf - >copy"),
        (2, "cp mnt/file copy"),
        (3, "cp --sparse=always mnt/file copy"),
    ] {
        program.run(&format!("handles[0].store({value} << 20, bytes([{value}]) * 4096)"));
        rig.sh(&format!("{copy}; cmp copy mnt/file; rm copy"));
    }
    drop(program);
    eventually("the holes are back", || blocks() == 3 * 8);
    let file = fs::File::open(rig.at("file")).unwrap();
    assert_eq!(rustix::fs::seek(&file, SeekFrom::Data(0)), Ok(1 << 20));
}

/// Leaves 200 files that have `N` in a mapping, and `o` in the pool.
fn change_many(rig: &Rig, folder: &str) -> Program {
    let mut program = Program::start(&rig.root);
    program.run(&format!(
        "[(start(n, f'{folder}/{{n}}'), handles[n].write(0, b'o')) for n in range(200)]"
    ));
    program.run("[it.store(0, b'N') for it in handles.values()]");
    program
}

#[test]
fn a_snapshot_has_mapped_pages_and_leaves_them_cached_and_their_files_deletable() {
    let rig = small_pool("");
    let mut program = change_many(&rig, "mnt");
    program.run("start(200, 'mnt/large'), handles[200].write(0, bytes(20 << 20))");
    rig.sh("udlrcfs snapshot create mnt s");
    assert_eq!(rig.sh("cat mnt/.snapshots/s/[0-9]*").out, "N".repeat(200));
    assert_eq!(rig.sh("fincore -nbo RES mnt/large").out.trim(), (20 * MIB).to_string());
    assert!(items(&rig.status()["hottest"]).iter().all(|it| it["heat"].as_f64() < Some(1.5)));
    drop(program);
    rig.sh("udlrcfs snapshot delete mnt s; rm mnt/*");
    eventually("all files are freed", || rig.status()["inodes"] == 1);
}

#[test]
fn a_snapshot_has_mapped_pages_of_a_mount_that_has_moved() {
    let rig = Rig::mounted(3, "");
    rig.sh("mount --mkdir --bind mnt bound; umount -i mnt");
    let _program = change_many(&rig, "bound");
    rig.sh("udlrcfs snapshot create --backends dirs.toml s");
    assert_eq!(rig.sh("cat bound/.snapshots/s/*").out, "N".repeat(200));
}

#[test]
fn syncing_a_mount_that_has_moved_hides_no_write_from_its_writer() {
    let rig = Rig::in_memory(3, "");
    rig.sh("head -c 4K /dev/zero >mnt/file; mount --mkdir --bind mnt bound; umount -i mnt");
    let [mut writer, mut reader] = [(); 2].map(|()| Program::start(&rig.root));
    [&mut writer, &mut reader].iter_mut().for_each(|it| drop(it.run("start(0, 'bound/file')")));
    reader.begin("any(os.pread(handles[0].fd, 8, 0) is None for _ in range(1 << 40))");
    let _syncer = rig.hold(": >ready; exec python3 -c 'import ctypes, os\nroot = os.open(\"bound\", 0)\nwhile True: ctypes.CDLL(None).syncfs(root)'");
    let is_hidden =
        "handles[0].write(0, noise(n, 4096)) and handles[0].read(0, 4096) != noise(n, 4096)";
    assert_eq!(writer.run(&format!("sum({is_hidden} for n in range(3000))")), "0");
}

#[test]
fn an_ordinary_users_snapshot_has_the_mapped_pages_even_of_files_that_it_may_not_open() {
    let rig = Rig::new(3, "");
    let program = "
import mmap, os, subprocess
files = [os.open(f'mnt/{mode}', os.O_RDWR | os.O_CREAT, mode) for mode in (0, 0o600)]
mappings = [os.write(it, b'o') and mmap.mmap(it, 0) for it in files]
for it in mappings: it[0] = ord('N')
subprocess.run('./udlrcfs snapshot create mnt s'.split(), close_fds=False, check=True)";
    fs::write(rig.root.join("program.py"), program).unwrap();
    rig.sh_as_nobody("./udlrcfs mount mnt --backends dirs.toml --log log; /usr/bin/python3 program.py; ./udlrcfs umount mnt");
    rig.mount();
    assert_eq!(rig.sh("cat mnt/.snapshots/s/*").out, "NN");
}

#[test]
fn a_stop_saves_mapped_pages() {
    for stop in ["udlrcfs umount --force mnt", "kill PID"] {
        let rig = Rig::mounted(3, "");
        let program = change_many(&rig, "mnt");
        rig.sh(&stop.replace("PID", &rig.pid().to_string()));
        assert_eq!(rig.await_exit(), 0);
        drop(program);
        rig.mount();
        assert_eq!(rig.sh("cat mnt/*").out, "N".repeat(200));
    }
}

#[test]
fn only_a_store_after_the_time_was_set_moves_it() {
    let rig = Rig::mounted(3, "");
    let mut program = Program::start(&rig.root);
    let (store, set) =
        ("handles[0].store(0, b'x' * (4 << 20))", "os.utime(handles[0].fd, (1000, 1000))");
    let orders = [
        (format!("{store}, {set}"), true),
        (format!("{store}, handles[0].unmap(), {set}"), true),
        (format!("{set}, {store}"), false),
        (format!("{store}, {set}, handles[0].store(0, b'y')"), false),
    ];
    for (index, (order, _)) in orders.iter().enumerate() {
        program.run(&format!(
            "start(0, 'mnt/{index}'), os.ftruncate(handles[0].fd, 4 << 20), {order}, end(0)"
        ));
    }
    rig.remount();
    for (index, (order, is_kept)) in orders.iter().enumerate() {
        assert_eq!(
            fs::metadata(rig.at(index.to_string())).unwrap().mtime() == 1000,
            *is_kept,
            "{order}"
        );
    }
}

#[test]
fn nobody_sees_the_bytes_of_a_refused_write() {
    let (rig, size) = (small_pool(""), 64 * KIB + 100);
    fs::write(rig.at("file"), vec![b'o'; size]).unwrap();
    let [mut writer, mut reader] = [(); 2].map(|()| Program::start(&rig.root));
    writer.run("start(0, 'mnt/file'), start(1, 'mnt/file', os.O_WRONLY)");
    reader.run("start(0, 'mnt/file')");
    rig.exhaust("filler");
    for (offset, length) in [(0, 65536), (10, 20), (4000, 10_000), (size - 10, 5000), (size, 10)] {
        for (handle, is_cached) in [(0, true), (1, true), (0, false)] {
            if is_cached {
                reader.run("handles[0].load(0, 1 << 20)");
            } else {
                reader.run("handles[0].unmap(), os.posix_fadvise(handles[0].fd, 0, 0, os.POSIX_FADV_DONTNEED)");
            }
            let refused =
                writer.try_run(&format!("handles[{handle}].write({offset}, b'N' * {length})"));
            assert_eq!(refused, Err(libc::ENOSPC));
            let seen = reader.run("set(handles[0].load(0, 1 << 20) + handles[0].read(0, 1 << 20))");
            assert_eq!(seen, "{111}", "{length} bytes at {offset}");
        }
    }
    fs::remove_file(rig.at("filler")).unwrap();
    rig.wait();
    writer.run(&format!("handles[0].write({}, b'e')", size + 20));
    assert_eq!(reader.run(&format!("handles[0].read({size}, 20) == bytes(20)")), "True");
}

#[test]
fn a_write_into_a_changed_page_is_stored_with_it_and_an_append_is_refused() {
    let rig = small_pool("");
    let mut program = with_holes(&rig, 10_000);
    rig.exhaust("filler");
    program.run("handles[0].store(9000, b'tail')");
    assert_eq!(program.try_run("handles[0].write(10_000, b'refused')"), Err(libc::ENOSPC));
    program.run("handles[0].store(0, b'mapped')");
    assert_eq!(program.run("handles[0].write(6, b'written')"), "7");
    // An older kernel cannot tell that no page has changed since.
    let unmixed = program.try_run("handles[0].write(20, b'unmixed')");
    assert!(unmixed == Err(libc::ENOSPC) || unmixed == Ok("7".into()), "{unmixed:?}");
    program.run("handles[0].store(9000, b'tail')");
    assert_eq!(program.run("handles[0].write(9998, b'only two')"), "2");
    drop(program);
    rig.remount();
    let mut expected = vec![0; 10_000];
    let unmixed = if unmixed.is_ok() { "unmixed" } else { "" };
    for (offset, bytes) in [(0, "mappedwritten"), (20, unmixed), (9000, "tail"), (9998, "on")] {
        expected[offset..][..bytes.len()].copy_from_slice(bytes.as_bytes());
    }
    assert_holds(&rig.at("file"), &expected);
}

#[test]
fn a_write_that_races_with_write_back_is_either_stored_or_never_read() {
    let rig = small_pool("");
    let mut writer = with_holes(&rig, 4096);
    rig.unplug(&[0, 1]);
    rig.try_sh("sync mnt; touch mnt/refused").exits(1);
    let mut mapper = Program::start(&rig.root);
    mapper.run("start(0, 'mnt/file')");
    // That advice starts write-back, and takes no lock.
    let flush = "os.posix_fadvise(handles[0].fd, 0, 0, os.POSIX_FADV_DONTNEED)";
    mapper.begin(&format!(
        "any(handles[0].store(0, noise(n, 8)) or {flush} for n in range(1 << 40))"
    ));
    let is_stored = "attempt(handles[0].write, 2048, noise(n, 8)) is not None";
    let is_read = "handles[0].read(2048, 8) == noise(n, 8)";
    assert_eq!(
        writer.run(&format!("[n for n in range(1000) if ({is_stored}) != ({is_read})]")),
        "[]"
    );
}

#[test]
fn one_copy_returns_no_more_than_an_int_holds() {
    let rig = Rig::mounted(3, "");
    let mut program = with_holes(&rig, 3 << 30);
    let copied =
        program.run("start(1, 'mnt/copy') or handles[1].copy_from('mnt/file', 0, 0, 1 << 62)");
    assert!((1 << 30..=0x7fff_f000).contains(&copied.parse::<u64>().unwrap()), "{copied}");
}
