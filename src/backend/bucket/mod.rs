//! A backend under a prefix of an S3 bucket. The async runtime stays inside this folder.
//!
//! S3 cannot append, so a log is a folder with one object for each append, named by its offset.

mod client;
mod conditions;
mod connect;
mod credentials;
mod refusal;
mod room;

use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use object_store::PutMode;

use super::lease::{self, Lease};
use super::{Backend, Claim, LABEL, Names, Space, StoreTraits, Survey, is_full};
use crate::config::{BucketConfig, Config};
use crate::error::Result;
use client::Client;
use conditions::Guarded;

pub struct Bucket {
    client: Arc<Client>,
    guarded: Arc<Guarded>,
    lease: Arc<Lease>,
    anchor: String,
}

impl Bucket {
    /// Makes no request.
    pub fn new(bucket: &BucketConfig, location: &str, config: &Config) -> Result<Self> {
        let client = Client::connect(bucket, config.io_timeout)?;
        Ok(Self::on(client, bucket, location, config.lease_time)?)
    }

    /// A bucket in a store of the test's own.
    #[cfg(test)]
    pub fn in_store(store: Arc<dyn object_store::ObjectStore>, lease_time: Duration) -> Self {
        let (prefix, capacity_bytes) = ("prefix".into(), Some(1 << 30));
        let bucket = BucketConfig { prefix, capacity_bytes, ..BucketConfig::default() };
        Self::on(Client::over(store, &bucket), &bucket, "bucket", lease_time).unwrap()
    }

    fn on(
        client: Client,
        bucket: &BucketConfig,
        location: &str,
        lease_time: Duration,
    ) -> io::Result<Self> {
        let client = Arc::new(client);
        let guarded = Arc::new(Guarded::new(Arc::clone(&client)));
        let lease = Arc::new(Lease::new(
            guarded.clone(),
            location.into(),
            crate::ids::nonce()?,
            lease_time,
        ));
        Ok(Self { client, guarded, lease, anchor: bucket.endpoint.clone().unwrap_or("AWS".into()) })
    }

    /// The lease also keeps a write into an emptied bucket, or into another store, from counting.
    fn store(&self, name: &str, bytes: &Bytes) -> io::Result<()> {
        let term = self.lease.allow_write()?;
        self.client.put(name, bytes, &PutMode::Overwrite)?;
        self.client.room.note_written(name, bytes.len() as u64);
        term.confirm()
    }

    /// The next holder writes a label too, which a late request must not replace.
    fn store_label(&self, bytes: &Bytes) -> io::Result<()> {
        let (term, old) = (self.lease.allow_write()?, self.client.head(LABEL)?);
        term.confirm()?;
        match old {
            Some(old) => self.guarded.update(LABEL, bytes, old.e_tag.as_deref())?,
            None => self.guarded.create(LABEL, bytes)?,
        }
        term.confirm()
    }

    /// The offset and length of each append.
    fn segments(&self, log: &str) -> io::Result<Vec<(u64, u64)>> {
        let segment =
            |(name, size): (String, u64)| Some((u64::from_str_radix(&name, 16).ok()?, size));
        self.client.scan(log).filter_map(|object| object.map(segment).transpose()).collect()
    }
}

fn segment_name(log: &str, offset: u64) -> String {
    format!("{log}/{offset:016x}")
}

impl Backend for Bucket {
    fn survey(&self) -> io::Result<Survey> {
        let is_vacant = self.list("")?.is_empty();
        Ok(Survey { anchor: self.anchor.clone(), is_vacant, write_error: None, owner: None })
    }

    fn fingerprint(&self) -> io::Result<u64> {
        Ok(crate::wire::checksum(self.list("")?.join("/").as_bytes()))
    }

    fn claim(&self, claim: Claim) -> io::Result<()> {
        self.release();
        if claim != Claim::Create {
            // Nothing is written into what may not be a backend.
            self.client.get_start(LABEL, 1)?.ok_or(ErrorKind::NotFound)?;
        }
        if claim == Claim::Read {
            return self.lease.check_free();
        }
        self.lease.take()?;
        self.guarded.try_out().or_else(|error| if is_full(&error) { Ok(()) } else { Err(error) })
    }

    fn release(&self) {
        self.lease.give_up();
    }

