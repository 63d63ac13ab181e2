//! Whether healing can go on. It asks the questions that healing itself does, and so needs no memory
//! of failures, which would outlast their cause.

use std::collections::BTreeSet;

use super::Upkeep;
use super::heal::{self, Cure};
use crate::ids::{BackendId, StripeId};
use crate::members::Member;

/// A report must not visit every stripe. Those further on come into view as these are healed.
const SAMPLED_STRIPES: usize = 64;

#[derive(Debug, PartialEq, Eq)]
pub enum Outlook {
    CanGoOn,
    /// This backend cannot be caught up until it has more room.
    NoRoomForTree(BackendId),
    /// Shards cannot be healed until these backends have more room.
    NoRoom(Vec<BackendId>),
}

impl Upkeep {
    /// For a pool with no backend offline, and no file lost.
    pub fn outlook(&self) -> Outlook {
        let pool = &*self.pool;
        let needs_tree = |it: &Member| {
            it.is_behind()
                && !(pool.access().is_read_only() && it.state().trust().holds_every_commit())
        };
        let is_stuck = |it: &Member| needs_tree(it) && !pool.store.has_room_for_tree(it);
        if let Some(member) = pool.members.those(is_stuck).first() {
            return Outlook::NoRoomForTree(member.id);
        }
        let mut full = BTreeSet::new();
        let flawed = pool.store.flawed_from(StripeId::FIRST).take(SAMPLED_STRIPES);
        for (stripe, _pin) in flawed.filter_map(|id| pool.live_stripe(id)) {
            match heal::cure_for(pool, &stripe) {
                Cure::InPlace | Cure::MoveOff(_) | Cure::EncodeAgain => return Outlook::CanGoOn,
                Cure::NeedsRoom(backends) => full.extend(backends),
                Cure::None => {}
            }
        }
        if full.is_empty() { Outlook::CanGoOn } else { Outlook::NoRoom(Vec::from_iter(full)) }
    }
}
