//! What share of all ways to lose some backends one stripe survives.

use super::{ClassName, Layout, Stripe};
use crate::ids::BackendId;

pub fn binomial(n: usize, chosen: usize) -> f64 {
    (0..chosen).fold(1.0, |ways, at| (ways * n.saturating_sub(at) as f64 / (at + 1) as f64).round())
}

/// Of the ways to lose `lost` of a pool's backends, the share that a stripe survives, given the
/// ways that it survives each number of losses among its own.
pub fn share(survived: &[f64], backends: usize, lost: usize) -> f64 {
    let outside = backends - (survived.len() - 1);
    let ways = (0..=lost).zip(survived).map(|(own, ways)| ways * binomial(outside, lost - own));
    (ways.sum::<f64>() / binomial(backends, lost)).min(1.0)
}

/// The ways to survive for a code of this width that survives any `tolerate` losses and no more.
pub fn of_mds(width: usize, tolerate: usize) -> Vec<f64> {
    (0..=width).map(|lost| if lost <= tolerate { binomial(width, lost) } else { 0.0 }).collect()
}

/// For each number of a stripe's backends, in how many ways it can lose them and be decoded.
pub fn of_stripe(stripe: &Stripe) -> Vec<f64> {
    let (shape, globals) = (stripe.shape, stripe.shape.globals);
    let parity_backends = &stripe.backends[shape.precoded()..];
    let mut survived = vec![0.0; shape.width() + 1];
    // Groups share parity backends only, so once it is fixed which of those are lost, they are independent.
    for lost_parity_backends in 0..1u32 << parity_backends.len() {
        let is_left = |backend: &&BackendId| {
            (0..parity_backends.len())
                .any(|at| parity_backends[at] == **backend && lost_parity_backends >> at & 1 == 0)
        };
        // By the backends lost, and then by the rank lost, which `globals` can make up for.
        let mut ways = vec![vec![0.0; globals + 1]; shape.width() + 1];
        ways[lost_parity_backends.count_ones() as usize][0] = 1.0;
        for group in &stripe.groups {
            let (r, parities_left) =
                (group.members.len(), group.parities.iter().filter(is_left).count());
            let before = ways.clone();
            for own in 1..=r {
                let own_rank = own.saturating_sub(parities_left);
                for (row, row_before) in ways[own..].iter_mut().zip(&before) {
                    for (cell, cell_before) in row.iter_mut().skip(own_rank).zip(row_before) {
                        *cell += cell_before * binomial(r, own);
                    }
                }
            }
        }
        survived.iter_mut().zip(ways).for_each(|(total, row)| *total += row.iter().sum::<f64>());
    }
    survived
}

impl Layout {
    /// A stripe with data shards of these classes, on backends 0, 1, 2 and so on.
    pub fn specimen(&self, classes: Vec<ClassName>) -> Stripe {
        let backends = (0..).map(BackendId).take(self.shape.width()).collect();
        let geometry = super::Geometry::fit(self.shape, 1);
        Stripe::new(
            (crate::ids::StripeId(0), 0),
            self.shape,
            geometry,
            backends,
            &self.classes,
            classes,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::super::{LayoutSettings, MAX_BACKENDS};
    use super::*;

    fn survives(stripe: &Stripe, code: &crate::code::Code, lost: u32) -> bool {
        let left =
            stripe.shards().enumerate().filter(|(_, shard)| lost >> shard.backend.0 & 1 == 0);
        code.is_decodable(&left.map(|(number, _)| number).collect::<Vec<_>>())
    }

    /// Every mix of how many shards are hot, warm and cold, each in a random order.
    fn mixes(layout: &Layout, random: &mut fastrand::Rng) -> Vec<Stripe> {
        let k = layout.shape.k;
        let counts =
            (0..=k).flat_map(|hot| (0..=k - hot).map(move |warm| [hot, warm, k - hot - warm]));
        let stripes = counts.map(|counts| {
            let each = layout.classes.all().iter().zip(counts);
            let mut classes: Vec<_> =
                each.flat_map(|(class, count)| vec![class.name; count]).collect();
            random.shuffle(&mut classes);
            layout.specimen(classes)
        });
        stripes.collect()
    }

    #[test]
    fn every_default_layout_keeps_its_tolerance_under_every_mix() {
        let mut random = fastrand::Rng::with_seed(9);
        for backends in 2..=MAX_BACKENDS {
            let layout = Layout::new(backends, &LayoutSettings::default()).unwrap();
            let all_losses = 0..1u32 << layout.shape.width();
            let losses: Vec<_> =
                all_losses.filter(|it| it.count_ones() as usize == layout.tolerate).collect();
            for stripe in mixes(&layout, &mut random) {
                let code = stripe.code().unwrap();
                assert!(
                    stripe.has_valid_grouping()
                        && stripe.has_valid_sizes()
                        && losses.iter().all(|&lost| survives(&stripe, &code, lost))
                );
                for (number, class) in stripe.classes.iter().enumerate() {
                    assert!(
                        stripe.group_of(number).unwrap().members.len()
                            <= layout.classes.get(class).r
                    );
                }
            }
        }
    }

    #[test]
    fn counting_by_groups_agrees_with_trying_every_loss() {
        let layout = Layout::new(12, &LayoutSettings::default()).unwrap();
        for stripe in mixes(&layout, &mut fastrand::Rng::with_seed(10)) {
            let (code, mut expected) = (stripe.code().unwrap(), vec![0.0; 13]);
            for lost in (0..1u32 << 12).filter(|&lost| survives(&stripe, &code, lost)) {
                expected[lost.count_ones() as usize] += 1.0;
            }
            assert_eq!(of_stripe(&stripe), expected);
        }
    }
}
