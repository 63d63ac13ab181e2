//! Chooses the stripe that the page draws.

use itertools::Itertools;

use crate::control::inspect::StripeReport;
use crate::ids::StripeId;
use crate::layout::Stripe;
use crate::pool::Pool;

/// A report must not visit every stripe, so each searches a little further.
const STRIPES_PER_LOOK: usize = 64;

#[derive(Default)]
pub struct Example {
    shown: Option<StripeId>,
    /// Where the search goes on.
    next: Option<StripeId>,
}

/// Unequal groups are what there is to see.
fn interest(stripe: &Stripe) -> (usize, usize) {
    (stripe.groups.iter().map(|it| it.class).unique().count(), stripe.groups.len())
}

impl Example {
    /// The one that was shown stays, unless there is a better one.
    pub fn report(&mut self, pool: &Pool) -> Option<StripeReport> {
        let further =
            pool.stripes_from(self.next.unwrap_or(StripeId::FIRST)).take(STRIPES_PER_LOOK);
        let mut candidates = Vec::from_iter(further.map(|(stripe, _)| stripe));
        self.next = candidates.get(STRIPES_PER_LOOK - 1).and_then(|it| it.id.following());
        candidates.extend(self.shown.and_then(|id| pool.live_stripe(id)).map(|(stripe, _)| stripe));
        let live = candidates.iter().filter(|it| pool.live_stripe(it.id).is_some());
        let best = live.max_by_key(|it| interest(it));
        self.shown = best.map(|it| it.id);
        best.map(|stripe| StripeReport::of(pool, stripe, Default::default()))
    }
}
