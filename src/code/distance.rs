//! The exact distance of Construction 1, and the erasures that hurt it most.

use std::cmp::Reverse;

use super::Code;

/// The distance of a code with these `(r, δ)` groups.
pub fn of(k: usize, groups: &[(usize, usize)]) -> usize {
    let n: usize = groups.iter().map(|(r, delta)| r + delta - 1).sum();
    let redundant: usize = most_wasteful(k, groups).into_iter().map(|at| groups[at].1 - 1).sum();
    n - (k - 1) - redundant
}

/// The groups with the most local parities among all sets of rank below `k`: a knapsack.
///
/// A survivor adds no rank only if its group has `r` others. So the largest set that cannot be
/// decoded is these groups whole, and single shards of another up to rank `k - 1`.
fn most_wasteful(k: usize, groups: &[(usize, usize)]) -> Vec<usize> {
    let mut parities_within = vec![0; k];
    let mut is_taken = vec![vec![false; k]; groups.len()];
    for (&(r, delta), is_taken) in groups.iter().zip(&mut is_taken) {
        for rank in (r..k).rev() {
            let with = parities_within[rank - r] + delta - 1;
            is_taken[rank] = with > parities_within[rank];
            parities_within[rank] = with.max(parities_within[rank]);
        }
    }
    let mut rank = k - 1;
    let taken = (0..groups.len()).rev().filter(|&index| {
        let is_taken = is_taken[index][rank];
        rank -= if is_taken { groups[index].0 } else { 0 };
        is_taken
    });
    taken.collect()
}

impl Code {
    fn localities(&self) -> Vec<(usize, usize)> {
        self.groups().iter().map(|group| (group.r(), group.delta())).collect()
    }

    /// The minimum distance `d`: any `d - 1` shards can be lost, and some `d` cannot.
    pub fn distance(&self) -> usize {
        of(self.k(), &self.localities())
    }

    /// [`Code::distance`] shards whose loss cannot be decoded, in rising order.
    ///
    /// ```
    /// let code = udlrcfs::code::Code::new(4, &[(2, 2), (3, 2)])?;
    /// let fatal = code.fatal_erasures();
    /// assert_eq!((code.distance(), &fatal[..]), (3, &[3, 4, 6][..]));
    /// assert!(!code.is_decodable(&[0, 1, 2, 5]));
    /// # Ok::<(), udlrcfs::code::Error>(())
    /// ```
    pub fn fatal_erasures(&self) -> Vec<usize> {
        let whole = most_wasteful(self.k(), &self.localities());
        let others = (0..self.groups().len()).filter(|index| !whole.contains(index));
        self.last_shards(whole.iter().copied().chain(others), self.distance())
    }

    /// Lemma 8: the `count` shards whose loss leaves the least rank, in rising order.
    ///
    /// The survivors fill the groups by rising `r` and falling `δ`. `None` if no order of the
    /// groups is both, since the lemma then does not hold, or if `count` exceeds `n`.
    ///
    /// ```
    /// use udlrcfs::code::Code;
    ///
    /// // The cold group comes first here, and is still the one to lose.
    /// let code = Code::new(5, &[(4, 2), (2, 3)])?;
    /// assert_eq!(code.worst_erasures(3), Some(vec![2, 3, 6]));
    /// assert_eq!(Code::new(5, &[(4, 3), (2, 2)])?.worst_erasures(3), None);
    /// # Ok::<(), udlrcfs::code::Error>(())
    /// ```
    pub fn worst_erasures(&self, count: usize) -> Option<Vec<usize>> {
        let groups = self.localities();
        let mut order: Vec<usize> = (0..groups.len()).collect();
        order.sort_by_key(|&index| (groups[index].0, Reverse(groups[index].1)));
        let is_ordered = order.windows(2).all(|pair| groups[pair[0]].1 >= groups[pair[1]].1);
        (is_ordered && count <= self.n()).then(|| self.last_shards(order.into_iter(), count))
    }

    /// The last `count` shards when the groups are laid out in this order.
    fn last_shards(&self, order: impl Iterator<Item = usize>, count: usize) -> Vec<usize> {
        let all = order.flat_map(|index| self.groups()[index].shards());
        let mut last: Vec<usize> = all.skip(self.n() - count).collect();
        last.sort_unstable();
        last
    }
}
