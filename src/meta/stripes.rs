//! The stripes of a pool, with how much of each is in use.

use std::ops::Range;
use std::sync::Arc;

use super::coverage::{Coverage, Users};
use super::description::{Description, Forms};
use super::table::{Row, Table};
use super::{Census, Extent, Place, estimate};
use crate::id_set::IdSet;
use crate::ids::StripeId;
use crate::layout::{COLD, Footprint, Geometry, Shape, Stripe, Transform};
use crate::totals::Totals;

#[derive(Clone)]
pub struct Entry {
    pub(super) description: Description,
    /// Of its contents, that anything points at, however often.
    live_content_bytes: u32,
    live_bytes: u32,
    entangled_bytes: u32,
    pub(super) coverage: Coverage,
}

impl Row for Entry {
    type Key = StripeId;

    fn key(&self) -> StripeId {
        self.id()
    }
}

impl Entry {
    pub fn id(&self) -> StripeId {
        self.description.id
    }

    pub fn shape(&self) -> Shape {
        self.description.form.shape
    }

    pub fn geometry(&self) -> Geometry {
        self.description.geometry()
    }

    pub fn transform(&self) -> &Transform {
        &self.description.transform
    }

    pub fn is_used(&self) -> bool {
        self.live_content_bytes > 0
    }

    pub fn content_bytes(&self) -> u64 {
        self.transform().content_bytes(self.geometry().data_bytes) as u64
    }

    pub fn live_content_bytes(&self) -> u64 {
        self.live_content_bytes.into()
    }

    /// Their share of the stored bytes.
    pub fn live_bytes(&self) -> u64 {
        self.live_bytes.into()
    }

    /// With the dead bytes that a copy may not be rid of.
    pub fn most_live_bytes(&self) -> u64 {
        self.live_bytes() + u64::from(self.entangled_bytes)
    }

    /// It is made anew for each call.
    pub fn stripe(&self) -> Arc<Stripe> {
        Arc::new(self.description.unpack())
    }
}

/// Liveness is derived from extents as records are applied, and is never stored. Bytes count as they
/// are stored, after any compression.
#[derive(Default)]
pub struct Stripes {
    pub(super) entries: Table<Entry>,
    forms: Forms,
    empty: IdSet<StripeId>,
    census: Census,
    live_content_bytes: u64,
    live_bytes: u64,
    entangled_bytes: u64,
    snapshot_bytes: u64,
    /// Live bytes, and dead ones in stripes that also have live ones.
    occupied_bytes: u64,
    pub(super) has_had_clones: bool,
    pub(super) has_had_compression: bool,
    /// The room that the descriptions take in a checkpoint.
    pub(super) record_bytes: u64,
    /// Stripes whose classes may be out of date. Regrouping looks at no others.
    pub unreviewed: IdSet<StripeId>,
    /// Stripes that are new, gone, or have lost bytes. Compaction looks at no others.
    pub resized: IdSet<StripeId>,
    /// Stripes whose description or users have changed since damage was last added up.
    pub unassessed: IdSet<StripeId>,
    /// If there is a cache: stripes that have other users, or whose users have other tags or more heat.
    pub unweighed: Option<IdSet<StripeId>>,
}

impl Stripes {
    pub fn get(&self, id: StripeId) -> Option<&Entry> {
        self.entries.get(id)
    }

    /// The stripes with this id or a later one.
    pub fn from(&self, id: StripeId) -> impl Iterator<Item = &Entry> {
        self.entries.from(id)
    }

    pub fn last_id(&self) -> StripeId {
        self.entries.iter().next_back().map_or(StripeId::FIRST, Entry::id)
    }

    #[cfg(test)]
    pub fn descriptions(&self) -> Vec<Arc<Stripe>> {
        self.entries.iter().map(Entry::stripe).collect()
    }

    pub fn census(&self) -> &Census {
        &self.census
    }

    pub fn take_footprint_changes(&mut self) -> Totals<Footprint> {
        std::mem::take(&mut self.census.footprint_changes)
    }

    pub fn empty(&self) -> &IdSet<StripeId> {
        &self.empty
    }

    pub fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    /// How many more the live bytes would be without compression.
    pub fn saved_bytes(&self) -> u64 {
        self.live_content_bytes.saturating_sub(self.live_bytes)
    }

    /// Those of the live bytes that deleting all snapshots would free.
    pub fn snapshot_bytes(&self) -> u64 {
        self.snapshot_bytes
    }

