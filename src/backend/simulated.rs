//! A disk in memory that fails in all the ways that the [`Backend`] trait allows.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use fastrand::Rng;
use parking_lot::Mutex;

use super::{Backend, Claim, LABEL, Names, Space, Survey};

const SECTOR_BYTES: usize = 64;
/// A bad sector fails every read that touches its page.
pub const PAGE_BYTES: usize = 4096;

type Object = Arc<Vec<u8>>;
pub type Objects = BTreeMap<String, Object>;

/// Runs before each write or deletion, as another thread might.
pub type Interference = Arc<dyn Fn() + Send + Sync>;

pub struct Simulated {
    pub disk: Arc<Mutex<Disk>>,
    pub interference: Option<Interference>,
    /// Stands for the process: its claim ends with it.
    identity: Arc<()>,
}

#[derive(Clone)]
pub struct Disk {
    /// What reads see.
    pub objects: Objects,
    /// For each object with unsynced changes: what is durable, and whether they can be torn.
    unsynced: BTreeMap<String, (Option<Object>, bool)>,
    pub total_bytes: u64,
    /// Taken by other users of the disk.
    pub foreign_bytes: u64,
    pub is_mounted: bool,
    pub is_read_only: bool,
    pub is_disturbed: bool,
    pub is_remote: bool,
    /// By object and page.
    pub bad_pages: BTreeSet<(String, usize)>,
    /// How often its contents have been replaced.
    replacements: u64,
    /// The steps of writing that are left before the power fails.
    pub power: Option<u32>,
    /// The calls from now, counted from 0, for which the machine has no memory.
    pub shortage: Range<u32>,
    /// The chance, in 256, that a step of writing fails.
    pub flakiness: u8,
    /// A planted bug: objects with this in their name are never synced.
    pub never_syncs: Option<&'static str>,
    /// Objects with this in their name cannot be read.
    pub never_reads: Option<&'static str>,
    /// How many calls it has had, and how many names of shards it has given out.
    pub calls: u64,
    pub listed_shards: Arc<AtomicU64>,
    pub prefetches: u64,
    claimant: Weak<()>,
    pub id: u64,
    random: Rng,
}

impl Simulated {
    pub fn new(seed: u64, total_bytes: u64) -> Self {
        Self::holding(Disk {
            objects: Objects::new(),
            unsynced: BTreeMap::new(),
            total_bytes,
            foreign_bytes: 0,
            is_mounted: true,
            is_read_only: false,
            is_disturbed: false,
            is_remote: false,
            bad_pages: BTreeSet::new(),
            replacements: 0,
            power: None,
            shortage: 0..0,
            flakiness: 0,
            never_syncs: None,
            never_reads: None,
            calls: 0,
            listed_shards: Arc::default(),
            prefetches: 0,
            claimant: Weak::new(),
            id: seed,
            random: Rng::with_seed(seed),
        })
    }

    /// A disk of its own, with the contents of this one.
    pub fn holding(disk: Disk) -> Self {
        let disk = Arc::new(Mutex::new(Disk { claimant: Weak::new(), ..disk }));
        Self { disk, interference: None, identity: Arc::default() }
    }

    /// The same disk, as another process sees it.
    pub fn again(&self) -> Self {
        Self {
            disk: Arc::clone(&self.disk),
            interference: self.interference.clone(),
            identity: Arc::default(),
        }
    }

    fn require_claim(&self) -> io::Result<()> {
        let is_own = self.disk.lock().claimant.as_ptr() == Arc::as_ptr(&self.identity);
        is_own.then_some(()).ok_or(ErrorKind::NotFound.into())
    }

    fn write(
        &self,
        name: &str,
        change: impl FnOnce(Option<&[u8]>) -> io::Result<(Vec<u8>, bool)>,
    ) -> io::Result<()> {
        self.require_claim()?;
        self.interference.iter().for_each(|interfere| interfere());
        let mut disk = self.disk.lock();
        disk.step()?;
        let old = disk.objects.get(name).map(|bytes| &bytes[..]);
        let old_length = old.map_or(0, <[u8]>::len);
        let (bytes, can_tear) = change(old)?;
        if (bytes.len() - if can_tear { old_length.min(bytes.len()) } else { 0 }) as u64
            > disk.free_bytes()
        {
            return Err(ErrorKind::StorageFull.into());
        }
        disk.set(name, Some(bytes), can_tear);
        disk.step()?;
        if !disk.never_syncs.is_some_and(|word| name.contains(word)) {
            disk.unsynced.remove(name);
        }
        disk.step()
    }
}

