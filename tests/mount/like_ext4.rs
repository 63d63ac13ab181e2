//! The same random programs on a pool and on ext4, which must see the same.
//!
//! Each call goes to the pool first. If the pool is full or lacks a quorum it may refuse, and then
//! ext4 is spared the call. Whatever it accepts, ext4 gets too. `UDLRCFS_EXT4_SEEDS=FROM..TO` chooses
//! the seeds.

use std::collections::BTreeMap;
use std::fs;

use fastrand::Rng;

use crate::support::*;

const STEPS: usize = 700;
const PROGRAMS: usize = 3;
const HANDLES: usize = 3;
const FILES: u8 = 4;
const FILE_BYTES: usize = 1500 * KIB;
const PAGE: usize = 4 * KIB;
const PROMISED_PARTS: usize = 48;
const PART_BYTES: usize = 32 * KIB;
/// Without these three there is no quorum, and the other two still have every byte.
const AWAY: [usize; 3] = [0, 2, 4];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Condition {
    Sound,
    Full,
    NoQuorum,
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Both,
    Direct,
    Append,
    WriteOnly,
    ReadOnly,
}

/// A program on the pool, and its twin on ext4.
struct Twins {
    programs: [Program; 2],
    handles: [Option<Mode>; HANDLES],
}

struct Life {
    twins: Vec<Twins>,
    rig: Rig,
    random: Rng,
    condition: Condition,
    /// The parts of the preallocated file that nobody has written yet.
    promised: Vec<usize>,
    snapshots: Vec<String>,
    counts: BTreeMap<&'static str, usize>,
}

#[test]
fn programs_see_what_they_would_on_ext4() {
    let seeds = std::env::var("UDLRCFS_EXT4_SEEDS").unwrap_or("0..3".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let mut counts = BTreeMap::new();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        println!("seed {seed}");
        let mut life = Life::new(seed, counts);
        (0..STEPS).for_each(|_| life.step());
        life.recover();
        life.twins.clear();
        life.rig.remount();
        life.compare();
        counts = life.counts;
    }
    println!("{counts:?}");
    for event in ["refusal", "crash", "snapshot", "copy", "promise kept"] {
        assert!(counts.contains_key(event), "no {event} has happened");
    }
}

impl Life {
    fn new(seed: u64, counts: BTreeMap<&'static str, usize>) -> Self {
        let rig = Rig::on_disks(&["size=24M"; 5], "tolerate = 3");
        rig.sh(
            "truncate -s 256M image; mkfs.ext4 -q -b 4096 image; mount --mkdir -o loop image ext4",
        );
        rig.sh("mkdir mnt/files ext4/files");
        let (twins, promised, snapshots) = Default::default();
        let (random, condition) = (Rng::with_seed(seed), Condition::Sound);
        let mut life = Self { twins, rig, random, condition, promised, snapshots, counts };
        life.start_programs();
        life.promise();
        life
    }

    fn start_programs(&mut self) {
        let start = |top: &str| Program::start(&self.rig.root.join(top).join("files"));
        let twins = |_| Twins { programs: ["mnt", "ext4"].map(start), handles: [None; HANDLES] };
        self.twins = (0..PROGRAMS).map(twins).collect();
    }

    fn count(&mut self, event: &'static str) {
        *self.counts.entry(event).or_default() += 1;
    }

    fn step(&mut self) {
        match self.random.u16(0..200) {
            0..3 => self.change_condition(),
            3 => self.crash(),
            4..7 => self.take_snapshot(),
            7..13 => self.copy(),
            13..18 => self.keep_promise(),
            18..20 => self.change_names(),
            _ => self.use_handle(),
        }
    }

    /// What the pool answers, or `None` if it has refused, as it may.
    fn ask_pool(&mut self, who: usize, call: &str) -> Option<Result<String, i32>> {
        println!("{:?}, program {who}: {call}", self.condition);
        let answer = self.twins[who].programs[0].try_run(call);
        let is_refusal = match (self.condition, &answer) {
            (Condition::Full, Err(libc::ENOSPC)) | (Condition::NoQuorum, Err(libc::EROFS)) => true,
            (Condition::Full | Condition::NoQuorum, Err(libc::EIO)) => call.contains("sync"),
            _ => false,
        };
        is_refusal.then(|| self.count("refusal"));
        (!is_refusal).then_some(answer)
    }

    /// Whether it has succeeded.
    fn call(&mut self, who: usize, call: &str) -> bool {
        let Some(answer) = self.ask_pool(who, call) else { return false };
        assert_eq!(answer, self.twins[who].programs[1].try_run(call));
        answer.is_ok()
    }

    /// For a call that may do only the first so many of `length` bytes, and says how many.
    fn call_for_bytes(
        &mut self,
        who: usize,
        length: usize,
        call: impl Fn(usize) -> String,
    ) -> usize {
        let Some(answer) = self.ask_pool(who, &call(length)) else { return 0 };
        let done = answer.as_ref().map_or(length, |it| it.parse().unwrap());
        let repeated = if done == 0 { length } else { done };
        assert_eq!(answer, self.twins[who].programs[1].try_run(&call(repeated)));
        done
    }

