//! A set of ids that mostly follow each other, at about a bit for each. While a pool is being
//! mounted, several hold all of its millions.

use std::marker::PhantomData;

use roaring::RoaringTreemap;

use crate::ids::{Ino, StripeId};

pub trait Id: Copy {
    fn new(number: u64) -> Self;
    fn number(self) -> u64;
}

impl Id for Ino {
    fn new(number: u64) -> Self {
        Self(number)
    }

    fn number(self) -> u64 {
        self.0
    }
}

impl Id for StripeId {
    fn new(number: u64) -> Self {
        Self(number)
    }

    fn number(self) -> u64 {
        self.0
    }
}

#[derive(Clone)]
pub struct IdSet<T>(RoaringTreemap, PhantomData<T>);

impl<T> Default for IdSet<T> {
    fn default() -> Self {
        Self(RoaringTreemap::new(), PhantomData)
    }
}

impl<T: Id> IdSet<T> {
    pub fn len(&self) -> usize {
        self.0.len() as usize
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, id: T) -> bool {
        self.0.contains(id.number())
    }

    pub fn iter(&self) -> impl Iterator<Item = T> {
        self.0.iter().map(T::new)
    }

    pub fn insert(&mut self, id: T) {
        self.0.insert(id.number());
    }

    /// False if it was not there.
    pub fn remove(&mut self, id: T) -> bool {
        self.0.remove(id.number())
    }

    pub fn pop_first(&mut self) -> Option<T> {
        self.0.min().map(T::new).inspect(|&id| _ = self.remove(id))
    }

    /// Takes out the first few.
    pub fn take_some(&mut self, most: usize) -> Vec<T> {
        let some: Vec<_> = self.iter().take(most).collect();
        some.last().inspect(|last| _ = self.0.remove_range(..=last.number()));
        some
    }
}

impl<T: Id> Extend<T> for IdSet<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, ids: I) {
        ids.into_iter().for_each(|id| self.insert(id));
    }
}
