//! What a change of membership means for the pool: its layout, its room, and its checkpoints.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Pool;
use crate::backend::Claim;
use crate::error::{Result, ensure_config};
use crate::ids::{BackendId, StripeId};
use crate::layout::{COLD, Layout, Shape, Stripe};
use crate::members::{Member, Site};

impl Pool {
    /// Chooses the layout of new stripes for the members that are staying.
    pub fn adopt_layout(&self) -> Result<()> {
        let staying = self.members.those(|member| !member.state().trust().is_leaving()).len();
        // A spare in use only stands in, so stripes get no wider for it.
        let (regular, _) = self.regular_count_and_usual_width();
        let layout = Layout::new(staying.min(regular), &self.config.layout_settings)?;
        // A member that is leaving still counts as gone, so the quorum must not tighten before it has left.
        let with_leavers = Layout::new(self.members.all().len(), &self.config.layout_settings);
        self.members.set_tolerate(with_leavers.map_or(0, |it| it.tolerate).max(layout.tolerate));
        self.store.set_layout(layout);
        Ok(())
    }

    /// `spare = true` may have been left in the entry of one that has stayed for good. So spares count
    /// too, as far as the width of most stripes calls for them. Their tolerance may date from a larger
    /// pool, so it calls for no spare that has joined during this mount.
    fn regular_count_and_usual_width(&self) -> (usize, usize) {
        let regular = self.members.regular_count();
        let most = self.members.those(|it| !it.is_spare() || it.id < self.first_new_id).len();
        let state = self.state.lock();
        let commonest = state.tree.stripes.census().shapes.iter().max_by_key(|(_, count)| *count);
        let (width, tolerance) = commonest.map_or((0, 0), |(it, _)| (it.width(), it.tolerance()));
        let is_enough = |&count: &usize| {
            Layout::new(count, &self.config.layout_settings)
                .is_ok_and(|it| it.tolerate >= tolerance)
        };
        let least = regular.max(width);
        ((least..=most).find(is_enough).unwrap_or(least), width)
    }

    /// What a member that is given up unasked must leave: the shape of new stripes, and enough
    /// backends for those and for most of the old ones.
    pub fn shape_and_width_to_keep(&self) -> (Shape, usize) {
        let (regular, usual_width) = self.regular_count_and_usual_width();
        let layout = Layout::new(regular, &self.config.layout_settings);
        let shape = layout.map_or(self.config.layout.shape, |it| it.shape);
        (shape, shape.width().max(usual_width))
    }

    /// Whether it is wider than its stripes.
    pub fn can_spare_one(&self) -> bool {
        let (shape, width) = self.shape_and_width_to_keep();
        let count = self.members.those(|it| !it.state().trust().is_newcomer()).len();
        count > width
            && Layout::new(count - 1, &self.config.layout_settings).is_ok_and(|it| {
                it.shape.width() >= shape.width() && it.tolerate >= shape.tolerance()
            })
    }

    /// It is still a newcomer afterwards if it could not be written.
    pub fn enlist(&self, site: Arc<Site>, claim: Claim) -> Result<Arc<Member>> {
        let _membership = self.membership.lock();
        let member = self.members.enlist(site, claim)?;
        if self.is_out_of_room() {
            // Only the checkpoint that records it may then hold the bytes that it makes room for.
            self.journal.lock().skip_commit();
        }
        self.checkpoint()?;
        self.store.refresh_capacity();
        Ok(member)
    }

    /// Refuses to let a member go if the others could not commit without it.
    pub fn check_quorum_without(&self, member: &Member) -> Result<()> {
        let layout = Layout::new(self.members.all().len() - 1, &self.config.layout_settings)?;
        ensure_config!(
            self.members.can_commit_without(member.id, layout.tolerate),
            "cannot remove {}: too few of the other backends are online, and the pool would become \
             read-only; bring back, replace or remove the others first",
            member.location()
        );
        Ok(())
    }

    /// Drops a member that no stripe uses, and empties it once the others have recorded that.
    pub fn dismiss(&self, member: &Arc<Member>) -> Result<()> {
        let _membership = self.membership.lock();
        self.check_quorum_without(member)?;
        self.members.dismiss(member);
        self.checkpoint()?;
        self.members.erase(member);
        self.store.refresh_capacity();
        Ok(())
    }

    /// Makes up for a checkpoint that failed after a member was dismissed.
    pub fn save_roster(&self) -> Result<()> {
        let _membership = self.membership.lock();
        let roster = self.members.roster();
        let is_saved =
            self.members.is_quorum(|_, it| it.head().is_some_and(|head| head.roster == roster));
        if is_saved { Ok(()) } else { self.checkpoint() }
    }

    /// The bytes of the shards that belong on each backend.
    pub fn shard_bytes(&self) -> BTreeMap<BackendId, u64> {
        let state = self.state.lock();
        state.tree.stripes.census().shard_bytes.iter().map(|(&id, bytes)| (id, bytes)).collect()
    }

    /// The bytes of the shards whose backends are gone or leaving.
    pub fn homeless_bytes(&self) -> u64 {
        let (held, homes) = (self.shard_bytes(), self.members.homes());
        held.iter().filter(|(id, _)| !homes.contains(id)).map(|(_, bytes)| bytes).sum()
    }

    /// Whether one backend can take the shards of another. Stripes that are on both need other room.
    pub fn can_stand_in(&self, new: BackendId, old: BackendId) -> bool {
        let room = self.store.room_bytes().into_iter().find(|(id, _)| *id == new);
        let held = self.shard_bytes();
        let is_on_both = |it: &Stripe| it.backends.contains(&new) && it.backends.contains(&old);
        let shared_bytes = || -> u64 {
            let shared = self.stripes_from(StripeId::FIRST).filter(|(it, _)| is_on_both(it));
            shared.map(|(_, live_bytes)| live_bytes).sum()
        };
        let is_fresh = held.get(&new).is_none_or(|bytes| *bytes == 0);
        room.map(|(_, bytes)| bytes) >= held.get(&old).copied()
            && (is_fresh || shared_bytes() <= self.store.capacity().repair_bytes)
    }

    /// The room that the data needs in this layout, and what there is without one backend. Both
    /// are in bytes of cold data.
    pub fn fit_without(&self, leaving: BackendId, layout: &Layout) -> (u64, u64) {
        let space = |class: &str| layout.space(layout.shape, layout.classes.get(class).name);
        let spaces: Vec<f64> =
            layout.classes.all().iter().map(|class| space(&class.name) / space(COLD)).collect();
        let weighted = self.stripes_from(StripeId::FIRST).map(|(stripe, live_bytes)| {
            let total: f64 = stripe.classes.iter().map(|it| spaces[layout.classes.rank(it)]).sum();
            live_bytes as f64 * total / stripe.classes.len() as f64
        });
        let stored_bytes = weighted.sum::<f64>() as u64;
        let buffered_bytes = self.state.lock().tree.buffer.footprint_bytes() as u64;
        // Giving up a backend that is gone is healing, and takes no room away.
        let is_healing = !self.members.is_attached(leaving);
        let promised_bytes = if is_healing { 0 } else { self.store.capacity().preallocated_bytes };
        let needed = promised_bytes.saturating_add(stored_bytes + buffered_bytes);
        (needed, self.store.storable_without(leaving, layout, &self.shard_bytes()))
    }
}
