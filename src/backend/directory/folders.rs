//! The few hundred folders of a backend directory, found without listing any shards.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::names;
use crate::backend::progress;

/// The folders at this depth hold the shards, and only an inventory lists them.
const FOLDER_DEPTH: usize = 3;

fn own_entries(folder: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter(|entry| names::is_own(&entry.file_name()))
}

/// `root` and the pool's folders below it, each with its depth.
pub fn all(root: &Path) -> impl Iterator<Item = (PathBuf, usize)> + use<> {
    let mut unvisited = vec![(root.to_owned(), 0)];
    std::iter::from_fn(move || {
        let (folder, depth) = unvisited.pop()?;
        let entries = (depth < FOLDER_DEPTH).then(|| own_entries(&folder)).into_iter().flatten();
        let below = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
        unvisited.extend(below.map(|entry| (entry.path(), depth + 1)));
        Some((folder, depth))
    })
}

/// Folder times show a running `rm -rf` even on network filesystems, which send no events. Where
/// there are few names it goes by ours, since other programs leave files there.
pub fn fingerprint(root: &Path) -> u64 {
    let mut hasher = DefaultHasher::new();
    for (folder, depth) in all(root) {
        let Ok(found) = folder.metadata() else { continue };
        progress::note();
        found.ino().hash(&mut hasher);
        if depth == FOLDER_DEPTH {
            (found.ctime(), found.ctime_nsec()).hash(&mut hasher);
        } else {
            own_entries(&folder).for_each(|it| (it.file_name(), it.ino()).hash(&mut hasher));
        }
    }
    hasher.finish()
}
