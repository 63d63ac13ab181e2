//! The description of one stored stripe: its geometry, its groups, and where its shards are.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::policy::MAX_PRECODED;
use super::{ClassName, Classes, MAX_BACKENDS, Shape, Transform, grouping};
use crate::code::{self, Code};
use crate::ids::{BackendId, GroupId, StripeId};

/// The unit of checksums, and so of erasure. Every plane length divides it.
pub const BLOCK_BYTES: usize = 4096;
const MIN_PLANE_BYTES: usize = 64;
const MAX_SHARD_BYTES: usize = 64 << 20;

/// The stripe's stored bytes run through data shard 0, then 1, and so on, and end in zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub data_bytes: usize,
    pub shard_bytes: usize,
    pub plane_bytes: usize,
}

impl Geometry {
    /// The longest planes, which encode fastest, that pad by less than one part in 128.
    pub fn fit(shape: Shape, data_bytes: usize) -> Self {
        let share = data_bytes.div_ceil(shape.k).max(1);
        let padded = |plane_bytes: usize| share.next_multiple_of(planes(shape) * plane_bytes);
        let mut plane_bytes = BLOCK_BYTES;
        while plane_bytes > MIN_PLANE_BYTES && padded(plane_bytes) - share > share / 128 {
            plane_bytes /= 2;
        }
        Self { data_bytes, shard_bytes: padded(plane_bytes), plane_bytes }
    }

    /// The data in a stripe without padding whose shards have about `shard_bytes`.
    pub fn full_data_bytes(shape: Shape, shard_bytes: usize) -> usize {
        let row_bytes = planes(shape) * BLOCK_BYTES;
        (shard_bytes / row_bytes).max(1) * row_bytes * shape.k
    }

    /// Splits a range of the stripe's bytes into data shards and ranges within them.
    pub fn split(self, range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
        let shards = range.start / self.shard_bytes..range.end.div_ceil(self.shard_bytes);
        shards.map(move |shard| {
            let base = shard * self.shard_bytes;
            (shard, range.start.saturating_sub(base)..(range.end - base).min(self.shard_bytes))
        })
    }

    /// What a data shard holds before its padding.
    pub fn data_bytes_in(self, number: usize) -> usize {
        self.data_bytes.saturating_sub(number * self.shard_bytes).min(self.shard_bytes)
    }

    /// The class of each data shard: the hottest among the ranges of the stripe that touch it.
    pub fn shard_classes(
        self,
        shape: Shape,
        all: &Classes,
        ranges: impl Iterator<Item = (Range<usize>, ClassName)>,
    ) -> Vec<ClassName> {
        let mut classes = vec![all.coldest().name; shape.k];
        for (range, class) in ranges {
            self.split(range)
                .for_each(|(shard, _)| classes[shard] = all.hotter(classes[shard], class));
        }
        classes
    }

    /// Widens a range of a shard to whole units. The shard's last unit may be short.
    pub fn widen(self, range: &Range<usize>, unit_bytes: usize) -> Range<usize> {
        range.start / unit_bytes * unit_bytes
            ..range.end.next_multiple_of(unit_bytes).min(self.shard_bytes)
    }
}

