//! Rows in the order of their keys. Copies of a table share all that neither has changed, so a
//! checkpoint takes its image in an instant.
//!
//! It is a B-tree of three levels. Unlike those of `std` and `imbl`, its leaves hold little more room
//! than rows, and that decides how many files fit in memory.

use std::cell::Cell;
use std::slice::Iter;

use triomphe::Arc;

const NODE_ITEMS: usize = 64;
/// The room of a node grows and shrinks by this many.
const SPARE_ITEMS: usize = 4;
/// A search looks at so many keys at once.
const PROBES: usize = 8;

pub trait Row: Clone {
    type Key: Copy + Ord;

    /// Several rows may have the same.
    fn key(&self) -> Self::Key;
}

/// Some rows, or some leaves. A table keeps none that is empty.
#[derive(Clone)]
struct Node<T: Row> {
    last: T::Key,
    items: Arc<Vec<T>>,
}

type Leaf<T> = Node<T>;
type Branch<T> = Node<Leaf<T>>;

impl<T: Row> Row for Node<T> {
    type Key = T::Key;

    fn key(&self) -> T::Key {
        self.last
    }
}

impl<T: Row> Node<T> {
    fn of(item: T) -> Self {
        Self { last: item.key(), items: Arc::new(vec![item]) }
    }

    fn edit<R>(&mut self, change: impl FnOnce(&mut Vec<T>) -> R) -> R {
        let items = Arc::make_mut(&mut self.items);
        let outcome = change(items);
        self.last = items.last().map_or(self.last, T::key);
        outcome
    }

    /// If that makes too many, it gives up its front half.
    fn insert(&mut self, index: usize, item: T) -> Option<Self> {
        let items = Arc::make_mut(&mut self.items);
        if items.len() == items.capacity() {
            items.reserve_exact(SPARE_ITEMS);
        }
        items.insert(index, item);
        (items.len() > NODE_ITEMS).then(|| {
            let front = Vec::from_iter(items.drain(..NODE_ITEMS / 2));
            compact(items);
            Self { last: front[front.len() - 1].key(), items: Arc::new(front) }
        })
    }

    /// If it is full, the item begins the next node. So rows that come in order leave full ones behind.
    fn push(&mut self, item: T) -> Option<Self> {
        if self.items.len() == NODE_ITEMS {
            return Some(Self::of(item));
        }
        self.edit(|items| {
            items.reserve_exact(NODE_ITEMS - items.len());
            items.push(item);
        });
        None
    }

    fn remove(&mut self, index: usize) -> T {
        self.edit(|items| {
            let item = items.remove(index);
            if items.capacity() > 2 * items.len() + SPARE_ITEMS {
                compact(items);
            }
            item
        })
    }
}

/// An allocator that is asked to shrink a block by less than half keeps it whole.
fn compact<T>(items: &mut Vec<T>) {
    let mut moved = Vec::with_capacity(items.len());
    moved.append(items);
    *items = moved;
}

#[derive(Clone)]
pub struct Table<T: Row> {
    branches: Vec<Branch<T>>,
    /// The branch, the leaf and the row that were last asked for, and most likely will be again.
    recent: Cell<[usize; 3]>,
}

impl<T: Row> Default for Table<T> {
    fn default() -> Self {
        Self { branches: Vec::new(), recent: Cell::default() }
    }
}

