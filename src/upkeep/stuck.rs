//! Stripes that cannot be healed until room is made or files are deleted. There may be millions, so
//! they are not read again, and are looked at only when something has changed.

use std::collections::BTreeSet;

use super::heal;
use super::retry::SetAside;
use crate::error::Error;
use crate::ids::StripeId;
use crate::members::Member;
use crate::pool::Pool;
use crate::worklist::take_some;

const LOOKS_PER_STEP: usize = 256;

#[derive(Default)]
pub struct Stuck {
    waiting: SetAside,
    under_review: BTreeSet<StripeId>,
    /// The free and the live bytes at the last review.
    reviewed_at: (u64, u64),
}

impl Stuck {
    pub fn insert(&mut self, id: StripeId, error: &Error) {
        if self.is_empty() {
            tracing::warn!(stripe = id.0, %error, "cannot heal all stripes; `udlrcfs status` says why");
        }
        self.waiting.insert(id);
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.len() == 0 && self.under_review.is_empty()
    }

    pub fn contains(&self, id: StripeId) -> bool {
        self.waiting.contains(id) || self.under_review.contains(&id)
    }

    pub fn take_all(&mut self) -> BTreeSet<StripeId> {
        self.waiting.make_due();
        self.under_review.append(&mut self.waiting.take_due());
        std::mem::take(&mut self.under_review)
    }

    /// Asks for those to be healed that now can be. False if no review is due.
    pub fn review_some(&mut self, pool: &Pool) -> bool {
        if self.under_review.is_empty() && self.waiting.len() > 0 {
            let attached = pool.members.those(Member::is_attached);
            let free_bytes = attached.iter().map(|it| it.state().space.free_bytes);
            let now =
                (free_bytes.fold(0, u64::wrapping_add), pool.state().tree.stripes.live_bytes());
            if now != self.reviewed_at {
                self.under_review = self.waiting.take_due();
            }
            if !self.under_review.is_empty() {
                self.reviewed_at = now;
            }
        }
        let some = take_some(&mut self.under_review, LOOKS_PER_STEP);
        for (stripe, _pin) in some.iter().filter_map(|&id| pool.live_stripe(id)) {
            match heal::cure_for(pool, &stripe).is_stuck() {
                true => self.waiting.insert(stripe.id),
                false => pool.store.request_healing([stripe.id].into()),
            }
        }
        !some.is_empty()
    }
}