    fn write(&mut self, who: usize, handle: usize, offset: usize, length: usize) -> usize {
        let seed = self.random.u32(..);
        let call =
            |part| format!("handles[{handle}].write({offset}, noise({seed}, {length})[:{part}])");
        self.call_for_bytes(who, length, call)
    }

    fn range(&mut self, unit: usize) -> (usize, usize) {
        let most = self.random.choice([100, PAGE, 3 * PAGE, 200 * KIB, FILE_BYTES]).unwrap();
        let length = self.random.usize(1..=most).next_multiple_of(unit);
        (self.random.usize(0..=FILE_BYTES - length) / unit * unit, length)
    }

    fn use_handle(&mut self) {
        let (who, number) = (self.random.usize(0..PROGRAMS), self.random.usize(0..HANDLES));
        let Some(mode) = self.twins[who].handles[number] else { return self.open(who, number) };
        let is_aligned = mode == Mode::Direct || self.random.u8(0..4) == 0;
        let (offset, length) = self.range(if is_aligned { PAGE } else { 1 });
        let (it, seed) = (format!("handles[{number}]"), self.random.u32(..));
        let (reads, writes) =
            (!matches!(mode, Mode::Append | Mode::WriteOnly), mode != Mode::ReadOnly);
        let call = match self.random.u8(0..24) {
            0..7 if mode == Mode::Both => format!("{it}.store({offset}, noise({seed}, {length}))"),
            7..9 if mode == Mode::Both => format!("digest({it}.load({offset}, {length}))"),
            9 if mode == Mode::Both => {
                format!("{it}.{}()", self.random.choice(["msync", "unmap"]).unwrap())
            }
            0..5 | 10..14 if writes => {
                let length = if mode == Mode::Append { length % (20 * KIB) + 1 } else { length };
                self.write(who, number, offset, length);
                return;
            }
            14 if writes => format!("os.ftruncate({it}.fd, {})", offset.max(length)),
            15 | 16 if writes => {
                let how = self.random.choice([0, 1, 3, 3, 16, 17]).unwrap();
                format!("allocate({it}.fd, {how}, {offset}, {length})")
            }
            17 => format!("os.fsync({it}.fd)"),
            18 | 19 => {
                self.twins[who].handles[number] = None;
                // Nothing that it could report is the program's to put right.
                return assert!(self.call(who, &format!("end({number})")));
            }
            20 if mode == Mode::Both => return self.clone_into(who, number, offset, length),
            _ if reads => format!("digest({it}.read({offset}, {length}))"),
            _ => format!("{it}.size()"),
        };
        self.call(who, &call);
    }

    fn open(&mut self, who: usize, number: usize) {
        let (mode, flags) = match self.random.u8(0..9) {
            0 | 1 => (Mode::Direct, "os.O_RDWR | os.O_DIRECT"),
            2 => (Mode::Append, "os.O_WRONLY | os.O_APPEND"),
            3 => (Mode::WriteOnly, "os.O_WRONLY"),
            4 => (Mode::ReadOnly, "os.O_RDONLY"),
            _ => (Mode::Both, "os.O_RDWR"),
        };
        let call = format!("start({number}, '{}', {flags} | os.O_CREAT)", self.random.u8(0..FILES));
        self.twins[who].handles[number] = self.call(who, &call).then_some(mode);
    }

    fn clone_into(&mut self, who: usize, number: usize, offset: usize, length: usize) {
        let (source, (from, _)) = (self.random.u8(0..FILES), self.range(PAGE));
        let call =
            |part| format!("handles[{number}].copy_from('{source}', {from}, {offset}, {part})");
        self.call_for_bytes(who, length, call);
    }

    fn change_names(&mut self) {
        let [one, other] = [(); 2].map(|()| self.random.u8(0..FILES));
        let call = match self.random.bool() {
            true => format!("os.rename('{one}', '{other}')"),
            false => format!("os.unlink('{one}')"),
        };
        self.call(0, &call);
    }

    /// By programs that look for holes. Within the pool, `cp` makes a clone.
    fn copy(&mut self) {
        let file = self.random.u8(0..FILES);
        if !self.rig.root.join(format!("ext4/files/{file}")).exists() {
            return;
        }
        let script = match self.random.u8(0..4) {
            0 => format!("tar -C mnt/files --sparse -cf - {file} | tar -xOf - >copy"),
            1 => format!("cp --sparse=always mnt/files/{file} copy"),
            2 if self.condition == Condition::Sound => {
                format!("cp mnt/files/{file} mnt/copy; mv mnt/copy copy")
            }
            _ => format!("cp mnt/files/{file} copy"),
        };
        // Any close writes a file back, so by chance few copies would find a changed page in a hole.
        let ((offset, length), it) = (self.range(PAGE), format!("handles[{HANDLES}]"));
        let is_open = self.random.bool() && self.call(0, &format!("start({HANDLES}, '{file}')"));
        if is_open {
            self.call(0, &format!("allocate({it}.fd, 3, {offset}, {length})"));
            self.call(0, &format!("{it}.store({offset}, noise({offset}, {length}))"));
        }
        println!("{script}");
        self.rig.sh(&format!("{script}; cmp copy ext4/files/{file}; rm copy"));
        assert!(!is_open || self.call(0, &format!("end({HANDLES})")));
        self.count("copy");
    }