impl<T: Row> Table<T> {
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.branches.iter().flat_map(|it| it.items.iter()).flat_map(|leaf| leaf.items.iter())
    }

    /// The rows with this key or a greater one.
    pub fn from(&self, key: T::Key) -> Rows<'_, T> {
        let Some([branch, leaf, index]) = self.locate(key) else {
            return Rows { rows: [].iter(), leaves: [].iter(), branches: [].iter() };
        };
        let leaves = &self.branches[branch].items;
        Rows {
            rows: leaves[leaf].items[index..].iter(),
            leaves: leaves[leaf + 1..].iter(),
            branches: self.branches[branch + 1..].iter(),
        }
    }

    pub fn get(&self, key: T::Key) -> Option<&T> {
        self.locate(key).map(|place| self.at(place)).filter(|row| row.key() == key)
    }

    /// The caller must leave the key as it is.
    pub fn get_mut(&mut self, key: T::Key) -> Option<&mut T> {
        let [branch, leaf, index] = self.locate(key).filter(|&it| self.at(it).key() == key)?;
        let leaves = Arc::make_mut(&mut self.branches[branch].items);
        Some(&mut Arc::make_mut(&mut leaves[leaf].items)[index])
    }

    pub fn insert(&mut self, row: T) {
        let Some([branch, leaf, index]) = self.locate(row.key()) else { return self.push(row) };
        let own = &mut self.branches[branch];
        if let Some(front) = Arc::make_mut(&mut own.items)[leaf].insert(index, row)
            && let Some(front) = own.insert(leaf, front)
        {
            self.branches.insert(branch, front);
        }
    }

    fn push(&mut self, row: T) {
        let next = match self.branches.last_mut() {
            Some(own) => own.edit(|it| it.last_mut()?.push(row)).and_then(|leaf| own.push(leaf)),
            None => Some(Node::of(Node::of(row))),
        };
        self.branches.extend(next);
    }

    /// Takes out the first row with this key that is meant.
    pub fn remove(&mut self, key: T::Key, is_meant: impl Fn(&T) -> bool) -> Option<T> {
        let mut places = std::iter::successors(self.locate(key), |&place| self.after(place))
            .take_while(|&place| self.at(place).key() == key);
        let [branch, leaf, index] = places.find(|&place| is_meant(self.at(place)))?;
        let own = &mut self.branches[branch];
        let row = own.edit(|leaves| leaves[leaf].remove(index));
        if own.items[leaf].items.is_empty() {
            own.remove(leaf);
        }
        if own.items.is_empty() {
            self.branches.remove(branch);
        }
        Some(row)
    }

    fn at(&self, [branch, leaf, index]: [usize; 3]) -> &T {
        &self.branches[branch].items[leaf].items[index]
    }

    fn after(&self, [branch, leaf, index]: [usize; 3]) -> Option<[usize; 3]> {
        let leaves = &self.branches[branch].items;
        if index + 1 < leaves[leaf].items.len() {
            Some([branch, leaf, index + 1])
        } else if leaf + 1 < leaves.len() {
            Some([branch, leaf + 1, 0])
        } else {
            (branch + 1 < self.branches.len()).then_some([branch + 1, 0, 0])
        }
    }

    /// The place of the first row with this key or a greater one.
    fn locate(&self, key: T::Key) -> Option<[usize; 3]> {
        self.branches.last().filter(|branch| branch.last >= key)?;
        let [branch, leaf, index] = self.recent.get();
        let branch = seek(&self.branches, key, branch);
        let leaves = &self.branches[branch].items;
        let leaf = seek(leaves, key, leaf);
        let place = [branch, leaf, seek(&leaves[leaf].items, key, index)];
        self.recent.set(place);
        Some(place)
    }
}

/// The index of the first with this key or a greater one. It tries `guess` and the next first.
fn seek<T: Row>(items: &[T], key: T::Key, guess: usize) -> usize {
    let is_before = |index: usize| items.get(index).is_some_and(|item| item.key() < key);
    match is_before(guess) {
        true if !is_before(guess + 1) => guess + 1,
        false if guess == 0 || is_before(guess - 1) => guess,
        _ => count_before(items, key),
    }
}

/// In a large table most probes miss the processor's cache. A binary search would wait for each in turn.
fn count_before<T: Row>(mut items: &[T], key: T::Key) -> usize {
    let mut count = 0;
    while items.len() > PROBES {
        let step = items.len().div_ceil(PROBES);
        let skipped = step * items.chunks_exact(step).filter(|it| it[step - 1].key() < key).count();
        items = &items[skipped..items.len().min(skipped + step)];
        count += skipped;
    }
    count + items.iter().filter(|item| item.key() < key).count()
}

pub struct Rows<'a, T: Row> {
    rows: Iter<'a, T>,
    leaves: Iter<'a, Leaf<T>>,
    branches: Iter<'a, Branch<T>>,
}

impl<'a, T: Row> Iterator for Rows<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        if self.rows.len() == 0 {
            if self.leaves.len() == 0 {
                self.leaves = self.branches.next()?.items.iter();
            }
            self.rows = self.leaves.next()?.items.iter();
        }
        self.rows.next()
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
        for (seed, keys, twins) in [(1, 20_000, 2), (2, 60, 255)] {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut table, mut model, mut copies) = (Table::default(), BTreeSet::new(), vec![]);
            for step in 0..30_000 {
                // The first come in order.
                let key = if step < 5000 {
                    (step * keys / 10_000) as u16
                } else {
                    random.u16(..keys as u16)
                };
                let row = (key, random.u8(0..twins));
                if random.u8(0..10) < 2 {
                    assert_eq!(table.remove(key, |it| *it == row), model.take(&row));
                } else if model.insert(row) {
                    table.insert(row);
                }
                let expected = || model.range((key, 0)..).map(Row::key);
                assert!(table.from(key).take(70).map(Row::key).eq(expected().take(70)));
                let found = expected().next().filter(|it| *it == key);
                assert_eq!(table.get(key).map(Row::key), found);
                assert_eq!(table.get_mut(key).map(|it| it.0), found);
                copies.extend((step % 1000 == 0).then(|| (table.clone(), model.clone())));
            }
            assert!(table.branches.len() > 2);
            let mut rest = Vec::from_iter(model);
            random.shuffle(&mut rest);
            for row in rest {
                assert_eq!(table.remove(row.0, |it| *it == row), Some(row));
            }
            assert!(table.branches.is_empty());
            for (table, model) in copies {
                assert!(table.from(0).eq(table.iter()));
                assert_eq!(BTreeSet::from_iter(table.iter().copied()), model);
            }
        }
    }
}
