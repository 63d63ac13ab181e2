//! Keys in the order of a rank that can be changed.

use std::collections::{BTreeMap, BTreeSet};

pub struct Ranking<K, R> {
    ranks: BTreeMap<K, R>,
    order: BTreeSet<(R, K)>,
}

impl<K, R> Default for Ranking<K, R> {
    fn default() -> Self {
        Self { ranks: BTreeMap::new(), order: BTreeSet::new() }
    }
}

impl<K: Copy + Ord, R: Copy + Ord> Ranking<K, R> {
    pub fn len(&self) -> usize {
        self.ranks.len()
    }

    pub fn contains(&self, key: K) -> bool {
        self.ranks.contains_key(&key)
    }

    pub fn rank(&self, key: K) -> Option<R> {
        self.ranks.get(&key).copied()
    }

    pub fn set(&mut self, key: K, rank: R) {
        if let Some(old) = self.ranks.insert(key, rank) {
            self.order.remove(&(old, key));
        }
        self.order.insert((rank, key));
    }

    pub fn remove(&mut self, key: K) {
        if let Some(rank) = self.ranks.remove(&key) {
            self.order.remove(&(rank, key));
        }
    }

    pub fn pop_least(&mut self) -> Option<K> {
        let (_, key) = self.order.pop_first()?;
        self.ranks.remove(&key);
        Some(key)
    }

    /// The least rank first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (R, K)> {
        self.order.iter().copied()
    }

    /// The keys from this one on, in their own order.
    pub fn keys_from(&self, key: K) -> impl Iterator<Item = K> {
        self.ranks.range(key..).map(|(&key, _)| key)
    }
}
