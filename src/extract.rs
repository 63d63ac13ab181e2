//! Copies a pool's files, with all their attributes, to an ordinary directory.
//!
//! A file gets its name only once it is complete, and nothing that exists is overwritten. So a run
//! can be repeated, and goes on where the last one ended.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use serde::Serialize;

use crate::control::{UnreadableFile, join_ranges};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::layout::BLOCK_BYTES;
use crate::meta::{Kind, Timestamp};
use crate::pool::{Pool, Stat};
use crate::upkeep::{Progress, Watcher, report};

pub const PARTIAL_SUFFIX: &str = ".udlrcfs-partial";
const CHUNK_BYTES: u64 = 4 << 20;

#[derive(Default, Serialize)]
pub struct Extracted {
    pub files: u64,
    pub bytes: u64,
    pub skipped: u64,
    pub has_lost_latest_changes: bool,
    pub unreadable: Vec<UnreadableFile>,
    pub failed: Vec<Failure>,
}

#[derive(Serialize)]
pub struct Failure {
    pub path: String,
    pub error: String,
}

struct Extraction<'a> {
    pool: &'a Pool,
    destination: &'a Path,
    /// Where each file with several names has been put.
    linked: HashMap<Ino, PathBuf>,
    progress: Progress,
    watcher: Watcher<'a>,
    extracted: Extracted,
}

/// Whether the run has met with a backend that is gone, or a shard that is bad.
pub fn is_degraded(pool: &Pool) -> bool {
    let is_whole = pool.members.all().iter().all(|it| it.is_attached() && it.state().holds_tree);
    !is_whole || pool.store.damage.lock().flaws().next().is_some()
}

/// `paths` start at the pool's root, and keep their place below `destination`. None means all.
pub fn run(
    pool: &Pool,
    destination: &Path,
    paths: &[PathBuf],
    watcher: Watcher<'_>,
) -> Result<Extracted> {
    let entries = select(pool, paths)?;
    let total = entries.iter().map(|(_, stat)| stat.mapped_bytes).sum();
    let progress = Progress { task: "extract".into(), done: 0, total, is_bytes: true };
    let extracted =
        Extracted { has_lost_latest_changes: pool.has_lost_tail, ..Extracted::default() };
    let mut run =
        Extraction { pool, destination, linked: HashMap::new(), progress, watcher, extracted };
    fs::create_dir_all(destination)
        .map_err(|error| Error::Failed(format!("cannot create {destination:?}: {error}")))?;
    let (mut directories, mut blocked) = (Vec::new(), Vec::<&Path>::new());
    for (path, stat) in &entries {
        let done_before = run.progress.done;
        if blocked.iter().any(|directory| path.starts_with(directory)) {
            continue;
        } else if stat.kind != Kind::Directory {
            let outcome = run.place(path, stat);
            run.note(path, outcome)?;
        } else if let Err(error) = make_directory(&destination.join(path)) {
            run.note(path, Err(error.into()))?;
            blocked.push(path);
        } else {
            directories.push((path, stat));
        }
        run.advance_to(done_before + stat.mapped_bytes)?;
    }
    // Last and deepest first, since filling a directory changes its time and needs its permissions.
    for (path, stat) in directories.into_iter().rev() {
        let outcome = run.restore_attributes(&destination.join(path), stat);
        run.note(path, outcome)?;
    }
    rustix::fs::syncfs(File::open(destination)?).map_err(io::Error::from)?;
    Ok(run.extracted)
}

/// The named inodes, all below them and the directories above them, each directory before its entries.
fn select(pool: &Pool, paths: &[PathBuf]) -> Result<Vec<(PathBuf, Stat)>> {
    let (mut entries, mut unvisited) = (Vec::new(), Vec::new());
    let root = PathBuf::new();
    for path in paths.iter().chain(paths.is_empty().then_some(&root)) {
        let relative: PathBuf = path
            .components()
            .filter(|it| !matches!(it, Component::RootDir | Component::CurDir))
            .collect();
        let ino = pool.resolve(&relative).map_err(|error| {
            Error::Config(format!("{path:?} in the pool: {error}; give paths from the pool's root"))
        })?;
        for above in relative.ancestors().skip(1).filter(|above| !above.as_os_str().is_empty()) {
            let ino = pool.resolve(above)?;
            entries.push((above.to_owned(), pool.state().stat(ino)?));
        }
        unvisited.push((relative, ino));
    }
    let state = pool.state();
    while let Some((path, ino)) = unvisited.pop() {
        let children = state.tree.entries(ino).into_iter().flatten();
        unvisited
            .extend(children.map(|(name, &child)| (path.join(OsStr::from_bytes(name)), child)));
        // The destination is the user's own, and keeps its attributes.
        if ino != Ino::ROOT {
            entries.push((path, state.stat(ino)?));
        }
    }
    entries.sort_by(|one, other| one.0.cmp(&other.0));
    entries.dedup_by(|one, other| one.0 == other.0);
    Ok(entries)
}

/// A link that is there already must not lead the run elsewhere.
fn make_directory(path: &Path) -> io::Result<()> {
    let is_there = |error: &io::Error| {
        error.kind() == ErrorKind::AlreadyExists
            && path.symlink_metadata().is_ok_and(|it| it.is_dir())
    };
    fs::DirBuilder::new()
        .mode(0o700)
        .create(path)
        .or_else(|error| if is_there(&error) { Ok(()) } else { Err(error) })
}

fn text(path: &Path) -> String {
    format!("/{}", path.display())
}

