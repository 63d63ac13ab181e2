//! Rows in the order of their keys. Copies of a table share all that neither has changed, so a
//! checkpoint takes its image in an instant.
//!
//! It is a B-tree of two levels. Unlike those of `std` and `imbl`, its leaves hold little more room
//! than rows, and that decides how many files fit in memory.

use std::cell::Cell;
use std::sync::Arc;

const LEAF_ROWS: usize = 64;
/// The room of a leaf grows and shrinks by this many.
const SPARE_ROWS: usize = 4;

pub trait Row: Clone {
    type Key: Copy + Ord;

    /// Several rows may have the same.
    fn key(&self) -> Self::Key;
}

#[derive(Clone)]
pub struct Table<T: Row> {
    /// Each with the key of its last row. None is empty.
    leaves: Vec<(T::Key, Arc<Vec<T>>)>,
    /// The leaf and the row that were last asked for, and most likely will be again.
    recent: Cell<(usize, usize)>,
}

impl<T: Row> Default for Table<T> {
    fn default() -> Self {
        Self { leaves: Vec::new(), recent: Cell::default() }
    }
}

impl<T: Row> Table<T> {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.leaves.iter().flat_map(|(_, rows)| rows.iter())
    }

    /// The rows with this key or a greater one.
    pub fn from(&self, key: T::Key) -> Rows<'_, T> {
        let (leaf, index) = self.locate(key);
        let mut leaves = self.leaves[leaf..].iter();
        Rows { rows: leaves.next().map_or(&[][..], |(_, rows)| &rows[index..]).iter(), leaves }
    }

    pub fn get(&self, key: T::Key) -> Option<&T> {
        self.from(key).next().filter(|row| row.key() == key)
    }

    /// The caller must leave the key as it is.
    pub fn get_mut(&mut self, key: T::Key) -> Option<&mut T> {
        let (leaf, index) = self.locate(key);
        let (_, rows) = self.leaves.get_mut(leaf).filter(|(_, rows)| rows[index].key() == key)?;
        Some(&mut Arc::make_mut(rows)[index])
    }

    pub fn insert(&mut self, row: T) {
        let key = row.key();
        let (leaf, index) = self.locate(key);
        let Some((_, rows)) = self.leaves.get_mut(leaf) else { return self.push(row) };
        let rows = Arc::make_mut(rows);
        if rows.len() == rows.capacity() {
            rows.reserve_exact(SPARE_ROWS);
        }
        rows.insert(index, row);
        if rows.len() > LEAF_ROWS {
            let front: Vec<T> = rows.drain(..LEAF_ROWS / 2).collect();
            *rows = compacted(rows);
            self.leaves.insert(leaf, (front[front.len() - 1].key(), Arc::new(front)));
        }
    }

    /// Rows that come in order leave full leaves behind.
    fn push(&mut self, row: T) {
        match self.leaves.last_mut().filter(|(_, rows)| rows.len() < LEAF_ROWS) {
            Some((last, rows)) => {
                *last = row.key();
                let rows = Arc::make_mut(rows);
                rows.reserve_exact(LEAF_ROWS - rows.len());
                rows.push(row);
            }
            None => self.leaves.push((row.key(), Arc::new(vec![row]))),
        }
    }

    /// Takes out the first row with this key that is meant.
    pub fn remove(&mut self, key: T::Key, is_meant: impl Fn(&T) -> bool) -> Option<T> {
        let (mut leaf, mut index) = self.locate(key);
        index += self.from(key).take_while(|row| row.key() == key).position(is_meant)?;
        while index >= self.leaves[leaf].1.len() {
            (leaf, index) = (leaf + 1, index - self.leaves[leaf].1.len());
        }
        let (last, rows) = &mut self.leaves[leaf];
        let rows = Arc::make_mut(rows);
        let row = rows.remove(index);
        if rows.capacity() > 2 * rows.len() + SPARE_ROWS {
            *rows = compacted(rows);
        }
        match rows.last() {
            Some(row) => *last = row.key(),
            None => drop(self.leaves.remove(leaf)),
        }
        Some(row)
    }

    /// The leaf and the index of the first row with this key or a greater one.
    fn locate(&self, key: T::Key) -> (usize, usize) {
        let is_before = |leaf: usize| self.leaves.get(leaf).is_some_and(|(last, _)| *last < key);
        if self.leaves.last().is_none_or(|(last, _)| *last < key) {
            return (self.leaves.len(), 0);
        }
        let (mut leaf, mut index) = self.recent.get();
        if is_before(leaf) || (leaf > 0 && !is_before(leaf - 1)) {
            leaf = self.leaves.partition_point(|(last, _)| *last < key);
        }
        let rows = &self.leaves[leaf].1;
        let is_before = |index: usize| rows.get(index).is_some_and(|row| row.key() < key);
        index += usize::from(is_before(index));
        if is_before(index) || (index > 0 && !is_before(index - 1)) {
            index = rows.partition_point(|row| row.key() < key);
        }
        self.recent.set((leaf, index));
        (leaf, index)
    }
}

/// An allocator that is asked to shrink a block by less than half keeps it whole.
fn compacted<T>(rows: &mut Vec<T>) -> Vec<T> {
    let mut moved = Vec::with_capacity(rows.len());
    moved.append(rows);
    moved
}

pub struct Rows<'a, T: Row> {
    rows: std::slice::Iter<'a, T>,
    leaves: std::slice::Iter<'a, (T::Key, Arc<Vec<T>>)>,
}

impl<'a, T: Row> Iterator for Rows<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        self.rows.next().or_else(|| {
            self.rows = self.leaves.next()?.1.iter();
            self.rows.next()
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    impl Row for (u16, u8) {
        type Key = u16;

        fn key(&self) -> u16 {
            self.0
        }
    }

    #[test]
    fn a_table_and_its_copies_agree_with_sets() {
        for (seed, keys, twins) in [(1, 2000, 2), (2, 8, 255)] {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut table, mut model, mut copies) = (Table::default(), BTreeSet::new(), vec![]);
            for step in 0..20_000 {
                let row = (random.u16(0..keys), random.u8(0..twins));
                if random.u8(0..10) < if step < 10_000 { 2 } else { 10 } {
                    assert_eq!(table.remove(row.0, |it| *it == row), model.take(&row));
                } else if model.insert(row) {
                    table.insert(row);
                }
                let expected = model.range((row.0, 0)..).take(70).map(Row::key);
                assert!(table.from(row.0).take(70).map(Row::key).eq(expected));
                copies.extend((step % 1000 == 0).then(|| (table.clone(), model.clone())));
            }
            for (table, model) in copies {
                assert_eq!(BTreeSet::from_iter(table.iter().copied()), model);
            }
        }
    }
}
