//! Copies a pool's files, with all their attributes, to an ordinary directory.
//!
//! A file gets its name only once it is complete and durable, and nothing that has been rescued is
//! lost. So a run can be repeated, and goes on where the last one ended.

mod copy;
mod destination;
mod staging;

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use serde::Serialize;

use crate::control::UnreadableFile;
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::Kind;
use crate::pool::{Pool, Stat};
use crate::upkeep::{Progress, Watcher, report};
use destination::Destination;
use staging::Staged;

pub const PARTIAL_SUFFIX: &str = ".udlrcfs-partial";
/// One sync serves this many files, or bytes.
const BATCH_FILES: usize = 4096;
const BATCH_BYTES: u64 = 1 << 30;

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
    destination: Destination,
    /// Where each file with several names has been put.
    linked: HashMap<Ino, &'a Path>,
    /// Further names of those.
    links: Vec<(&'a Path, &'a Stat)>,
    batch: Vec<Staged<'a>>,
    batch_bytes: u64,
    progress: Progress,
    watcher: Watcher<'a>,
    extracted: Extracted,
}

/// Whether the run has met with a backend that is gone, or a shard that is bad.
pub fn is_degraded(pool: &Pool) -> bool {
    let is_whole =
        pool.members.all().iter().all(|it| it.is_attached() && it.state().trust().holds_tree());
    !is_whole || pool.store.flaw_count() > 0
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
    let destination = Destination::create(destination)
        .map_err(|error| Error::Failed(format!("cannot create {destination:?}: {error}")))?;
    let (linked, links, batch, batch_bytes) = Default::default();
    let mut run = Extraction {
        pool,
        destination,
        linked,
        links,
        batch,
        batch_bytes,
        progress,
        watcher,
        extracted,
    };
    let placed = run.place_all(&entries);
    // Even an interrupted run keeps what it has finished.
    let directories = run.publish().and(placed)?;
    run.link_all()?;
    // Last and deepest first, since filling a directory changes its time and needs its permissions.
    for (path, stat) in directories.into_iter().rev() {
        let directory = run.destination.directory(path).map_err(Error::from);
        let outcome = directory.and_then(|it| run.restore_attributes(&it, stat));
        run.note(path, outcome)?;
    }
    run.destination.sync()?;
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
    let (state, mut entered) = (pool.state(), HashSet::new());
    while let Some((path, ino)) = unvisited.pop() {
        // Only a record from a disk could make a cycle, which would be walked for ever.
        let children = state.tree.entries(ino, 0).ok().filter(|_| entered.insert(ino));
        let path_of = |name| path.join(OsStr::from_bytes(name));
        unvisited
            .extend(children.into_iter().flatten().map(|(_, name, child)| (path_of(name), child)));
        // The destination is the user's own, and keeps its attributes.
        if ino != Ino::ROOT {
            entries.push((path, state.stat(ino)?));
        }
    }
    entries.sort_by(|one, other| one.0.cmp(&other.0));
    entries.dedup_by(|one, other| one.0 == other.0);
    Ok(entries)
}

fn text(path: &Path) -> String {
    format!("/{}", path.display())
}

impl<'a> Extraction<'a> {
    /// Returns the directories, whose attributes are still to be set.
    fn place_all(&mut self, entries: &'a [(PathBuf, Stat)]) -> Result<Vec<(&'a Path, &'a Stat)>> {
        let (mut directories, mut blocked) = (Vec::new(), Vec::<&Path>::new());
        for (path, stat) in entries {
            let done_before = self.progress.done;
            if blocked.iter().any(|directory| path.starts_with(directory)) {
                continue;
            } else if stat.kind != Kind::Directory {
                let outcome = self.place(path, stat);
                self.note(path, outcome)?;
            } else if let Err(error) = self.destination.enter(path, stat.attributes.uid) {
                self.note(path, Err(error.into()))?;
                blocked.push(path);
            } else {
                directories.push((&**path, stat));
            }
            if self.batch.len() >= BATCH_FILES || self.batch_bytes >= BATCH_BYTES {
                self.publish()?;
            }
            self.advance_to(done_before + stat.mapped_bytes)?;
        }
        Ok(directories)
    }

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
}
