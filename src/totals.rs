//! Sums by key that go up and down. A key whose sum is zero takes no room.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

#[derive(Debug, PartialEq, Eq)]
pub struct Totals<K>(BTreeMap<K, i64>);

impl<K> Default for Totals<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord> Totals<K> {
    pub fn add(&mut self, key: K, amount: i64) {
        match self.0.entry(key) {
            Entry::Vacant(_) if amount == 0 => {}
            Entry::Vacant(entry) => _ = entry.insert(amount),
            Entry::Occupied(mut entry) => match entry.get().wrapping_add(amount) {
                0 => _ = entry.remove(),
                sum => _ = entry.insert(sum),
            },
        }
    }

    /// For totals of what cannot be negative, as is `iter`.
    pub fn get(&self, key: &K) -> u64 {
        self.0.get(key).map_or(0, |sum| sum.unsigned_abs())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, u64)> {
        self.0.iter().map(|(key, sum)| (key, sum.unsigned_abs()))
    }

    /// The key that is stored, if an equal one is.
    pub fn stored(&self, key: &K) -> Option<&K> {
        self.0.get_key_value(key).map(|(stored, _)| stored)
    }

    pub fn into_signed(self) -> impl Iterator<Item = (K, i64)> {
        self.0.into_iter()
    }
}
