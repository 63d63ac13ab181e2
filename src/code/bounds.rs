//! The paper's bounds, for any code with these localities and not only the one built here.

use std::cmp::Reverse;

use super::error::require;
use super::{Code, Error, distance};

const MAX_LENGTH: usize = 4096;
const MAX_CLASSES: usize = 64;

/// `n` symbols that all have `(r, δ)`-locality among themselves: one `N_j` of Definition 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Locality {
    n: usize,
    r: usize,
    delta: usize,
}

impl Locality {
    /// `n` need not be a multiple of the group length `r + delta - 1`.
    ///
    /// # Errors
    ///
    /// Unless `n >= 1`, `r >= 1` and `delta >= 2`, and all are at most 4096.
    pub fn new(n: usize, r: usize, delta: usize) -> Result<Self, Error> {
        for (name, value, least) in [("n", n, 1), ("r", r, 1), ("delta", delta, 2)] {
            require!(
                (least..=MAX_LENGTH).contains(&value),
                "{name} must be at least {least} and at most {MAX_LENGTH}, not {value}"
            );
        }
        Ok(Self { n, r, delta })
    }

    /// The number of symbols.
    pub fn n(self) -> usize {
        self.n
    }

    /// The most symbols that a repair reads.
    pub fn r(self) -> usize {
        self.r
    }

    /// The least distance of a local code.
    pub fn delta(self) -> usize {
        self.delta
    }

    /// `k_j` of Definition 2: the greatest rank that these symbols can have.
    ///
    /// ```
    /// use udlrcfs::code::Locality;
    ///
    /// // Groups have length 5. What is left over adds rank only beyond its own two parities.
    /// let rank = |n| Locality::new(n, 3, 3).map(Locality::rank_bound);
    /// assert_eq!([rank(10)?, rank(12)?, rank(13)?], [6, 6, 7]);
    /// # Ok::<(), udlrcfs::code::Error>(())
    /// ```
    pub fn rank_bound(self) -> usize {
        let (whole_groups, rest) = (self.n / self.group_length(), self.n % self.group_length());
        whole_groups * self.r + rest.saturating_sub(self.delta - 1)
    }

    fn group_length(self) -> usize {
        self.r + self.delta - 1
    }

    /// The redundant symbols among the most that fall short of rank `rank` in this class.
    fn redundancy_below(self, rank: usize) -> usize {
        (rank.div_ceil(self.r) - 1) * (self.delta - 1)
    }
}

/// A dimension and some localities: all that the bounds depend on.
///
/// ```
/// use udlrcfs::code::{Locality, Parameters};
///
/// let (hot, cold) = (Locality::new(8, 2, 3)?, Locality::new(12, 5, 2)?);
/// let ordered = Parameters::new(10, &[hot, cold])?;
/// assert!(ordered.is_ordered());
/// assert_eq!(ordered.dimension_bound(), 14);
/// // Theorem 3: with ordered localities, the construction meets Theorem 2.
/// assert_eq!((ordered.distance_bound(), ordered.distance()), (6, Some(6)));
///
/// // Theorem 2 holds in every order, but is not as tight in each.
/// let reversed = Parameters::new(10, &[cold, hot])?;
/// assert_eq!((reversed.distance_bound(), reversed.best_distance_bound()), (10, 6));
/// # Ok::<(), udlrcfs::code::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parameters {
    k: usize,
    classes: Vec<Locality>,
}

impl Parameters {
    /// Keeps the classes in the order given.
    ///
    /// # Errors
    ///
    /// If `k` is 0 or violates Theorem 1, or there are more than 64 classes or 4096 symbols.
    pub fn new(k: usize, classes: &[Locality]) -> Result<Self, Error> {
        require!(classes.len() <= MAX_CLASSES, "there may be at most {MAX_CLASSES} classes");
        let parameters = Self { k, classes: classes.to_vec() };
        let (n, most) = (parameters.n(), parameters.dimension_bound());
        require!(
            n <= MAX_LENGTH,
            "the classes have n = {n} symbols, and the limit is {MAX_LENGTH}"
        );
        require!(k >= 1, "k must be at least 1");
        require!(
            k <= most,
            "no such code exists: k = {k} exceeds the dimension bound of Theorem 1, the sum of \
             k_j, which is {most}; lower k or add symbols"
        );
        Ok(parameters)
    }

    /// The dimension.
    pub fn k(&self) -> usize {
        self.k
    }

    /// The length.
    pub fn n(&self) -> usize {
        self.classes.iter().map(|class| class.n).sum()
    }

    /// The classes, in the order given.
    pub fn classes(&self) -> &[Locality] {
        &self.classes
    }

    /// Definition 3: whether, in the order given, `r` never falls and `δ` never rises.
    pub fn is_ordered(&self) -> bool {
        self.classes.windows(2).all(|pair| pair[0].r <= pair[1].r && pair[0].delta >= pair[1].delta)
    }

