//! Notices deletions in a backend directory that this process did not make.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use notify::event::{ModifyKind, RenameMode};
use notify::{Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use parking_lot::Mutex;

pub struct Watch {
    /// `None` where the kernel refuses a watch. Probing then finds what it can.
    watcher: Option<RecommendedWatcher>,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Default)]
struct Seen {
    is_disturbed: bool,
    /// Our own deletions whose events have not arrived yet.
    expected: HashMap<PathBuf, usize>,
}

impl Watch {
    /// Watches all below `root`, except for files in `staging`.
    pub fn start(root: &Path, staging: PathBuf) -> Self {
        let seen = Arc::new(Mutex::new(Seen::default()));
        let shared = Arc::clone(&seen);
        let handler = move |event: notify::Result<Event>| {
            if let Ok(event) = event {
                shared.lock().note(&event, &staging);
            }
        };
        let kinds = EventKindMask::REMOVE | EventKindMask::MODIFY_NAME;
        let config = notify::Config::default().with_event_kinds(kinds).with_follow_symlinks(false);
        let watcher = RecommendedWatcher::new(handler, config)
            .and_then(|mut watcher| watcher.watch(root, RecursiveMode::Recursive).map(|()| watcher))
            .inspect_err(|error| {
                tracing::warn!(backend = ?root, %error, "cannot watch for deletions; probing only");
            });
        Self { watcher: watcher.ok(), seen }
    }

    pub fn is_disturbed(&self) -> bool {
        self.seen.lock().is_disturbed
    }

    /// Runs `delete` without taking its event for someone else's.
    pub fn expecting<E>(
        &self,
        path: PathBuf,
        delete: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        if self.watcher.is_none() {
            return delete();
        }
        *self.seen.lock().expected.entry(path.clone()).or_default() += 1;
        delete().inspect_err(|_| {
            self.seen.lock().take_expected(&path);
        })
    }
}

impl Seen {
    fn note(&mut self, event: &Event, staging: &Path) {
        // After an overflow of the kernel's queue, anything may have happened.
        self.is_disturbed |= event.need_rescan();
        if let EventKind::Remove(_) | EventKind::Modify(ModifyKind::Name(RenameMode::From)) =
            event.kind
        {
            for path in event.paths.iter().filter(|path| !path.starts_with(staging)) {
                self.is_disturbed |= !self.take_expected(path);
            }
        }
    }

    fn take_expected(&mut self, path: &Path) -> bool {
        let Some((path, count)) = self.expected.remove_entry(path) else { return false };
        if count > 1 {
            self.expected.insert(path, count - 1);
        }
        true
    }
}
