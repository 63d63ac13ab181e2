//! Failure domains: backends that can be lost together, such as those of one host or site.

use std::collections::BTreeMap;

/// How many of some backends each domain has, most first. One without a domain is its own.
pub fn counts(domains: impl Iterator<Item = Option<String>>) -> Vec<usize> {
    let (mut named, mut counts) = (BTreeMap::<String, usize>::new(), Vec::new());
    for domain in domains {
        match domain {
            Some(name) => *named.entry(name).or_default() += 1,
            None => counts.push(1),
        }
    }
    counts.extend(named.into_values());
    counts.sort_unstable_by(|one, other| other.cmp(one));
    counts
}

/// How many whole domains with these `counts` are sure to be no more than `tolerance` backends.
pub fn tolerated(counts: &[usize], tolerance: usize) -> usize {
    (1..=counts.len()).take_while(|&lost| counts[..lost].iter().sum::<usize>() <= tolerance).count()
}

/// Whether a stripe is spread no worse with the counts `new` than with `old`.
pub fn is_no_worse(new: &[usize], old: &[usize], tolerance: usize) -> bool {
    new.first() <= old.first() && tolerated(new, tolerance) >= tolerated(old, tolerance)
}

/// Chooses `width` candidates as evenly over their domains as can be, and otherwise the earliest.
/// They stay in order.
pub fn spread<T: Copy>(candidates: Vec<(T, Option<String>)>, width: usize) -> Vec<T> {
    let earlier_peers = |index: usize| {
        let domain = &candidates[index].1;
        candidates[..index].iter().filter(|(_, other)| domain.is_some() && other == domain).count()
    };
    let mut chosen: Vec<usize> = (0..candidates.len()).collect();
    chosen.sort_by_cached_key(|&index| earlier_peers(index));
    chosen.truncate(width);
    chosen.sort_unstable();
    chosen.into_iter().map(|index| candidates[index].0).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_crowded_domain_can_be_worse_than_one() {
        assert!(!is_no_worse(&[2, 2, 1, 1], &[2, 1, 1, 1, 1], 3));
        assert!(is_no_worse(&[2, 2, 1, 1], &[2, 1, 1, 1, 1], 2));
        assert!(!is_no_worse(&[4, 2], &[3, 3], 2));
    }

    #[test]
    fn no_choice_of_backends_tolerates_more_domains() {
        let mut random = fastrand::Rng::with_seed(11);
        for _ in 0..200 {
            let domains: Vec<_> = (0..9)
                .map(|_| Some(random.u8(0..5)).filter(|&d| d > 0).map(|d| d.to_string()))
                .collect();
            let (width, tolerance) = (random.usize(3..9), random.usize(1..5));
            let score = |chosen: Vec<usize>| {
                tolerated(&counts(chosen.iter().map(|&at| domains[at].clone())), tolerance)
            };
            let subsets = (0..1u32 << 9).filter(|set| set.count_ones() as usize == width);
            let best =
                subsets.map(|set| score((0..9).filter(|at| set >> at & 1 == 1).collect())).max();
            assert_eq!(Some(score(spread((0..).zip(domains.clone()).collect(), width))), best);
        }
    }
}