impl Disk {
    pub fn free_bytes(&self) -> u64 {
        let used: usize = self.objects.values().map(|bytes| bytes.len()).sum();
        self.total_bytes.saturating_sub(used as u64 + self.foreign_bytes)
    }

    pub fn takes_writes(&self) -> bool {
        self.is_mounted && !self.is_read_only
    }

    /// Whether the machine can make a call at all.
    fn running(&mut self) -> io::Result<()> {
        self.calls += 1;
        let Range { start, end } = self.shortage;
        self.shortage = start.saturating_sub(1)..end.saturating_sub(1);
        if (start..end).contains(&0) {
            return Err(io::Error::from_raw_os_error(libc::ENOMEM));
        }
        if self.power == Some(0) { Err(io::Error::other("no power")) } else { Ok(()) }
    }

    fn undisturbed(&mut self) -> io::Result<()> {
        self.running()?;
        if self.is_disturbed || !self.is_mounted { Err(ErrorKind::NotFound.into()) } else { Ok(()) }
    }

    fn step(&mut self) -> io::Result<()> {
        self.undisturbed()?;
        if self.is_read_only {
            return Err(ErrorKind::ReadOnlyFilesystem.into());
        }
        self.power = self.power.map(|steps| steps - 1);
        if self.random.u8(..) < self.flakiness { Err(io::Error::other("flaky")) } else { Ok(()) }
    }

    fn set(&mut self, name: &str, bytes: Option<Vec<u8>>, can_tear: bool) {
        if !can_tear {
            self.bad_pages.retain(|(own, _)| own != name);
        }
        let old = match bytes {
            Some(bytes) => self.objects.insert(name.into(), bytes.into()),
            None => self.objects.remove(name),
        };
        self.unsynced.entry(name.into()).or_insert((old, can_tear));
    }

    /// What the kernel does by itself, given time.
    pub fn write_back(&mut self) {
        self.unsynced.clear();
    }

    /// Puts other contents in place, as a user with `rm` or `cp` would.
    pub fn replace(&mut self, objects: Objects) {
        self.write_back();
        (self.objects, self.is_disturbed) = (objects, true);
        self.bad_pages.clear();
        self.replacements += 1;
    }

    /// Replaces each journal by a copy that has zeros for its bad pages.
    pub fn rescue_journals(&mut self) {
        for (name, page) in self.bad_pages.extract_if(.., |(name, _)| name.contains("journal")) {
            let bytes = self.objects.get_mut(&name).map(Arc::make_mut);
            bytes
                .and_then(|it| it.chunks_mut(PAGE_BYTES).nth(page))
                .into_iter()
                .for_each(|it| it.fill(0));
        }
    }

    /// Whoever had it has it no more.
    pub fn remount(&mut self) {
        (self.is_disturbed, self.claimant) = (true, Weak::new());
    }

    pub fn swap_for_empty(&mut self, total_bytes: u64) {
        self.replace(Objects::new());
        (self.total_bytes, self.foreign_bytes, self.flakiness) = (total_bytes, 0, 0);
        (self.is_mounted, self.is_read_only) = (true, false);
    }

    /// Each unsynced change is dropped, kept or torn, whatever the order it was made in.
    pub fn lose_power(&mut self) {
        for (name, (durable, can_tear)) in std::mem::take(&mut self.unsynced) {
            match (self.random.u8(0..3), self.objects.get_mut(&name)) {
                (0, _) => {
                    self.objects.remove(&name);
                    self.objects.extend(durable.map(|bytes| (name, bytes)));
                }
                (1, Some(bytes)) if can_tear => {
                    let bytes = Arc::make_mut(bytes);
                    let safe = durable.map_or(0, |durable| durable.len()).min(bytes.len());
                    if self.random.bool() {
                        bytes.truncate(self.random.usize(safe..=bytes.len()));
                    }
                    let share = self.random.u8(..) / 4;
                    let sectors = bytes[safe..].chunks_mut(SECTOR_BYTES);
                    sectors
                        .filter(|_| self.random.u8(..) < share)
                        .for_each(|sector| sector.fill(0));
                }
                _ => {}
            }
        }
    }
}

