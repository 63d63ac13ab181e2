//! The reference tree, and random operations done both to it and to a pool.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use crate::config::Compression;
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::Kind;
use crate::pool::{
    Allocate, AttributeChanges, CLASS_XATTR, COMPRESSION_XATTR, NewNode, Pool, Rename, XattrMode,
};

pub const MAX_WRITE_BYTES: usize = 120_000;
pub const MAX_FILE_BYTES: usize = 150_000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    /// `None` for a directory.
    pub bytes: Option<Arc<Vec<u8>>>,
    pub permissions: u16,
    pub tag: Option<Vec<u8>>,
}

/// Only what has a name, live or in a snapshot.
#[derive(Clone, PartialEq)]
pub struct Model {
    pub names: BTreeMap<(Ino, Vec<u8>), Ino>,
    pub nodes: BTreeMap<Ino, Node>,
}

impl Model {
    /// Reads everything in a pool.
    pub fn of(pool: &Pool) -> Result<Self> {
        Self::reading(pool, |ino| Ok(pool.read(ino, 0, usize::MAX)?.into()))
    }

    /// Whether a pool has this tree, as far as its files can be read.
    pub fn agrees_with(&self, pool: &Pool) -> bool {
        let read = |ino| match pool.read(ino, 0, usize::MAX) {
            Err(Error::Unreadable(_)) => {
                let own = self.files().find(|(own, _)| *own == ino);
                own.map(|(_, bytes)| bytes.to_vec()).ok_or(Error::NotFound)
            }
            outcome => outcome.map(Into::into),
        };
        Self::reading(pool, read).is_ok_and(|found| found == *self)
    }

    pub fn files(&self) -> impl Iterator<Item = (Ino, &[u8])> {
        self.nodes.iter().filter_map(|(&ino, node)| Some((ino, &node.bytes.as_ref()?[..])))
    }

    /// Truncates a file, or deletes its snapshot, unless the pool refuses.
    pub fn empty(&mut self, pool: &Pool, ino: Ino) {
        if !ino.is_live() {
            let _ = self.drop_snapshot(pool, ino.snapshot());
        } else if pool
            .set_attributes(ino, AttributeChanges { size: Some(0), ..Default::default() })
            .is_ok()
        {
            self.bytes(ino).clear();
        }
    }

    fn reading(pool: &Pool, read: impl Fn(Ino) -> Result<Vec<u8>>) -> Result<Self> {
        let mut model = Self { names: BTreeMap::new(), nodes: BTreeMap::new() };
        let mut unvisited = vec![Ino::ROOT];
        unvisited.extend(pool.state().find(Ino::ROOT, b".snapshots")?);
        while let Some(ino) = unvisited.pop() {
            let stat = pool.state().stat(ino)?;
            let bytes = (stat.kind == Kind::File).then(|| read(ino)).transpose()?;
            let (permissions, tag) =
                (stat.attributes.permissions, pool.xattr(ino, CLASS_XATTR.as_bytes()).ok());
            model.nodes.insert(ino, Node { bytes: bytes.map(Arc::new), permissions, tag });
            for (_, name, child) in pool.state().tree.entries(ino, 0).into_iter().flatten() {
                model.names.insert((ino, name.to_vec()), child);
                unvisited.push(child);
            }
        }
        Ok(model)
    }

    pub fn pick(&self, random: &mut Rng, wants_directory: bool) -> Option<Ino> {
        let fitting = self
            .nodes
            .range(..Ino::SNAPSHOTS)
            .filter(|(_, node)| node.bytes.is_none() == wants_directory);
        random.choice(fitting.map(|(&ino, _)| ino).collect::<Vec<_>>())
    }

    fn pick_place(&self, random: &mut Rng) -> (Ino, Vec<u8>) {
        (self.pick(random, true).unwrap(), vec![b'a' + random.u8(0..4)])
    }

    fn is_directory(&self, ino: Ino) -> bool {
        self.nodes[&ino].bytes.is_none()
    }

    fn has_entries(&self, ino: Ino) -> bool {
        self.names.keys().any(|(directory, _)| *directory == ino)
    }

    fn is_within(&self, inner: Ino, outer: Ino) -> bool {
        let parent =
            self.names.iter().find(|(_, ino)| **ino == inner).map(|((parent, _), _)| *parent);
        inner == outer || parent.is_some_and(|parent| self.is_within(parent, outer))
    }

    pub fn bytes(&mut self, ino: Ino) -> &mut Vec<u8> {
        Arc::make_mut(self.nodes.get_mut(&ino).unwrap().bytes.as_mut().unwrap())
    }

