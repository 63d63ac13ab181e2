//! The directories that hold an inode's names. Tags are inherited along these.

use std::collections::BTreeMap;

use crate::ids::Ino;

/// Most inodes have one name, and a map costs hundreds of bytes.
#[derive(Clone, Debug, Default)]
pub enum Parents {
    #[default]
    None,
    One(Ino),
    Many(Box<Links>),
}

#[derive(Clone, Debug)]
pub struct Links {
    by_directory: BTreeMap<Ino, u32>,
    count: u32,
}

impl Parents {
    pub fn name_count(&self) -> u32 {
        match self {
            Self::None => 0,
            Self::One(_) => 1,
            Self::Many(links) => links.count,
        }
    }

    /// Each directory once.
    pub fn iter(&self) -> impl Iterator<Item = Ino> {
        let (one, many) = match self {
            Self::None => (None, None),
            Self::One(directory) => (Some(directory), None),
            Self::Many(links) => (None, Some(links.by_directory.keys())),
        };
        one.into_iter().chain(many.into_iter().flatten()).copied()
    }

    pub fn first(&self) -> Option<Ino> {
        self.iter().next()
    }

    pub(super) fn add(&mut self, directory: Ino) {
        if let Self::One(only) = *self {
            *self = Self::Many(Box::new(Links { by_directory: [(only, 1)].into(), count: 1 }));
        }
        let Self::Many(links) = self else { return *self = Self::One(directory) };
        *links.by_directory.entry(directory).or_default() += 1;
        links.count += 1;
    }

    /// `directory` must hold one of the names.
    pub(super) fn remove(&mut self, directory: Ino) {
        let Self::Many(links) = self else { return *self = Self::None };
        if let Some(names @ 2..) = links.by_directory.remove(&directory) {
            links.by_directory.insert(directory, names - 1);
        }
        links.count -= 1;
        if let (1, Some(only)) = (links.count, self.first()) {
            *self = Self::One(only);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn parents_agree_with_a_list_of_them() {
        let mut random = fastrand::Rng::with_seed(3);
        let (mut parents, mut model) = (Parents::default(), Vec::new());
        for _ in 0..2000 {
            if random.usize(0..6) >= model.len() {
                model.push(Ino(random.u64(0..3)));
                parents.add(model[model.len() - 1]);
            } else {
                parents.remove(model.swap_remove(random.usize(0..model.len())));
            }
            assert_eq!(parents.name_count() as usize, model.len());
            assert!(parents.iter().eq(BTreeSet::from_iter(model.iter().copied())));
        }
    }
}