impl Extraction<'_> {
    fn advance_to(&mut self, done: u64) -> Result<()> {
        self.progress.done = done;
        report(self.watcher, self.progress.clone())
    }

    /// Trouble with one file does not end the run. A full destination or an interruption does.
    fn note(&mut self, path: &Path, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(Error::Io(error)) if !crate::backend::is_full(&error) => {
                self.extracted.failed.push(Failure { path: text(path), error: error.to_string() });
                Ok(())
            }
            other => other,
        }
    }

    fn place(&mut self, path: &Path, stat: &Stat) -> Result<()> {
        let target = self.destination.join(path);
        if let Ok(found) = target.symlink_metadata() {
            if (found.len(), found.mtime()) != (stat.size, stat.attributes.modified.seconds) {
                return Err(
                    io::Error::other("another file has that name, and was left alone").into()
                );
            }
            self.extracted.skipped += 1;
            self.linked.extend((stat.links > 1).then_some((stat.ino, target)));
            return Ok(());
        }
        if let Some(first) = self.linked.get(&stat.ino) {
            return Ok(fs::hard_link(first, &target)?);
        }
        let name = target.file_name().unwrap_or_default().as_bytes();
        // A name that is too long for the suffix is cut, and kept unique by its inode.
        let cut =
            name.get(..200).map(|start| [start, format!("~{}", stat.ino.0).as_bytes()].concat());
        let staged = [cut.as_deref().unwrap_or(name), PARTIAL_SUFFIX.as_bytes()].concat();
        let staged = target.with_file_name(OsStr::from_bytes(&staged));
        let _ = fs::remove_file(&staged);
        let lost = self.create(&staged, stat)?;
        let restored = self.restore_attributes(&staged, stat);
        if lost.is_empty() {
            fs::rename(&staged, &target)?;
            self.extracted.files += 1;
            self.linked.extend((stat.links > 1).then_some((stat.ino, target)));
        } else {
            self.extracted.unreadable.push(UnreadableFile { path: text(path), ranges: lost });
        }
        restored
    }

    /// Returns the ranges that could not be read.
    fn create(&mut self, path: &Path, stat: &Stat) -> Result<Vec<(u64, u64)>> {
        let (kind, device) = match &stat.kind {
            Kind::File | Kind::Directory => return self.copy(path, stat),
            Kind::Symlink(target) => {
                std::os::unix::fs::symlink(OsStr::from_bytes(target), path)?;
                return Ok(Vec::new());
            }
            Kind::Fifo => (FileType::Fifo, 0),
            Kind::Socket => (FileType::Socket, 0),
            Kind::CharacterDevice(device) => (FileType::CharacterDevice, *device),
            Kind::BlockDevice(device) => (FileType::BlockDevice, *device),
        };
        rustix::fs::mknodat(CWD, path, kind, Mode::RUSR, device.into()).map_err(io::Error::from)?;
        Ok(Vec::new())
    }

    fn copy(&mut self, path: &Path, stat: &Stat) -> Result<Vec<(u64, u64)>> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        file.set_len(stat.size)?;
        let state = self.pool.state();
        let mut data: Vec<_> = state
            .tree
            .get(stat.ino)?
            .extents()
            .within(0..u64::MAX)
            .map(|it| (it.offset, it.length))
            .collect();
        drop(state);
        join_ranges(&mut data);
        let mut lost = Vec::new();
        for (start, length) in data {
            for offset in (start..start + length).step_by(CHUNK_BYTES as usize) {
                let length = CHUNK_BYTES.min(start + length - offset);
                self.copy_range(&file, stat.ino, (offset, length), &mut lost)?;
                self.advance_to(self.progress.done + length)?;
            }
        }
        join_ranges(&mut lost);
        Ok(lost)
    }

    /// Halves a range that cannot be read, down to single blocks.
    fn copy_range(
        &mut self,
        file: &File,
        ino: Ino,
        (offset, length): (u64, u64),
        lost: &mut Vec<(u64, u64)>,
    ) -> Result<()> {
        match self.pool.read(ino, offset, length as usize) {
            Ok(bytes) => {
                self.extracted.bytes += length;
                file.write_all_at(&bytes, offset)?;
            }
            Err(Error::Unreadable(_)) if length <= BLOCK_BYTES as u64 => {
                lost.push((offset, length))
            }
            Err(Error::Unreadable(_)) => {
                let half = (length / 2).next_multiple_of(BLOCK_BYTES as u64);
                self.copy_range(file, ino, (offset, half), lost)?;
                self.copy_range(file, ino, (offset + half, length - half), lost)?;
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Sets all that it can, and returns the first failure.
    fn restore_attributes(&self, path: &Path, stat: &Stat) -> Result<()> {
        let it = stat.attributes;
        // Only root can give files away, and a set-id bit must not pass to another owner.
        let owned = std::os::unix::fs::lchown(path, Some(it.uid), Some(it.gid));
        let mode = u32::from(it.permissions) & if owned.is_ok() { 0o7777 } else { 0o1777 };
        let mut outcome = if rustix::process::geteuid().is_root() { owned } else { Ok(()) };
        let xattrs = self.pool.state().tree.get(stat.ino)?.xattrs.clone();
        for (name, value) in xattrs {
            let set =
                rustix::fs::lsetxattr(path, OsStr::from_bytes(&name), &value, XattrFlags::empty());
            let named =
                |error| io::Error::other(format!("{}: {error}", String::from_utf8_lossy(&name)));
            outcome = outcome.and(set.map_err(named));
        }
        if !matches!(stat.kind, Kind::Symlink(_)) {
            outcome = outcome.and(fs::set_permissions(path, fs::Permissions::from_mode(mode)));
        }
        let timespec =
            |time: Timestamp| Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() };
        let times = Timestamps {
            last_access: timespec(it.accessed),
            last_modification: timespec(it.modified),
        };
        let timed = rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW);
        Ok(outcome.and(timed.map_err(Into::into))?)
    }
}