    /// Does one random operation to both. An operation that the pool has no room or quorum for
    /// must change nothing; any other disagreement is an error.
    pub fn operate(&mut self, pool: &Pool, random: &mut Rng) -> Result<(), String> {
        let mut next = self.clone();
        let (is_valid, outcome) = match self.pick(random, false).filter(|_| random.u8(0..3) > 0) {
            Some(file) => (true, next.change_contents(pool, file, random)),
            None => next.change_names(pool, random),
        };
        match outcome {
            Err(Error::NoSpace | Error::ReadOnly(_)) => {}
            Ok(()) if is_valid => {
                next.nodes.retain(|ino, _| {
                    *ino == Ino::ROOT || !ino.is_live() || next.names.values().any(|own| own == ino)
                });
                *self = next;
            }
            Err(Error::Failed(_) | Error::Io(_)) | Ok(()) => {
                return Err(format!("unexpected {outcome:?}"));
            }
            Err(error) if is_valid => return Err(format!("a valid operation failed: {error}")),
            Err(_) => {}
        }
        Ok(())
    }

    fn change_contents(&mut self, pool: &Pool, file: Ino, random: &mut Rng) -> Result<()> {
        let offset = random.usize(0..MAX_FILE_BYTES.min(self.bytes(file).len() + 5000));
        let length = if random.u8(0..3) == 0 {
            random.usize(1..MAX_WRITE_BYTES)
        } else {
            random.usize(1..3000)
        };
        let (bytes, compresses) = (self.bytes(file), pool.config.compression == Compression::Zstd);
        match random.u8(0..12) {
            0 => {
                bytes.resize(offset, 0);
                let changes = AttributeChanges { size: Some(offset as u64), ..Default::default() };
                pool.set_attributes(file, changes).map(drop)
            }
            1 => {
                bytes.iter_mut().skip(offset).take(length).for_each(|byte| *byte = 0);
                pool.allocate(file, offset as u64, length as u64, Allocate::PUNCH)
            }
            2 if compresses && random.bool() => {
                let value = random.choice(["zstd", "off"]).unwrap().as_bytes();
                pool.set_xattr(file, COMPRESSION_XATTR.as_bytes(), value, XattrMode::Set, |_| true)
            }
            2 => {
                (0..random.u8(0..30)).for_each(|_| pool.note_open(file));
                Ok(())
            }
            _ => {
                bytes.resize(bytes.len().max(offset + length), 0);
                random.fill(&mut bytes[offset..][..length]);
                let mask =
                    if compresses { random.choice([0, 1, 0xf, 0xf, 0xff]).unwrap() } else { 0xff };
                bytes[offset..][..length].iter_mut().for_each(|byte| *byte &= mask);
                pool.write(file, offset as u64, bytes[offset..][..length].to_vec().into())
            }
        }
    }

    /// Also returns whether the operation is one that should succeed.
    fn change_names(&mut self, pool: &Pool, random: &mut Rng) -> (bool, Result<()>) {
        let place = self.pick_place(random);
        let (directory, name) = (place.0, &place.1[..]);
        let existing = self.names.get(&place).copied();
        let named = random
            .choice(Vec::from_iter(self.names.range(..(Ino::SNAPSHOTS, Vec::new()))))
            .map(|(place, &ino)| (place.clone(), ino));
        let release = |stat: crate::pool::Stat| _ = pool.forget(stat.ino, 1);
        match (random.u8(0..10), named) {
            (0 | 1, Some((_, ino))) => {
                let class = random.choice(["hot", "warm", "cold", "auto"]).unwrap().as_bytes();
                let ino = if random.u8(0..4) == 0 { directory } else { ino };
                self.nodes.get_mut(&ino).unwrap().tag = Some(class.to_vec());
                (true, pool.set_xattr(ino, CLASS_XATTR.as_bytes(), class, XattrMode::Set, |_| true))
            }
            (2, Some((from, ino))) => {
                self.names.remove(&from);
                let remove = if self.is_directory(ino) { Pool::rmdir } else { Pool::unlink };
                (!self.has_entries(ino), remove(pool, from.0, &from.1))
            }
            (3, Some((_, ino))) => {
                self.names.insert(place.clone(), ino);
                (
                    existing.is_none() && !self.is_directory(ino),
                    pool.link(ino, directory, name).map(release),
                )
            }
            (4 | 5, Some((from, ino))) => {
                let can_replace = |old| {
                    !self.has_entries(old) && self.is_directory(old) == self.is_directory(ino)
                };
                let is_valid = existing == Some(ino)
                    || (existing.is_none_or(can_replace) && !self.is_within(directory, ino));
                if existing != Some(ino) {
                    self.names.remove(&from);
                    self.names.insert(place.clone(), ino);
                }
                (is_valid, pool.rename((from.0, &from.1), (directory, name), Rename::Replace))
            }
            (choice, _) => {
                let (kind, bytes) = if choice == 6 {
                    (Kind::Directory, None)
                } else {
                    (Kind::File, Some(Arc::default()))
                };
                let permissions = random.u16(0..0o1000);
                let created = pool.create_node(
                    directory,
                    Some(name),
                    NewNode { kind, permissions, umask: 0, uid: 0, gid: 0 },
                );
                if let Ok(stat) = &created {
                    self.names.insert(place.clone(), stat.ino);
                    self.nodes.insert(stat.ino, Node { bytes, permissions, tag: None });
                }
                (existing.is_none(), created.map(release))
            }
        }
    }
}