    fn promise(&mut self) {
        let bytes = PROMISED_PARTS * PART_BYTES;
        self.rig.sh(&format!(
            "for it in {{mnt,ext4}}/files/promised; do rm -f $it; fallocate -l {bytes} $it; done"
        ));
        self.promised = (0..PROMISED_PARTS).collect();
        self.random.shuffle(&mut self.promised);
    }

    fn keep_promise(&mut self) {
        let Some(part) = self.promised.pop_if(|_| self.condition != Condition::NoQuorum) else {
            return;
        };
        assert!(self.call(0, &format!("start({HANDLES}, 'promised', os.O_WRONLY)")));
        assert_eq!(self.write(0, HANDLES, part * PART_BYTES, PART_BYTES), PART_BYTES);
        assert!(self.call(0, &format!("end({HANDLES})")));
        (self.condition == Condition::Full).then(|| self.count("promise kept"));
    }

    fn take_snapshot(&mut self) {
        let name = self.random.u32(..).to_string();
        println!("snapshot {name}");
        let ran = self.rig.try_sh(&format!("udlrcfs snapshot create mnt {name}"));
        if ran.code != 0 {
            return assert_ne!(self.condition, Condition::Sound, "{ran:?}");
        }
        self.rig.sh(&format!("cp -r --sparse=never ext4/files ext4/{name}"));
        self.compare_folders(&format!(".snapshots/{name}/files"), &name);
        self.snapshots.push(name);
        self.count("snapshot");
    }

    fn change_condition(&mut self) {
        if self.condition != Condition::Sound {
            return self.recover();
        }
        self.condition =
            self.random.choice([Condition::Full, Condition::Full, Condition::NoQuorum]).unwrap();
        println!("{:?} from now on", self.condition);
        match self.condition {
            Condition::Full => self.rig.exhaust("filler"),
            _ => self.rig.unplug(&AWAY),
        }
    }

    fn recover(&mut self) {
        println!("sound from now on");
        if std::mem::replace(&mut self.condition, Condition::Sound) == Condition::NoQuorum {
            self.rig.plug_back(&AWAY);
            self.rig.wait();
        }
        self.compare_snapshots();
        // One that could not be saved is there all the same.
        let list = self.rig.sh("udlrcfs snapshot list --json mnt").json();
        for name in items(&list["snapshots"]).iter().map(|it| it["name"].as_str().unwrap()) {
            self.rig.sh(&format!("udlrcfs snapshot delete mnt {name}; rm -rf ext4/{name}"));
        }
        self.snapshots.clear();
        self.rig.sh("rm -f mnt/filler");
        self.rig.assert_heals();
        self.promise();
    }

    /// Only after a `sync -f` that has succeeded, and with all programs still running.
    fn crash(&mut self) {
        println!("sync, and crash");
        let ran = self.rig.try_sh("sync -f mnt");
        if ran.code != 0 {
            return assert_ne!(self.condition, Condition::Sound, "{ran:?}");
        }
        self.rig.crash();
        self.twins.clear();
        if self.condition == Condition::NoQuorum {
            self.rig.plug_back(&AWAY);
            self.condition = Condition::Sound;
        }
        self.rig.mount();
        self.rig.wait();
        self.compare();
        self.start_programs();
        self.count("crash");
    }

    fn compare(&self) {
        self.compare_folders("files", "files");
        self.compare_snapshots();
    }

    fn compare_snapshots(&self) {
        self.snapshots
            .iter()
            .for_each(|it| self.compare_folders(&format!(".snapshots/{it}/files"), it));
    }

    fn compare_folders(&self, in_pool: &str, on_ext4: &str) {
        let contents = |folder: String| {
            let entries = fs::read_dir(self.rig.root.join(folder)).unwrap().map(Result::unwrap);
            BTreeMap::from_iter(
                entries.map(|it| (it.file_name(), read_uncached(&it.path()).unwrap())),
            )
        };
        let (found, expected) =
            (contents(format!("mnt/{in_pool}")), contents(format!("ext4/{on_ext4}")));
        assert!(found.keys().eq(expected.keys()), "{in_pool} has {:?}", found.keys());
        for ((name, found), expected) in found.iter().zip(expected.values()) {
            let first = found.iter().zip(expected).position(|(one, other)| one != other);
            assert_eq!((found.len(), first), (expected.len(), None), "{name:?} in {in_pool}");
        }
    }
}
