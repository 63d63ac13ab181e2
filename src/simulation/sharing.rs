//! Snapshots and clones in the reference tree, and a count of their bytes from first principles.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use fastrand::Rng;

use super::model::{MAX_FILE_BYTES, Model, Node};
use super::scene::copy;
use crate::error::{Error, Result};
use crate::ids::{Ino, SnapshotId, StripeId};
use crate::meta::Place;
use crate::pool::Pool;

const MOST_SNAPSHOTS: usize = 4;

/// Which operations a life draws from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mix {
    Plain,
    Sharing,
}

impl Mix {
    pub fn of(seed: u64) -> Self {
        if seed.is_multiple_of(2) { Self::Plain } else { Self::Sharing }
    }
}

impl Model {
    pub fn operate_in(&mut self, mix: Mix, pool: &Pool, random: &mut Rng) -> Result<(), String> {
        if mix == Mix::Plain || random.u8(0..5) > 0 {
            return self.operate(pool, random);
        }
        let (mut next, snapshots) = (self.clone(), self.snapshots());
        let outcome = match random.u8(0..4) {
            0 | 1 => next.copy_range(pool, random),
            _ if random.usize(0..MOST_SNAPSHOTS) >= snapshots.len() => next.take_snapshot(pool),
            _ => next.drop_snapshot(pool, *random.choice(&snapshots).unwrap()),
        };
        match outcome {
            Ok(()) => *self = next,
            Err(Error::NoSpace | Error::ReadOnly(_)) => {}
            Err(error) => return Err(format!("a valid operation failed: {error}")),
        }
        Ok(())
    }

    pub fn snapshots(&self) -> Vec<SnapshotId> {
        let roots = self.names.iter().filter(|((directory, _), _)| *directory == Ino::SNAPSHOTS);
        roots.map(|(_, root)| root.snapshot()).collect()
    }

    pub fn take_snapshot(&mut self, pool: &Pool) -> Result<()> {
        let name = format!("s{}", pool.state().tree.snapshots.era().now.0);
        let id = pool.take_snapshot(Some(&name))?.id;
        let Self { names, nodes } = self.clone();
        for ((directory, name), ino) in names.into_iter().filter(|(_, ino)| ino.is_live()) {
            self.names.insert((directory.within(id), name), ino.within(id));
        }
        let live = nodes.into_iter().filter(|(ino, _)| ino.is_live());
        self.nodes.extend(live.map(|(ino, node)| (ino.within(id), node)));
        self.nodes.insert(Ino::SNAPSHOTS, Node { permissions: 0o555, ..Node::default() });
        self.names.insert((Ino::SNAPSHOTS, name.into()), Ino::ROOT.within(id));
        Ok(())
    }

    /// It changes nothing if the pool refuses.
    pub fn drop_snapshot(&mut self, pool: &Pool, id: SnapshotId) -> Result<()> {
        pool.drop_snapshots(&[format!("s{}", id.0)])?;
        self.names.retain(|_, ino| ino.snapshot() != id);
        let is_any_left = !self.snapshots().is_empty();
        self.nodes.retain(
            |&ino, _| if ino == Ino::SNAPSHOTS { is_any_left } else { ino.snapshot() != id },
        );
        Ok(())
    }

    fn copy_range(&mut self, pool: &Pool, random: &mut Rng) -> Result<()> {
        let files: Vec<_> = self.files().map(|(ino, bytes)| (ino, bytes.to_vec())).collect();
        let (Some((from, source)), Some(to)) = (random.choice(&files), self.pick(random, false))
        else {
            return Ok(());
        };
        let mut offset = |length: usize| if random.bool() { 0 } else { random.usize(0..=length) };
        let (from_offset, to_offset) = (offset(source.len()), offset(MAX_FILE_BYTES / 2));
        let length = random.u64(1..MAX_FILE_BYTES as u64);
        let copied =
            copy(pool, (*from, from_offset as u64), (to, to_offset as u64), length)? as usize;
        assert_eq!(copied == 0, from_offset == source.len());
        if copied > 0 {
            let bytes = self.bytes(to);
            bytes.resize(bytes.len().max(to_offset + copied), 0);
            bytes[to_offset..][..copied].copy_from_slice(&source[from_offset..][..copied]);
        }
        Ok(())
    }

    /// The pool must have sealed all its bytes, and freed all that was deleted.
    pub fn check_accounts(&self, pool: &Pool) -> Result<(), String> {
        let mut ranges = BTreeMap::<StripeId, Vec<(Range<u64>, SnapshotId)>>::new();
        for (ino, _) in self.files() {
            for extent in pool.state().tree.extents(ino, 0..u64::MAX) {
                let Place::Stripe(id, start) = extent.place else { return Err("unsealed".into()) };
                let range = start.into()..u64::from(start) + extent.length;
                ranges.entry(id).or_default().push((range, ino.snapshot()));
            }
        }
        let (mut used, mut in_snapshots, mut unique, mut separable) = (0, 0, BTreeMap::new(), 0);
        for (&id, ranges) in &ranges {
            let stripe = pool.state().tree.stripes.get(id).unwrap().stripe();
            let (transform, mut is_needed) =
                (&stripe.transform, vec![false; stripe.geometry.data_bytes]);
            for (range, _) in ranges {
                is_needed[transform.stored_range(range.start as usize..range.end as usize)]
                    .fill(true);
            }
            separable += is_needed.iter().filter(|it| !**it).count() as u64;
            let cuts = BTreeSet::from_iter(ranges.iter().flat_map(|(it, _)| [it.start, it.end]));
            for (start, end) in cuts.iter().zip(cuts.iter().skip(1)) {
                let holders = ranges.iter().filter(|(it, _)| it.contains(start)).map(|it| it.1);
                let holders = BTreeSet::from_iter(holders);
                let Some(&last) = holders.last() else { continue };
                let bytes = transform.stored_share(*start as usize..*end as usize) as u64;
                used += bytes;
                in_snapshots += if last == SnapshotId::LIVE { 0 } else { bytes };
                *unique.entry(last).or_default() += if holders.len() == 1 { bytes } else { 0 };
            }
        }
        let own = |id: SnapshotId| (format!("s{}", id.0), unique.get(&id).copied().unwrap_or(0));
        let expected = (
            used,
            separable,
            in_snapshots,
            BTreeMap::from_iter(self.snapshots().into_iter().map(own)),
        );
        let listed =
            pool.list_snapshots().into_iter().map(|it| (it.name, it.unique_bytes)).collect();
        let stripes = &pool.state().tree.stripes;
        let found = (
            stripes.live_bytes(),
            stripes.separable_dead_bytes(),
            stripes.snapshot_bytes(),
            listed,
        );
        (found == expected).then_some(()).ok_or(format!("it counts {found:?} for {expected:?}"))
    }
}
