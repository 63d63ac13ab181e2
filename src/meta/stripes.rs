//! The stripes of a pool, with how much of each is in use and by which files.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::{Census, Extent, Place, estimate};
use crate::ids::{Ino, StripeId};
use crate::layout::{COLD, Footprint, Stripe};
use crate::totals::Totals;

/// Extents of one file that are closer than this are looked for together.
const SPAN_GAP_BYTES: u64 = 64 << 10;

/// An extent that points into a stripe.
#[derive(Clone, Copy, Debug)]
pub struct Use {
    pub ino: Ino,
    pub extent: Extent,
    pub stripe_offset: usize,
}

impl Use {
    pub fn stripe_range(&self) -> Range<usize> {
        self.stripe_offset..self.stripe_offset + self.extent.length as usize
    }
}

pub struct Entry {
    pub stripe: Arc<Stripe>,
    pub live_bytes: u64,
    /// Where to look for the extents that point here. It may name more than there are.
    pub(super) users: Vec<(Ino, Range<u64>)>,
}

/// Liveness is derived from extents as records are applied, and is never stored.
#[derive(Default)]
pub struct Stripes {
    entries: BTreeMap<StripeId, Entry>,
    empty: BTreeSet<StripeId>,
    census: Census,
    live_bytes: u64,
    /// Live bytes, and dead ones in stripes that also have live ones.
    occupied_bytes: u64,
    /// The room that the descriptions take in a checkpoint.
    pub(super) record_bytes: u64,
    /// Stripes whose classes may be out of date. Regrouping looks at no others.
    pub unreviewed: BTreeSet<StripeId>,
    /// Stripes that are new, gone, or have lost bytes. Compaction looks at no others.
    pub resized: BTreeSet<StripeId>,
    /// Stripes whose description or users have changed since damage was last added up.
    pub unassessed: BTreeSet<StripeId>,
}

impl Stripes {
    pub fn get(&self, id: StripeId) -> Option<&Entry> {
        self.entries.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    /// The stripes with this id or a later one.
    pub fn from(&self, id: StripeId) -> impl Iterator<Item = &Entry> {
        self.entries.range(id..).map(|(_, entry)| entry)
    }

    pub fn last_id(&self) -> StripeId {
        self.entries.last_key_value().map_or(StripeId::FIRST, |(&id, _)| id)
    }

    pub fn descriptions(&self) -> Vec<Arc<Stripe>> {
        self.iter().map(|entry| Arc::clone(&entry.stripe)).collect()
    }

    pub fn census(&self) -> &Census {
        &self.census
    }

    pub fn take_footprint_changes(&mut self) -> Totals<Footprint> {
        std::mem::take(&mut self.census.footprint_changes)
    }

    pub fn empty(&self) -> &BTreeSet<StripeId> {
        &self.empty
    }

    pub fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    /// The bytes that only compaction can free.
    pub fn dead_bytes(&self) -> u64 {
        self.occupied_bytes.saturating_sub(self.live_bytes)
    }

    /// False if the description is unsound, or would change the data of a stripe.
    pub(super) fn insert(&mut self, stripe: &Arc<Stripe>) -> bool {
        let same_data = |old: &Entry| old.stripe.geometry == stripe.geometry;
        if !stripe.is_valid() || !self.get(stripe.id).is_none_or(same_data) {
            return false;
        }
        self.record_bytes -= self.get(stripe.id).map_or(0, |old| estimate::stripe(&old.stripe));
        self.record_bytes += estimate::stripe(stripe);
        let entry = self.entries.entry(stripe.id).or_insert_with(|| {
            self.empty.insert(stripe.id);
            Entry { stripe: Arc::clone(stripe), live_bytes: 0, users: Vec::new() }
        });
        if entry.live_bytes > 0 {
            self.census.count(&entry.stripe, -1);
            self.census.count(stripe, 1);
            self.unassessed.insert(stripe.id);
        }
        entry.stripe = Arc::clone(stripe);
        self.unreviewed.insert(stripe.id);
        self.resized.insert(stripe.id);
        true
    }

    /// False unless the stripe is empty.
    pub(super) fn remove(&mut self, id: StripeId) -> bool {
        self.unreviewed.remove(&id);
        self.resized.insert(id);
        let removed = self.empty.take(&id).and_then(|id| self.entries.remove(&id));
        removed.map(|old| self.record_bytes -= estimate::stripe(&old.stripe)).is_some()
    }

    pub(super) fn holds(&self, id: StripeId, offset: u32, length: u64) -> bool {
        let size = self.get(id).map_or(0, |entry| entry.stripe.geometry.data_bytes as u64);
        length.saturating_add(offset.into()) <= size
    }

    pub(super) fn acquire(&mut self, ino: Ino, extent: Extent) {
        let Place::Stripe(id, _) = extent.place else { return };
        let Some(entry) = self.entries.get_mut(&id) else { return };
        if entry.live_bytes == 0 {
            self.empty.remove(&id);
            self.census.count(&entry.stripe, 1);
            self.occupied_bytes += entry.stripe.geometry.data_bytes as u64;
        }
        self.unassessed.insert(id);
        entry.live_bytes += extent.length;
        self.live_bytes += extent.length;
        let range = extent.range();
        match entry.users.last_mut() {
            Some((last, span))
                if *last == ino && range.start.wrapping_sub(span.end) <= SPAN_GAP_BYTES =>
            {
                span.end = range.end;
            }
            _ => entry.users.push((ino, range)),
        }
    }

    pub(super) fn release(&mut self, extent: Extent) {
        let Place::Stripe(id, _) = extent.place else { return };
        let Some(entry) = self.entries.get_mut(&id) else { return };
        entry.live_bytes -= extent.length;
        self.live_bytes -= extent.length;
        self.resized.insert(id);
        self.unassessed.insert(id);
        if entry.stripe.classes.iter().any(|class| class != COLD) {
            self.unreviewed.insert(id);
        }
        if entry.live_bytes == 0 {
            self.occupied_bytes -= entry.stripe.geometry.data_bytes as u64;
            self.empty.insert(id);
            self.census.count(&entry.stripe, -1);
        }
    }
}
