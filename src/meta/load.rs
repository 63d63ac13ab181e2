//! Builds a tree from the records of a checkpoint.
//!
//! A directory's names come in the order of their inodes, which lie so in memory. They are gathered,
//! and go into their table in its own order. Jumping about in either would double a mount's time.

use super::entries::Entry;
use super::{Record, Tree};
use crate::error::Result;

#[derive(Default)]
pub struct Loader {
    tree: Tree,
    /// Of one directory.
    gathered: Vec<Entry>,
}

impl Loader {
    pub fn apply(&mut self, record: &Record) -> Result<()> {
        match *record {
            Record::Link { directory, ref name, ino } => {
                if self.gathered.last().is_none_or(|last| last.directory() != directory) {
                    self.list_gathered()?;
                    if !self.tree.is_directory(directory) {
                        return Err(record.misfit());
                    }
                }
                let entry = self.tree.give_name(directory, name, ino);
                self.gathered.push(entry.ok_or_else(|| record.misfit())?);
                Ok(())
            }
            Record::Era(_) => self.tree.apply(record),
            _ => self.list_gathered().and_then(|()| self.tree.apply(record)),
        }
    }

    pub fn finish(mut self) -> Result<Tree> {
        self.list_gathered().map(|()| self.tree)
    }

    fn list_gathered(&mut self) -> Result<()> {
        self.gathered.sort_unstable_by_key(|entry| entry.position);
        for entry in self.gathered.drain(..) {
            let (directory, name) = (entry.directory(), entry.name());
            if self.tree.entries.find(directory, name).is_some() {
                return Err(
                    Record::Link { directory, name: name.into(), ino: entry.ino() }.misfit()
                );
            }
            self.tree.entries.insert(entry);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::{Ino, SnapshotId};
    use crate::meta::Kind;

    #[test]
    fn only_a_live_directory_takes_names() {
        let (root, file) = (Ino::ROOT, Ino(2));
        let link =
            |directory, name: &[u8]| Record::Link { directory, name: name.into(), ino: file };
        for wrong in [file, Ino(3), root.within(SnapshotId::FIRST)] {
            let mut loader = Loader::default();
            for (ino, kind) in [(root, Kind::Directory), (file, Kind::File)] {
                loader
                    .apply(&Record::Create { ino, kind, attributes: Default::default() })
                    .unwrap();
            }
            assert!(loader.apply(&link(wrong, b"first")).is_err());
            loader.apply(&link(root, b"right")).unwrap();
            assert!(loader.apply(&link(wrong, b"later")).is_err());
            assert!(loader.finish().unwrap().apply(&link(wrong, b"replayed")).is_err());
        }
    }
}
