//! Construction 1 of the paper: which shards there are, and how they are grouped.

use std::ops::Range;

use super::error::require;
use super::{Error, Plan, extension, planner};

/// One local group: some precoded shards, and `delta - 1` local parities over them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Group {
    members: Vec<usize>,
    parities: Range<usize>,
}

impl Group {
    /// The number of shards that a repair within this group reads.
    pub fn r(&self) -> usize {
        self.members.len()
    }

    /// The distance of the local code: the group alone repairs any `delta - 1` losses.
    pub fn delta(&self) -> usize {
        self.parities.len() + 1
    }

    /// The group's shard numbers: its `r` precoded shards, then its local parities.
    pub fn shards(&self) -> impl Iterator<Item = usize> + '_ {
        self.members.iter().copied().chain(self.parities.clone())
    }

    pub(super) fn members(&self) -> &[usize] {
        &self.members
    }

    pub(super) fn parities(&self) -> Range<usize> {
        self.parities.clone()
    }

    pub(super) fn position(&self, shard: usize) -> Option<usize> {
        self.shards().position(|own| own == shard)
    }
}

/// A Gabidulin-based UD-(r,δ)-LRC.
///
/// Shards are numbered: `k` data shards, then the global parities, then the local parities group
/// by group. Data and global parities together are the *precoded* shards. They do not depend on
/// the grouping, so two codes with the same `k` and sum of `r` differ in local parities only.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Code {
    k: usize,
    precoded: usize,
    planes: usize,
    groups: Vec<Group>,
}

impl Code {
    /// A code for `k` data shards, with one local group per `(r, delta)`.
    ///
    /// The groups take the precoded shards in order. There are as many global parities as the sum
    /// of all `r` exceeds `k`.
    ///
    /// # Errors
    ///
    /// Unless `1 <= k <= sum of r <= 255`, and for each group `r >= 1`, `delta >= 2` and
    /// `r + delta - 1 <= 256`.
    pub fn new(k: usize, groups: &[(usize, usize)]) -> Result<Self, Error> {
        degree(groups.iter().fold(0, |sum, &(r, _)| r.saturating_add(sum)))?;
        let mut shards = 0..;
        let mut take = |r| shards.by_ref().take(r).collect();
        Self::with_members(k, groups.iter().map(|&(r, delta)| (take(r), delta)))
    }

    /// A code whose groups are given as `(precoded shards, delta)`, in any arrangement.
    ///
    /// # Errors
    ///
    /// As [`Code::new`], and unless the groups hold each precoded shard exactly once.
    pub fn with_members(
        k: usize,
        groups: impl IntoIterator<Item = (Vec<usize>, usize)>,
    ) -> Result<Self, Error> {
        let given: Vec<_> = groups.into_iter().collect();
        let mut all: Vec<usize> = given.iter().flat_map(|(members, _)| members).copied().collect();
        all.sort_unstable();
        let precoded = all.len();
        let planes = degree(precoded)?;
        require!(k >= 1, "k must be at least 1");
        require!(k <= precoded, "k = {k} exceeds the sum of r over all groups, {precoded}");
        require!(
            all.into_iter().eq(0..precoded),
            "the groups must hold each of the precoded shards 0 to {} exactly once",
            precoded - 1
        );
        let mut groups: Vec<Group> = Vec::new();
        for (members, delta) in given {
            let r = members.len();
            require!(r >= 1, "r must be at least 1");
            require!(delta >= 2, "delta must be at least 2, not {delta}");
            require!(
                delta <= 257 - r,
                "a group with r = {r} and delta = {delta} is too long: \
                 a local code over GF(256) needs r + delta - 1 <= 256"
            );
            let first = groups.last().map_or(precoded, |group| group.parities.end);
            groups.push(Group { members, parities: first..first + delta - 1 });
        }
        Ok(Self { k, precoded, planes, groups })
    }

    /// The same code over a larger extension field than it needs.
    #[cfg(test)]
    pub(super) fn with_planes(self, planes: usize) -> Self {
        Self { planes, ..self }
    }

    /// The number of data shards.
    pub fn k(&self) -> usize {
        self.k
    }

    /// The number of shards of all kinds.
    pub fn n(&self) -> usize {
        self.groups.last().map_or(0, |group| group.parities.end)
    }

    /// The number of data shards and global parities: the length of the Gabidulin code.
    pub fn precoded(&self) -> usize {
        self.precoded
    }

    /// The degree `t` of the extension field. A shard is made of rows of this many planes.
    pub fn planes(&self) -> usize {
        self.planes
    }

    /// What [`Code::planes`] is for any code with this many precoded shards.
    pub(crate) fn planes_for(precoded: usize) -> Option<usize> {
        extension::degree_for(precoded)
    }

    /// The local groups, in the order given.
    pub fn groups(&self) -> &[Group] {
        &self.groups
    }

    /// Whether the `available` shards determine all others: the paper's rank condition,
    /// `sum over groups of min(survivors, r) >= k`.
    pub fn is_decodable(&self, available: &[usize]) -> bool {
        self.rank(|shard| available.contains(&shard)) >= self.k
    }

    pub(super) fn rank(&self, is_available: impl Fn(usize) -> bool) -> usize {
        let survivors = |group: &Group| group.shards().filter(|&s| is_available(s)).count();
        self.groups.iter().map(|group| survivors(group).min(group.r())).sum()
    }

    /// The plan that computes all parities, in shard order, from the data shards.
    pub fn encoder(&self) -> Plan {
        planner::encoder(self)
    }

    /// A plan that computes the `wanted` shards from some of the `available` ones.
    ///
    /// It stays within local groups where that reads at most `k` shards, and otherwise reads
    /// exactly `k`. A group with `r` survivors is repaired even if the stripe is not decodable.
    ///
    /// # Errors
    ///
    /// If too few shards are available, or a wanted one is unknown, repeated or available.
    pub fn plan(&self, available: &[usize], wanted: &[usize]) -> Result<Plan, Error> {
        planner::cheapest(self, available, wanted)
    }

    /// A plan that stays within local groups, and so works on any byte range, if there is one.
    pub(crate) fn local_plan(&self, available: &[usize], wanted: &[usize]) -> Option<Plan> {
        planner::local(self, available, wanted)
    }
}

fn degree(precoded: usize) -> Result<usize, Error> {
    extension::degree_for(precoded).ok_or_else(|| {
        Error::Parameters(format!(
            "the sum of r over all groups is {precoded}, and the Gabidulin precode \
             holds at most 255 symbols"
        ))
    })
}