    fn check(&self) -> io::Result<Space> {
        self.lease.check()?;
        Ok(Space {
            is_read_only: false,
            total_bytes: self.client.room.total_bytes(),
            free_bytes: self.client.room.free_bytes(),
            free_objects: u64::MAX,
            // No other backend shares its capacity.
            device: Arc::as_ptr(&self.client) as u64,
        })
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let get = || self.client.get(name, offset..offset + length as u64);
        match get() {
            // A store that serves its label meanwhile has a bad object, as a disk has a bad sector.
            Err(error) if name != LABEL && refusal::may_concern_one_object(&error) => {
                self.client.get_start(LABEL, 1)?;
                get().map_err(|error| match refusal::may_concern_one_object(&error) {
                    true => io::Error::new(ErrorKind::InvalidData, error),
                    false => error,
                })
            }
            outcome => outcome,
        }
    }

    fn read_log(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let segments = self.segments(name)?;
        let log_bytes = segments.iter().map(|(start, size)| start.saturating_add(*size)).max();
        let end = log_bytes.ok_or(ErrorKind::NotFound)?.clamp(offset, offset + length as u64);
        let part = |(start, size): (u64, u64)| {
            let (first, last) = (start.max(offset), start.saturating_add(size).min(end));
            (first < last)
                .then(|| (first - offset, segment_name(name, start), first - start..last - start))
        };
        let parts = self.client.get_listed(segments.into_iter().filter_map(part))?;
        // A lost segment reads as zeros, which is what rot looks like.
        let mut log = vec![0; (end - offset) as usize];
        for (at, bytes) in parts {
            log[at as usize..].iter_mut().zip(bytes).for_each(|(slot, byte)| *slot = byte);
        }
        Ok(log)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let names = self.client.list(folder)?.into_iter();
        Ok(names.filter(|name| !folder.is_empty() || !lease::is_part(name)).collect())
    }

    fn scan(&self, folder: &str) -> io::Result<Names> {
        let (mut objects, mut bytes) = (self.client.scan(folder), 0u64);
        let (client, folder) = (Arc::clone(&self.client), folder.to_owned());
        Ok(Box::new(std::iter::from_fn(move || {
            let next = objects.next();
            match &next {
                Some(Ok((_, size))) => bytes = bytes.saturating_add(*size),
                Some(Err(_)) => {}
                None => client.room.note_listed(&folder, bytes),
            }
            Some(next?.map(|(name, _)| name))
        })))
    }

    fn put(&self, name: &str, parts: &[IoSlice<'_>]) -> io::Result<()> {
        let bytes = parts.iter().map(|part| &**part).collect::<Vec<_>>().concat().into();
        if name == LABEL { self.store_label(&bytes) } else { self.store(name, &bytes) }
    }

    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.store(&segment_name(name, offset), &Bytes::copy_from_slice(bytes))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.remove_all(&[name.into()])
    }

    fn remove_all(&self, names: &[String]) -> io::Result<()> {
        self.lease.allow_deletion()?;
        let room = &self.client.room;
        let sizes = if room.is_limited() { self.client.sizes(names)? } else { Vec::new() };
        self.client.delete(names)?;
        sizes.into_iter().for_each(|(name, bytes)| room.note_deleted(name, bytes));
        Ok(())
    }

    fn remove_log(&self, name: &str) -> io::Result<()> {
        self.lease.allow_deletion()?;
        let (names, sizes): (Vec<_>, Vec<_>) = self
            .segments(name)?
            .into_iter()
            .map(|(at, size)| (segment_name(name, at), size))
            .unzip();
        self.client.delete(&names)?;
        names
            .iter()
            .zip(sizes)
            .for_each(|(name, bytes)| self.client.room.note_deleted(name, bytes));
        self.client.room.forget(name);
        Ok(())
    }

    fn lease(&self) -> Option<Arc<Lease>> {
        Some(Arc::clone(&self.lease))
    }

    fn store_traits(&self) -> Option<StoreTraits> {
        Some(StoreTraits {
            conditional_writes: self.guarded.conditions(),
            batch_deletes: self.client.deletes_in_batches(),
            keeps_versions: self.client.keeps_versions.load(Ordering::Relaxed),
            throttles_writes: self.client.has_throttled_writes.load(Ordering::Relaxed),
            quota: self.client.room.quota_answer(),
        })
    }

    fn expect_unlisted(&self, bytes: u64) {
        self.client.room.expect_unlisted(bytes);
    }

    fn forget_quota(&self, age: Duration) -> bool {
        self.client.room.forget_quota(age)
    }

    fn is_remote(&self) -> bool {
        true
    }
}