    /// The same classes by rising `r`, then falling `δ`. If any order is ordered, this one is.
    #[must_use]
    pub fn sorted(&self) -> Self {
        let mut sorted = self.clone();
        sorted.classes.sort_by_key(|class| (class.r, Reverse(class.delta)));
        sorted
    }

    /// Theorem 1: the greatest `k` that these localities allow.
    pub fn dimension_bound(&self) -> usize {
        self.classes.iter().map(|class| class.rank_bound()).sum()
    }

    /// Theorem 2, with the classes in the order given.
    pub fn distance_bound(&self) -> usize {
        let (mut rank, mut redundancy) = (0, 0);
        for class in &self.classes {
            if rank + class.rank_bound() >= self.k {
                redundancy += class.redundancy_below(self.k - rank);
                break;
            }
            rank += class.rank_bound();
            redundancy += class.n - class.rank_bound();
        }
        self.singleton_bound() - redundancy
    }

    /// The least that Theorem 2 gives in any order.
    pub fn best_distance_bound(&self) -> usize {
        // An order matters only for which class reaches rank k and which ones come before it.
        let best_ending_in = |(index, last): (usize, &Locality)| {
            let mut redundancy_at_rank = vec![None; self.k];
            redundancy_at_rank[0] = Some(0);
            for class in self.classes[..index].iter().chain(&self.classes[index + 1..]) {
                let (rank, gain) = (class.rank_bound(), class.n - class.rank_bound());
                for total in (rank..self.k).rev() {
                    let with = redundancy_at_rank[total - rank].map(|before| before + gain);
                    redundancy_at_rank[total] = redundancy_at_rank[total].max(with);
                }
            }
            let reaching = self.k.saturating_sub(last.rank_bound())..self.k;
            let total = |rank: usize| {
                Some(redundancy_at_rank[rank]? + last.redundancy_below(self.k - rank))
            };
            reaching.filter_map(total).max()
        };
        let most = self.classes.iter().enumerate().filter_map(best_ending_in).max();
        self.singleton_bound() - most.unwrap_or(0)
    }

    /// `n - k + 1`, which holds for any code.
    pub fn singleton_bound(&self) -> usize {
        self.n() - self.k + 1
    }

    /// The bound of Gopalan et al., knowing only that every symbol has the greatest `r`.
    ///
    /// ```
    /// use udlrcfs::code::{Locality, Parameters};
    ///
    /// let code = Parameters::new(12, &[Locality::new(10, 2, 4)?, Locality::new(14, 5, 3)?])?;
    /// assert_eq!((code.singleton_bound(), code.gopalan_bound()), (13, 11));
    /// assert_eq!((code.prakash_bound(), code.zeh_yaakobi_bound()), (9, 9));
    /// assert_eq!(code.distance_bound(), 5);
    /// # Ok::<(), udlrcfs::code::Error>(())
    /// ```
    pub fn gopalan_bound(&self) -> usize {
        self.uniform_bound(2)
    }

    /// The bound of Prakash et al., knowing only the greatest `r` and the least `δ`.
    pub fn prakash_bound(&self) -> usize {
        self.uniform_bound(self.classes.iter().map(|class| class.delta).min().unwrap_or(2))
    }

    fn uniform_bound(&self, delta: usize) -> usize {
        let r = self.classes.iter().map(|class| class.r).max().unwrap_or(1);
        self.singleton_bound() - Locality { n: self.n(), r, delta }.redundancy_below(self.k)
    }

    /// The bound of Zeh and Yaakobi as the paper states it, knowing each class's `r` but no `δ`.
    pub fn zeh_yaakobi_bound(&self) -> usize {
        let classes = self.sorted().classes;
        let (mut groups, mut rank) = (0, 0);
        for (index, class) in classes.iter().enumerate() {
            let own_groups = class.n.div_ceil(class.r + 1);
            if index + 1 == classes.len() || rank + own_groups * class.r + 1 >= self.k {
                groups += (self.k - rank).div_ceil(class.r);
                break;
            }
            groups += own_groups;
            rank += own_groups * class.r;
        }
        (self.singleton_bound() + 1).saturating_sub(groups)
    }

    /// The exact distance of Construction 1. `None` unless each class is whole groups.
    pub fn distance(&self) -> Option<usize> {
        Some(distance::of(self.k, &self.groups().ok()?))
    }

    /// Construction 1, with its groups in the order of the classes.
    ///
    /// # Errors
    ///
    /// Unless each class is whole groups, or past the limits of [`Code::new`].
    pub fn construction(&self) -> Result<Code, Error> {
        Code::new(self.k, &self.groups()?)
    }

    fn groups(&self) -> Result<Vec<(usize, usize)>, Error> {
        let mut groups = Vec::new();
        for class in &self.classes {
            let (n, length) = (class.n, class.group_length());
            require!(
                n.is_multiple_of(length),
                "Construction 1 needs each n to be a multiple of r + delta - 1, \
                 and {n} is no multiple of {length}"
            );
            groups.extend(std::iter::repeat_n((class.r, class.delta), n / length));
        }
        Ok(groups)
    }
}
