//! The answer to `inspect`. Its field names are those of the JSON that scripts rely on.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::health;
use crate::error::Result;
use crate::ids::Ino;
use crate::layout::{Role, Shard, Stripe};
use crate::meta::Place;
use crate::pool::{ClassSource, LEVELS, Pool};
use crate::store::Flaw;
use crate::upkeep::Upkeep;

#[derive(Debug, Serialize, Deserialize)]
pub struct Inspection {
    pub class: String,
    pub source: ClassSource,
    /// The directory whose tag is inherited.
    pub tagged_directory: Option<String>,
    pub heat: f64,
    /// The class that its heat deserves, if tags and the budget did not count.
    pub earned_class: String,
    pub size: u64,
    /// In memory or the journal, and not yet in stripes.
    pub buffered_bytes: u64,
    /// For bytes that are written now: `zstd` or `off`.
    #[serde(default)]
    pub compression: String,
    /// How many more bytes it would take without compression, parity aside.
    #[serde(default)]
    pub compression_saved_bytes: u64,
    /// If there is a cache.
    pub cached_bytes: Option<u64>,
    pub stripes: Vec<StripeReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct StripeReport {
    pub id: u64,
    pub k: usize,
    pub shard_bytes: usize,
    pub groups: Vec<GroupReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GroupReport {
    pub class: String,
    /// The group's own, which is less than its class's if it is short.
    pub r: usize,
    pub delta: usize,
    pub shards: Vec<ShardReport>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ShardReport {
    /// `data`, `global` or `local`.
    pub role: String,
    pub backend: String,
    /// One that is gone keeps its last path, which another may have taken.
    #[serde(default)]
    pub backend_id: String,
    /// `ok` or `missing`.
    pub state: String,
    /// Some of its blocks are known to be bad.
    pub is_rotten: bool,
    #[serde(default)]
    pub is_cached: bool,
    /// Its name within the backend.
    pub object: String,
    /// This file's bytes in the shard, as `[offset, length]` in the file. Compressed ones may need two shards.
    pub ranges: Vec<(u64, u64)>,
}

/// A file's ranges, by data shard.
type Ranges = BTreeMap<usize, Vec<(u64, u64)>>;

impl Inspection {
    pub fn of(upkeep: &Upkeep, ino: Ino) -> Result<Self> {
        upkeep.look_around();
        let pool = &*upkeep.pool;
        let (layout, now) = (pool.store.layout(), pool.heat_time());
        let state = pool.state();
        let inode = state.tree.get(ino)?;
        let (mut stripes, mut order, mut buffered_bytes) = (BTreeMap::new(), Vec::new(), 0);
        let (compression, mut saved_bytes) = (pool.compression_of(&state, ino), 0);
        for extent in state.tree.extents(ino, 0..u64::MAX) {
            let Place::Stripe(id, start) = extent.place else {
                buffered_bytes += extent.length;
                continue;
            };
            let Some(entry) = state.tree.stripes.get(id) else { continue };
            let (stripe, ranges) = stripes.entry(id).or_insert_with(|| {
                order.push(id);
                (entry.stripe(), Ranges::new())
            });
            let own = start as usize..start as usize + extent.length as usize;
            saved_bytes +=
                extent.length.saturating_sub(stripe.transform.stored_share(own.clone()) as u64);
            for (shard, range) in stripe.locate(own.clone()) {
                let base = shard * stripe.geometry.shard_bytes;
                let held = stripe.transform.content_range(base + range.start..base + range.end);
                let (start, end) = (held.start.max(own.start), held.end.min(own.end));
                ranges
                    .entry(shard)
                    .or_default()
                    .push((extent.offset + (start - own.start) as u64, (end - start) as u64));
            }
        }
        let ((class, source), size) = (state.class_of(&layout.classes, ino), inode.size());
        let (tag, level) = (state.tag_of(&layout.classes, ino), state.level_of(ino));
        drop(state);
        let (heat, earned) = pool.heat_of(ino, level, now);
        let carrier = tag.map(|(_, carrier)| carrier).filter(|carrier| *carrier != ino);
        let in_order = order.iter().filter_map(|id| stripes.remove(id));
        let stripes = Vec::from_iter(
            in_order.map(|(stripe, ranges)| StripeReport::of(pool, &stripe, ranges)),
        );
        let shards = stripes.iter().flat_map(|it| &it.groups).flat_map(|it| &it.shards);
        let cached_bytes =
            || bytes_in(shards.clone()) - bytes_in(shards.clone().filter(|it| !it.is_cached));
        Ok(Self {
            class: class.to_string(),
            source,
            tagged_directory: health::path_texts(pool, carrier.as_slice()).pop(),
            heat,
            earned_class: LEVELS[earned].into(),
            size,
            buffered_bytes,
            compression: compression.name().into(),
            compression_saved_bytes: saved_bytes,
            cached_bytes: pool.store.cache.is_some().then(cached_bytes),
            stripes,
        })
    }
}

/// Of the file, that need any of these shards.
fn bytes_in<'a>(shards: impl Iterator<Item = &'a ShardReport>) -> u64 {
    let mut ranges = Vec::from_iter(shards.flat_map(|it| &it.ranges).copied());
    health::join_ranges(&mut ranges);
    ranges.iter().map(|(_, length)| length).sum()
}

impl StripeReport {
    pub(super) fn of(pool: &Pool, stripe: &Stripe, mut ranges: Ranges) -> Self {
        let mut report = |(number, shard): (usize, Shard)| {
            let role = match shard.id.role {
                Role::Precoded(_) if number < stripe.shape.k => "data",
                Role::Precoded(_) => "global",
                Role::Local(..) => "local",
            };
            let is_rotten = pool.store.flaw(shard) == Some(Flaw::Rotten);
            ShardReport {
                role: role.into(),
                backend: pool
                    .members
                    .get(shard.backend)
                    .map(|it| it.location())
                    .unwrap_or_default(),
                backend_id: pool.members.id_text(shard.backend),
                state: if pool.store.is_present(shard) { "ok" } else { "missing" }.into(),
                is_rotten,
                is_cached: pool.store.cache.as_ref().is_some_and(|it| it.holds(shard.id)),
                object: pool.store.object_name(shard.id),
                ranges: ranges.remove(&number).unwrap_or_default(),
            }
        };
        let groups = stripe.groups.iter().map(|group| {
            let own = stripe.shards().enumerate().filter(|(_, shard)| group.has(shard.id.role));
            GroupReport {
                class: group.class.to_string(),
                r: group.members.len(),
                delta: group.parities.len() + 1,
                shards: own.map(&mut report).collect(),
            }
        });
        let (k, shard_bytes) = (stripe.shape.k, stripe.geometry.shard_bytes);
        Self { id: stripe.id.0, k, shard_bytes, groups: groups.collect() }
    }
}