fn planes(shape: Shape) -> usize {
    Code::planes_for(shape.precoded()).unwrap_or(1)
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LocalGroup {
    pub id: GroupId,
    pub class: ClassName,
    /// Precoded shards, by number.
    pub members: Vec<u8>,
    /// Where each local parity is.
    pub parities: Vec<BackendId>,
}

impl LocalGroup {
    pub fn has(&self, role: Role) -> bool {
        match role {
            Role::Precoded(number) => self.members.contains(&number),
            Role::Local(id, _) => self.id == id,
        }
    }
}

/// What a shard is within its stripe. Unlike a local parity's number, this outlasts a regrouping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Role {
    Precoded(u8),
    Local(GroupId, u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId {
    pub stripe: StripeId,
    pub role: Role,
}

impl ShardId {
    pub fn of_data(stripe: StripeId, number: usize) -> Self {
        Self { stripe, role: Role::Precoded(number as u8) }
    }

    /// For a data shard.
    pub fn data_number(self) -> Option<usize> {
        if let Role::Precoded(number) = self.role { Some(number.into()) } else { None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shard {
    pub id: ShardId,
    pub backend: BackendId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    pub id: StripeId,
    /// Part of every block checksum, so that even diverged histories cannot confuse their shards.
    pub salt: u64,
    pub shape: Shape,
    pub geometry: Geometry,
    /// The backend of each precoded shard, then the parity backends. All differ.
    pub backends: Vec<BackendId>,
    /// The class of each data shard when `groups` was chosen.
    pub classes: Vec<ClassName>,
    pub groups: Vec<LocalGroup>,
    /// Its record has it apart, and only if there is one.
    #[serde(skip)]
    pub transform: Transform,
}

impl Stripe {
    /// A stripe whose data shards have these classes, grouped for them.
    pub fn new(
        (id, salt): (StripeId, u64),
        shape: Shape,
        geometry: Geometry,
        backends: Vec<BackendId>,
        all_classes: &Classes,
        classes: Vec<ClassName>,
    ) -> Self {
        let (groups, transform) = Default::default();
        let ungrouped =
            Self { id, salt, shape, geometry, backends, classes: vec![], groups, transform };
        ungrouped.regrouped(all_classes, classes, GroupId(0))
    }

    pub fn content_bytes(&self) -> usize {
        self.transform.content_bytes(self.geometry.data_bytes)
    }

    /// The data shards, and the ranges within them, that are needed for a range of the contents.
    pub fn locate(
        &self,
        content: Range<usize>,
    ) -> impl Iterator<Item = (usize, Range<usize>)> + use<> {
        self.geometry.split(self.transform.stored_range(content))
    }

    pub fn code(&self) -> Result<Code, code::Error> {
        let groups = self.groups.iter().map(|group| {
            (group.members.iter().map(|&shard| shard.into()).collect(), group.parities.len() + 1)
        });
        Code::with_members(self.shape.k, groups)
    }

    /// All shards, in the order in which [`Stripe::code`] numbers them.
    pub fn shards(&self) -> impl Iterator<Item = Shard> + '_ {
        let precoded = (0..).map(Role::Precoded).zip(&self.backends[..self.shape.precoded()]);
        let local = (self.groups.iter())
            .flat_map(|group| (0..).map(|row| Role::Local(group.id, row)).zip(&group.parities));
        (precoded.chain(local))
            .map(|(role, &backend)| Shard { id: ShardId { stripe: self.id, role }, backend })
    }

    pub fn data_shard(&self, number: usize) -> ShardId {
        ShardId::of_data(self.id, number)
    }

    /// The group of the shard with this number.
    pub fn group_of(&self, number: usize) -> Option<&LocalGroup> {
        let role = self.shards().nth(number)?.id.role;
        self.groups.iter().find(|group| group.has(role))
    }

    /// This stripe, grouped for data shards of other classes. Groups that come out the same keep
    /// their ids, and so their parities. The others count from `next_id`.
    pub fn regrouped(
        &self,
        all_classes: &Classes,
        classes: Vec<ClassName>,
        mut next_id: GroupId,
    ) -> Self {
        // Taking parity backends in turn keeps a group's parities apart, and uses all before sharing one.
        let mut parity_backends = self.backends[self.shape.precoded()..].iter().copied().cycle();
        let groups = (grouping::group(all_classes, self.shape, &classes).into_iter())
            .map(|(class, members)| {
                let parities: Vec<_> = parity_backends.by_ref().take(class.delta - 1).collect();
                let same =
                    self.groups.iter().find(|g| g.members == members && g.parities == parities);
                let id = same.map_or(next_id, |group| group.id);
                next_id.0 += 1;
                LocalGroup { id, class: class.name, members, parities }
            })
            .collect();
        let (backends, transform) = (self.backends.clone(), self.transform.clone());
        Self { classes, groups, backends, transform, ..*self }
    }

    /// This stripe with one backend in place of another.
    pub fn moved(&self, from: BackendId, to: BackendId) -> Self {
        let mut moved = self.clone();
        let parities = moved.groups.iter_mut().flat_map(|group| &mut group.parities);
        moved.backends.iter_mut().chain(parities).filter(|it| **it == from).for_each(|it| *it = to);
        moved
    }

    /// Whether a description read from a backend is safe to compute with, its sizes aside.
    pub fn has_valid_grouping(&self) -> bool {
        let Shape { k, globals, parity_backends, min_delta } = self.shape;
        [k, globals, parity_backends].iter().all(|&count| count <= MAX_BACKENDS)
            && self.shape.precoded() <= MAX_PRECODED
            && (2..=parity_backends + 1).contains(&min_delta)
            && self.classes.len() == k
            && self.groups.iter().all(|group| group.parities.len() <= parity_backends)
            && self.code().is_ok_and(|code| code.precoded() == self.shape.precoded())
    }

    /// For a stripe whose grouping is valid.
    pub fn has_valid_sizes(&self) -> bool {
        let Geometry { data_bytes, shard_bytes, plane_bytes } = self.geometry;
        self.backends.len() == self.shape.width()
            && BLOCK_BYTES.is_multiple_of(plane_bytes)
            && (1..=MAX_SHARD_BYTES).contains(&shard_bytes)
            && shard_bytes.is_multiple_of(planes(self.shape) * plane_bytes)
            && data_bytes <= self.shape.k * shard_bytes
            && self.transform.is_valid(data_bytes)
    }
}