impl Backend for Simulated {
    fn survey(&self) -> io::Result<Survey> {
        let is_vacant = self.list("")?.is_empty();
        let disk = self.disk.lock();
        let anchor = if disk.is_mounted { "/disk" } else { "/" }.into();
        let write_error = disk.is_read_only.then(|| "read-only".into());
        Ok(Survey { anchor, is_vacant, write_error, owner: None })
    }

    fn fingerprint(&self) -> io::Result<u64> {
        Ok(self.disk.lock().replacements)
    }

    fn claim(&self, _: Claim) -> io::Result<()> {
        self.release();
        let mut disk = self.disk.lock();
        if disk.claimant.strong_count() > 0 {
            return Err(ErrorKind::WouldBlock.into());
        }
        (disk.is_disturbed, disk.claimant) = (false, Arc::downgrade(&self.identity));
        disk.undisturbed()
    }

    fn release(&self) {
        if self.require_claim().is_ok() {
            self.disk.lock().claimant = Weak::new();
        }
    }

    fn check(&self) -> io::Result<Space> {
        let mut disk = self.disk.lock();
        disk.undisturbed()?;
        let (total_bytes, free_bytes) = (disk.total_bytes, disk.free_bytes());
        Ok(Space {
            total_bytes,
            free_bytes,
            free_objects: u64::MAX,
            device: disk.id,
            is_read_only: false,
        })
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut disk = self.disk.lock();
        disk.running()?;
        if disk.never_reads.is_some_and(|word| name.contains(word)) {
            return Err(io::Error::other("bad sector"));
        }
        let bytes =
            disk.objects.get(name).filter(|_| disk.is_mounted).ok_or(ErrorKind::NotFound)?;
        let rest = bytes.get(offset as usize..).unwrap_or_default();
        let (start, wanted) = (offset as usize, &rest[..length.min(rest.len())]);
        let pages = start / PAGE_BYTES..(start + wanted.len()).div_ceil(PAGE_BYTES);
        let is_hit = |(own, page): &(String, usize)| own == name && pages.contains(page);
        if !wanted.is_empty() && disk.bad_pages.iter().any(is_hit) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        Ok(wanted.to_vec())
    }

    fn prefetch(&self, _name: &str, _offset: u64, _length: u64) {
        self.disk.lock().prefetches += 1;
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let mut disk = self.disk.lock();
        disk.running()?;
        let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
        let later = disk.objects.range(prefix.clone()..).map(|(name, _)| name);
        let below = later.map_while(|name| name.strip_prefix(&prefix)?.split('/').next());
        let mut names: Vec<String> = below.filter(|_| disk.is_mounted).map(Into::into).collect();
        names.dedup();
        Ok(names)
    }

    fn scan(&self, folder: &str) -> io::Result<Names> {
        let mut names = self.list(folder)?;
        let disk = self.disk.lock();
        names.retain(|name| disk.objects.contains_key(&format!("{folder}/{name}")));
        let count = Arc::clone(&disk.listed_shards);
        let note = move |_: &String| _ = count.fetch_add(1, Ordering::Relaxed);
        Ok(Box::new(names.into_iter().inspect(note).map(Ok)))
    }

    fn put(&self, name: &str, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let bytes = parts.iter().map(|part| &**part).collect::<Vec<_>>().concat();
        self.write(name, |_| Ok((bytes, false)))?;
        self.read(LABEL, 0, 0).map(drop)
    }

    fn create(&self, name: &str, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let bytes = parts.iter().map(|part| &**part).collect::<Vec<_>>().concat();
        self.write(name, |old| Ok((bytes, old.is_none())))?;
        self.read(LABEL, 0, 0).map(drop)
    }

    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write(name, |old| match old.unwrap_or_default() {
            old if old.len() as u64 == offset => Ok(([old, bytes].concat(), true)),
            _ => Err(ErrorKind::NotFound.into()),
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.require_claim()?;
        self.interference.iter().for_each(|interfere| interfere());
        let mut disk = self.disk.lock();
        disk.step()?;
        disk.set(name, None, false);
        Ok(())
    }

    fn is_remote(&self) -> bool {
        self.disk.lock().is_remote
    }

    fn may_block(&self) -> bool {
        false
    }
}