    /// The bytes that only compaction can free.
    pub fn dead_bytes(&self) -> u64 {
        self.occupied_bytes.saturating_sub(self.live_bytes)
    }

    /// Those of them that it is sure to free, as they share no compressed piece with live ones.
    pub fn separable_dead_bytes(&self) -> u64 {
        self.dead_bytes().saturating_sub(self.entangled_bytes)
    }

    /// Fails if the description is unsound, or would change the data of a stripe.
    pub(super) fn insert(&mut self, stripe: &Stripe) -> Option<()> {
        let (id, description) = (stripe.id, self.forms.pack(stripe)?);
        if let Some(entry) = self.entries.get_mut(id) {
            let old = Some(entry.description.unpack()).filter(|it| {
                (it.geometry, &it.transform) == (stripe.geometry, &stripe.transform)
            })?;
            entry.description = description;
            self.record_bytes -= estimate::stripe(&old);
            if entry.is_used() {
                self.census.count(&old, -1);
                self.census.count(stripe, 1);
                self.unassessed.insert(id);
            }
        } else {
            self.entries.insert(Entry {
                description,
                live_content_bytes: 0,
                live_bytes: 0,
                entangled_bytes: 0,
                coverage: Coverage::default(),
            });
            self.empty.insert(id);
        }
        self.record_bytes += estimate::stripe(stripe);
        self.has_had_compression |= stripe.transform.is_compressed();
        self.unreviewed.insert(id);
        self.resized.insert(id);
        Some(())
    }

    /// Fails unless the stripe is empty.
    pub(super) fn remove(&mut self, id: StripeId) -> Option<()> {
        let old = self.entries.remove(id, |entry| !entry.is_used())?;
        self.record_bytes -= estimate::stripe(&old.description.unpack());
        self.empty.remove(id);
        self.unreviewed.remove(id);
        self.resized.insert(id);
        Some(())
    }

    pub(super) fn holds(&self, id: StripeId, offset: u32, length: u64) -> bool {
        let size = self.get(id).map_or(0, Entry::content_bytes);
        length.saturating_add(offset.into()) <= size
    }

    /// Has the bytes of an extent lose the users `from`, and gain `to`.
    pub(super) fn recount(&mut self, extent: Extent, from: Users, to: Users) {
        let Some((id, range)) = stored(extent) else { return };
        let Some(entry) = self.entries.get_mut(id) else { return };
        let was_used = entry.is_used();
        let Entry { coverage, description: Description { transform, .. }, .. } = entry;
        let was_entangled = coverage.entangled_near(&range, transform);
        let gain = coverage.recount(range.clone(), from, to, transform);
        let entangled = coverage.entangled_near(&range, transform) - was_entangled;
        entry.entangled_bytes = entry.entangled_bytes.wrapping_add(entangled as u32);
        self.entangled_bytes = self.entangled_bytes.wrapping_add_signed(entangled);
        entry.live_content_bytes = entry.live_content_bytes.wrapping_add(gain.used_bytes as u32);
        entry.live_bytes = entry.live_bytes.wrapping_add(gain.stored_bytes as u32);
        self.live_content_bytes = self.live_content_bytes.wrapping_add_signed(gain.used_bytes);
        self.live_bytes = self.live_bytes.wrapping_add_signed(gain.stored_bytes);
        self.snapshot_bytes = self.snapshot_bytes.wrapping_add_signed(gain.snapshot_bytes);
        self.unassessed.insert(id);
        self.unweighed.iter_mut().for_each(|it| it.insert(id));
        if gain.used_bytes < 0 {
            self.resized.insert(id);
        }
        let may_cool = from.live > 0 && entry.description.form.classes.iter().any(|it| it != COLD);
        let is_cloned = from == Users::NONE && gain.used_bytes < extent.length as i64;
        self.has_had_clones |= is_cloned;
        if may_cool || is_cloned {
            self.unreviewed.insert(id);
        }
        if was_used != entry.is_used() {
            let sign = if was_used { -1 } else { 1 };
            self.census.count(&entry.description.unpack(), sign);
            let data_bytes = entry.geometry().data_bytes as i64;
            self.occupied_bytes = self.occupied_bytes.wrapping_add_signed(sign * data_bytes);
            self.empty.remove(id);
            self.empty.extend(was_used.then_some(id));
        }
    }
}

/// The stripe of an extent, and its bytes there.
pub(super) fn stored(extent: Extent) -> Option<(StripeId, Range<u32>)> {
    let Place::Stripe(id, start) = extent.place else { return None };
    Some((id, start..start + extent.length as u32))
}
