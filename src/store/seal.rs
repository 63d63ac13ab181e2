//! Encodes bytes as a new stripe and makes its shards durable.

use std::io;

use bytes::Bytes;

use super::fetch::Outgoing;
use super::place::{Origin, Placement};
use super::{Flaw, Store};
use crate::backend;
use crate::error::{Error, Result};
use crate::ids::{self, StripeId};
use crate::layout::{ClassName, Geometry, Stripe};

pub(super) fn write_failure(error: io::Error) -> Error {
    if backend::is_full(&error) { Error::NoSpace } else { Error::Io(error) }
}

impl Store {
    /// Stores the runs back to back. Nothing points at the stripe until its record is applied.
    pub fn seal(&self, runs: &[(Bytes, ClassName)], origin: Origin) -> Result<Stripe> {
        let data_bytes = runs.iter().map(|(bytes, _)| bytes.len()).sum();
        // Each failure takes a backend out of the running, so the next attempt avoids it.
        let mut attempts_left = self.members.all().len();
        loop {
            if !self.members.can_seal() {
                return Err(self.members.why_no_quorum());
            }
            // A fresh id for each attempt, so that nothing left of one passes for another's.
            let id = StripeId(self.take_ids(1)?);
            let placement = self.place(id, data_bytes, origin)?;
            let stripe = self.describe(id, &placement, runs)?;
            match self.write_shards(&stripe, &placement, runs) {
                Ok(()) => return Ok(stripe),
                Err(error) if attempts_left == 0 => return Err(error),
                Err(Error::Io(error)) if backend::is_local_limit(&error) => {
                    return Err(error.into());
                }
                Err(_) => attempts_left -= 1,
            }
        }
    }

    fn describe(
        &self,
        id: StripeId,
        at: &Placement,
        runs: &[(Bytes, ClassName)],
    ) -> Result<Stripe> {
        let layout = self.layout();
        let geometry = Geometry::fit(at.shape, runs.iter().map(|(bytes, _)| bytes.len()).sum());
        let mut offset = 0;
        let ranges = runs.iter().map(|(bytes, class)| {
            offset += bytes.len();
            (offset - bytes.len()..offset, *class)
        });
        let classes = geometry.shard_classes(at.shape, &layout.classes, ranges);
        let identity = (id, ids::nonce()?);
        Ok(Stripe::new(identity, at.shape, geometry, at.backends.clone(), &layout.classes, classes))
    }

    fn write_shards(
        &self,
        stripe: &Stripe,
        at: &Placement,
        runs: &[(Bytes, ClassName)],
    ) -> Result<()> {
        let (code, Geometry { shard_bytes, plane_bytes, .. }) = (stripe.code()?, stripe.geometry);
        let mut data = Vec::with_capacity(code.k() * shard_bytes);
        runs.iter().for_each(|(bytes, _)| data.extend_from_slice(bytes));
        data.resize(code.k() * shard_bytes, 0);
        let data = Bytes::from(data);
        let mut contents: Vec<Bytes> =
            data.chunks(shard_bytes).map(|s| data.slice_ref(s)).collect();
        let mut parities: Vec<_> = (code.k()..code.n()).map(|_| vec![0; shard_bytes]).collect();
        code.encoder().run(plane_bytes, &contents, &mut parities)?;
        contents.extend(parities.into_iter().map(Bytes::from));

        let (owed, outgoing): (Vec<_>, Vec<_>) = (stripe.shards().zip(contents))
            .map(|(shard, bytes)| Outgoing { shard, bytes, lost: Vec::new() })
            .partition(|outgoing| at.owed.contains(&outgoing.shard.backend));
        self.put_all_or_none(stripe, outgoing).map_err(write_failure)?;
        owed.iter().for_each(|owed| self.damage.lock().note(owed.shard, Flaw::Absent));
        Ok(())
    }
}
