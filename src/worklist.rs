//! Sets of things that wait for background work, which takes a bounded number in each step.

use std::collections::BTreeSet;

/// Takes out the first few.
pub fn take_some<T: Ord>(set: &mut BTreeSet<T>, most: usize) -> Vec<T> {
    std::iter::from_fn(|| set.pop_first()).take(most).collect()
}
