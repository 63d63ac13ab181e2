//! Encodes bytes as a new stripe and makes its shards durable.

use std::io;

use bytes::Bytes;

use super::fetch::Outgoing;
use super::place::{Origin, Placement};
use super::{Flaw, Prepared, Store};
use crate::backend;
use crate::error::{Error, Result};
use crate::ids::{self, StripeId};
use crate::layout::{Geometry, Stripe};
use crate::members::Naming;
use crate::workers::Permit;

pub(super) fn write_failure(error: io::Error) -> Error {
    if backend::is_full(&error) { Error::NoSpace } else { Error::Io(error) }
}

impl Store {
    /// Nothing points at the stripe until its record is applied.
    pub fn seal(&self, prepared: &Prepared, origin: Origin) -> Result<Stripe> {
        let data = &prepared.stored;
        let origin =
            origin.shrunk(data.len() as f64 / prepared.transform.content_bytes(data.len()) as f64);
        // Each failure takes a backend out of the running, so the next attempt avoids it.
        let mut attempts_left = self.members.all().len();
        loop {
            if !self.members.can_seal() {
                return Err(self.members.why_no_quorum());
            }
            let permit = self.encodings.take(1);
            // A fresh id for each attempt, so that nothing left of one passes for another's.
            let id = StripeId(self.take_ids(1)?);
            let placement = self.place(id, data.len(), origin)?;
            let stripe = self.describe(id, &placement, prepared)?;
            match self.write_shards(&stripe, &placement, data, permit) {
                Ok(()) => return Ok(stripe),
                Err(error) if attempts_left == 0 => return Err(error),
                Err(Error::Io(error)) if backend::is_local_limit(&error) => {
                    return Err(error.into());
                }
                Err(_) => attempts_left -= 1,
            }
        }
    }

    fn describe(&self, id: StripeId, at: &Placement, prepared: &Prepared) -> Result<Stripe> {
        let (layout, geometry) = (self.layout(), Geometry::fit(at.shape, prepared.stored.len()));
        let classes =
            geometry.shard_classes(at.shape, &layout.classes, prepared.classes.iter().cloned());
        let identity = (id, ids::nonce()?);
        let plain = Stripe::new(
            identity,
            at.shape,
            geometry,
            at.backends.clone(),
            &layout.classes,
            classes,
        );
        Ok(Stripe { transform: prepared.transform.clone(), ..plain })
    }

    fn write_shards(
        &self,
        stripe: &Stripe,
        at: &Placement,
        data: &Bytes,
        permit: Permit<'_>,
    ) -> Result<()> {
        let (code, Geometry { shard_bytes, plane_bytes, .. }) = (stripe.code()?, stripe.geometry);
        let mut contents =
            Vec::from_iter((0..code.k()).map(|at| padded(data, at * shard_bytes, shard_bytes)));
        let mut parities: Vec<_> = (code.k()..code.n()).map(|_| vec![0; shard_bytes]).collect();
        code.encoder().run(plane_bytes, &contents, &mut parities)?;
        contents.extend(parities.into_iter().map(Bytes::from));

        let (owed, outgoing): (Vec<_>, Vec<_>) = (stripe.shards().zip(contents))
            .map(|(shard, bytes)| Outgoing { shard, bytes, lost: Vec::new() })
            .partition(|outgoing| at.owed.contains(&outgoing.shard.backend));
        self.put_all_or_none(stripe, outgoing, Naming::Fresh, permit).map_err(write_failure)?;
        owed.iter().for_each(|owed| self.damage.lock().note(owed.shard, Flaw::Absent));
        Ok(())
    }
}

/// `length` bytes from `start` on, with zeros past the end.
fn padded(data: &Bytes, start: usize, length: usize) -> Bytes {
    let part = data.slice(start.min(data.len())..data.len().min(start + length));
    if part.len() == length {
        return part;
    }
    let mut bytes = vec![0; length];
    bytes[..part.len()].copy_from_slice(&part);
    bytes.into()
}
