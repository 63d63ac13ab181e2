//! How many extents point at each byte of a stripe. With clones, one may have many.

use std::ops::Range;

use smallvec::SmallVec;

use crate::layout::Transform;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Users {
    pub live: u32,
    /// Those that only snapshots have.
    pub ended: u32,
}

impl Users {
    pub const NONE: Self = Self { live: 0, ended: 0 };
    pub const LIVE: Self = Self { live: 1, ended: 0 };
    pub const ENDED: Self = Self { live: 0, ended: 1 };
}

/// How the bytes of a stripe have changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Gain {
    /// That anything points at.
    pub used_bytes: i64,
    /// What those take as they are stored.
    pub stored_bytes: i64,
    /// Of the stored bytes, those that only snapshots point at.
    pub snapshot_bytes: i64,
}

/// Runs of bytes that have the same users, by their ends. The bytes after the last have none.
#[derive(Clone, Default)]
pub struct Coverage(SmallVec<[(u32, Users); 1]>);

impl Coverage {
    /// Has a range lose the users `from`, which it must have, and gain `to`.
    pub fn recount(
        &mut self,
        range: Range<u32>,
        from: Users,
        to: Users,
        transform: &Transform,
    ) -> Gain {
        let runs = &self.0;
        // With a neighbour on each side, which they may join.
        let first = runs.partition_point(|(end, _)| *end < range.start);
        let last = (runs.partition_point(|(end, _)| *end <= range.end) + 1).min(runs.len());
        let mut start = first.checked_sub(1).map_or(0, |before| runs[before].0);
        let rest = (last == runs.len()).then_some((u32::MAX, Users::NONE));
        let (mut new, mut gain) = (SmallVec::<[(u32, Users); 6]>::new(), Gain::default());
        for (end, old) in runs[first..last].iter().copied().chain(rest) {
            for cut in [range.start, range.end, end].map(|cut| cut.min(end)) {
                if cut <= start {
                    continue;
                }
                let mut users = old;
                if range.contains(&start) {
                    users.live = old.live.wrapping_add(to.live).wrapping_sub(from.live);
                    users.ended = old.ended.wrapping_add(to.ended).wrapping_sub(from.ended);
                    let bytes = i64::from(cut - start);
                    let stored_bytes = transform.stored_share(start as usize..cut as usize) as i64;
                    gain.count(old, -bytes, -stored_bytes);
                    gain.count(users, bytes, stored_bytes);
                }
                match new.last_mut().filter(|(_, own)| *own == users) {
                    Some((end, _)) => *end = cut,
                    None => new.push((cut, users)),
                }
                start = cut;
            }
        }
        new.truncate(new.len() - usize::from(rest.is_some()));
        self.0.drain(first..last);
        self.0.insert_from_slice(first, &new);
        if self.0.len() <= self.0.capacity() / 4 {
            self.0.shrink_to_fit();
        }
        gain
    }

    /// The [`Transform::entangled_share`] of the unused runs that a recount of `range` can change.
    pub fn entangled_near(&self, range: &Range<u32>, transform: &Transform) -> i64 {
        if !transform.is_compressed() {
            return 0;
        }
        let first = self.0.partition_point(|(end, _)| *end < range.start);
        let mut start = first.checked_sub(1).map_or(0, |before| self.0[before].0);
        let runs = self.0[first..].iter().copied().chain([(u32::MAX, Users::NONE)]);
        let runs = runs
            .map(|(end, users)| (std::mem::replace(&mut start, end) as usize..end as usize, users));
        let near = runs.take_while(|(run, _)| run.start <= range.end as usize);
        near.filter(|(_, users)| *users == Users::NONE)
            .map(|(run, _)| transform.entangled_share(run) as i64)
            .sum()
    }
}

impl Gain {
    fn count(&mut self, users: Users, bytes: i64, stored_bytes: i64) {
        self.used_bytes += if users == Users::NONE { 0 } else { bytes };
        self.stored_bytes += if users == Users::NONE { 0 } else { stored_bytes };
        self.snapshot_bytes += if users.live == 0 && users.ended > 0 { stored_bytes } else { 0 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coverage_agrees_with_a_count_for_each_byte() {
        let mut random = fastrand::Rng::with_seed(5);
        let (mut coverage, mut total) = (Coverage::default(), Gain::default());
        let mut extents: Vec<(Range<u32>, Users)> = Vec::new();
        for _ in 0..5000 {
            let (range, from) = if random.usize(0..8) >= extents.len() {
                let start = random.u32(0..32);
                (start..random.u32(start + 1..=32), Users::NONE)
            } else {
                extents.swap_remove(random.usize(0..extents.len()))
            };
            let to = random.choice([Users::NONE, Users::LIVE, Users::ENDED]).unwrap();
            let gain = coverage.recount(range.clone(), from, to, &Transform::default());
            total.stored_bytes += gain.stored_bytes;
            total.used_bytes += gain.used_bytes;
            total.snapshot_bytes += gain.snapshot_bytes;
            extents.extend((to != Users::NONE).then_some((range, to)));

            let (mut model, mut expected) = ([Users::NONE; 32], Gain::default());
            for (at, users) in
                extents.iter().flat_map(|(all, it)| all.clone().map(move |at| (at, it)))
            {
                model[at as usize].live += users.live;
                model[at as usize].ended += users.ended;
            }
            model.iter().for_each(|users| expected.count(*users, 1, 1));
            let mut actual = [Users::NONE; 32];
            coverage.0.iter().rev().for_each(|&(end, users)| actual[..end as usize].fill(users));
            assert_eq!((actual, total), (model, expected));
            let unused_end = usize::from(model[31] == Users::NONE);
            assert_eq!(coverage.0.len(), model.chunk_by(Users::eq).count() - unused_end);
        }
    }
}
