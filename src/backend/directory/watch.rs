//! Notices deletions of a pool's files that this process did not make.
//!
//! Folders are watched one by one. A recursive watch would have to list every shard first.

use std::ffi::{OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Once};

use crossbeam_channel::Receiver;
use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use super::names;
use crate::workers;

const DELETIONS: WatchFlags = WatchFlags::DELETE.union(WatchFlags::MOVED_FROM);

pub struct Watch {
    root: PathBuf,
    /// Where the kernel refuses this, probing finds what it can.
    events: Result<OwnedFd, Errno>,
    seen: Mutex<Seen>,
    warning: Once,
}

#[derive(Default)]
struct Seen {
    is_disturbed: bool,
    /// Our own deletions that are under way, each with the number of its folder's watch.
    expected: Vec<(i32, OsString)>,
}

/// Adds the folders that exist to a watch, in the background, since each costs a seek. What is
/// deleted before its turn, the inventory finds.
pub struct Covering {
    is_wanted: Arc<AtomicBool>,
    done: Option<Receiver<()>>,
}

impl Covering {
    pub fn start(
        watch: &Arc<Watch>,
        folders: impl Iterator<Item = PathBuf> + Send + 'static,
    ) -> Self {
        let is_wanted = Arc::new(AtomicBool::new(true));
        let (watch, goes_on) = (Arc::clone(watch), Arc::clone(&is_wanted));
        let wanted = folders.take_while(move |_| goes_on.load(Ordering::Relaxed));
        let done = workers::spawn(move || wanted.for_each(|folder| _ = watch.cover(&folder)));
        Self { is_wanted, done: done.ok() }
    }

    /// Returns once it keeps the disk busy no more.
    pub fn stop(&self) {
        self.is_wanted.store(false, Ordering::Relaxed);
        self.done.iter().for_each(|done| _ = done.recv());
    }
}

impl Watch {
    /// Watches `root` and what is directly in it.
    pub fn start(root: &Path) -> Self {
        let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK);
        let watch =
            Self { root: root.to_owned(), events, seen: Mutex::default(), warning: Once::new() };
        watch.add(root, DELETIONS | WatchFlags::DELETE_SELF | WatchFlags::MOVE_SELF);
        watch
    }

    /// Watches what is directly in a folder, if that exists. Doing so again changes nothing.
    pub fn cover(&self, folder: &Path) -> Option<i32> {
        self.add(&self.root.join(folder), DELETIONS)
    }

    fn add(&self, path: &Path, kinds: WatchFlags) -> Option<i32> {
        let flags = kinds | WatchFlags::MASK_ADD | WatchFlags::ONLYDIR | WatchFlags::DONT_FOLLOW;
        let events = self.events.as_ref().map_err(|error| *error);
        let added = events.and_then(|events| inotify::add_watch(events, path, flags));
        if let Some(error) = added.err().filter(|&it| it != Errno::NOENT && it != Errno::NOTDIR) {
            self.warning.call_once(|| {
                tracing::warn!(backend = ?self.root, %error, "cannot watch for deletions; probing only");
            });
        }
        added.ok()
    }

    /// It asks nothing of the disk, and so never waits.
    pub fn is_disturbed(&self) -> bool {
        let mut seen = self.seen.lock();
        self.read_events(&mut seen);
        seen.is_disturbed
    }

    /// Runs `delete` without taking its event for someone else's.
    pub fn expecting<T>(&self, name: &Path, delete: impl FnOnce() -> T) -> T {
        let Some((number, own)) = name.parent().and_then(|it| self.cover(it)).zip(name.file_name())
        else {
            return delete();
        };
        self.seen.lock().expected.push((number, own.to_owned()));
        let outcome = delete();
        // The kernel has queued the event before the deletion returns.
        let mut seen = self.seen.lock();
        self.read_events(&mut seen);
        if let Some(index) = seen.position(number, own) {
            seen.expected.swap_remove(index);
        }
        outcome
    }

    fn read_events(&self, seen: &mut Seen) {
        let Ok(events) = &self.events else { return };
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut reader = inotify::Reader::new(events, &mut buffer);
        while !seen.is_disturbed
            && let Ok(event) = reader.next()
        {
            let name = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()));
            let is_harmless = name
                .is_some_and(|it| !names::is_own(it) || seen.position(event.wd(), it).is_some());
            // A watch ends with its folder, whose parent reports that. An overflow could hide anything.
            seen.is_disturbed = !is_harmless && event.events() != ReadFlags::IGNORED;
        }
    }
}

impl Seen {
    fn position(&self, number: i32, name: &OsStr) -> Option<usize> {
        self.expected.iter().position(|(folder, own)| *folder == number && own == name)
    }
}
