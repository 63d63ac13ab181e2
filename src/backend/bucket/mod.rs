//! A backend under a prefix of an S3 bucket. The async runtime stays inside this folder.
//!
//! S3 cannot append, so a log is a folder with one object for each append, named by its offset.

mod client;
mod credentials;
mod lease;

use std::collections::HashMap;
use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::PutMode;
use parking_lot::Mutex;

use super::{Backend, Claim, LABEL, Names, Space, Survey};
use crate::config::BucketConfig;
use crate::error::Result;
use client::{Client, block_on};
use lease::Lease;

const GIVE_UP_PATIENCE: Duration = Duration::from_secs(1);
const PARALLEL_SEGMENTS: usize = 16;
/// A lease lasts this many times `io_timeout` without being renewed.
pub const LEASE_TIMEOUTS: u32 = 3;

pub struct Bucket {
    client: Arc<Client>,
    anchor: String,
    capacity_bytes: u64,
    lease_time: Duration,
    /// Tells the leases that this has taken from all others.
    taker: u64,
    lease: Mutex<Option<Arc<Lease>>>,
    /// The bytes in each folder as last listed, and as changed since.
    usage: Arc<Mutex<HashMap<String, u64>>>,
}

impl Bucket {
    /// Makes no request.
    pub fn new(config: &BucketConfig, io_timeout: Duration) -> Result<Self> {
        Ok(Self::on(Client::connect(config, io_timeout)?, config, io_timeout)?)
    }

    /// A bucket in a store of the test's own.
    #[cfg(test)]
    pub fn in_store(store: Arc<dyn object_store::ObjectStore>, io_timeout: Duration) -> Self {
        let config = BucketConfig { capacity_bytes: 1 << 30, ..BucketConfig::default() };
        Self::on(Client::over(store, "prefix", Vec::new()), &config, io_timeout).unwrap()
    }

    fn on(client: Client, config: &BucketConfig, io_timeout: Duration) -> io::Result<Self> {
        Ok(Self {
            taker: crate::ids::nonce()?,
            client: Arc::new(client),
            anchor: config.endpoint.clone().unwrap_or_else(|| "AWS".into()),
            capacity_bytes: config.capacity_bytes,
            lease_time: io_timeout * LEASE_TIMEOUTS,
            lease: Mutex::default(),
            usage: Arc::default(),
        })
    }

    fn lease(&self) -> io::Result<Arc<Lease>> {
        let lease = self.lease.lock().clone().ok_or(ErrorKind::NotFound)?;
        lease.check_held().map(|()| lease)
    }

    fn account(&self, name: &str, change: impl FnOnce(u64) -> u64) {
        let folder = name.rsplit_once('/').map_or("", |(folder, _)| folder);
        let mut usage = self.usage.lock();
        let bytes = usage.entry(folder.into()).or_default();
        *bytes = change(*bytes);
    }

    /// A write counts only if the lease is still there after it. So whoever takes the lease next
    /// sees every write that counted, and a write into an emptied bucket does not count.
    fn store(&self, name: &str, bytes: Bytes) -> io::Result<()> {
        let (lease, length) = (self.lease()?, bytes.len() as u64);
        block_on(async {
            let mut mode = PutMode::Overwrite;
            // The next holder writes a label too, which a late request must not replace.
            if name == LABEL {
                mode = self.client.if_unchanged(name).await?;
                lease.confirm().await?;
            }
            self.client.put(name, bytes, mode).await?;
            self.account(name, |used| used + length);
            lease.confirm().await
        })
    }

    /// The offset and length of each append.
    fn segments(&self, name: &str) -> io::Result<Vec<(u64, u64)>> {
        let objects = block_on(self.client.list(name))?.into_iter();
        let segment = |(name, size): (String, Option<u64>)| {
            Some((u64::from_str_radix(&name, 16).ok()?, size?))
        };
        Ok(objects.filter_map(segment).collect())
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
            self.read(LABEL, 0, 1)?;
        }
        let lease = match claim {
            Claim::Read => block_on(Lease::check_free(&self.client)).map(|()| None),
            _ => block_on(Lease::take(&self.client, self.taker, self.lease_time)).map(Some),
        };
        *self.lease.lock() = lease?;
        Ok(())
    }

    fn release(&self) {
        let lease = self.lease.lock().take();
        if let Some(lease) = lease {
            let _ = block_on(lease.give_up());
        }
    }

    fn check(&self) -> io::Result<Space> {
        let lease = self.lease.lock().clone();
        lease.map_or(Ok(()), |lease| block_on(lease.confirm()))?;
        Ok(Space {
            is_read_only: false,
            total_bytes: self.capacity_bytes,
            free_bytes: self.capacity_bytes.saturating_sub(self.usage.lock().values().sum()),
            free_objects: u64::MAX,
            // No other backend shares its capacity.
            device: Arc::as_ptr(&self.client) as u64,
        })
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        block_on(self.client.get(name, offset..offset + length as u64))
    }

    fn read_log(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let segments = self.segments(name)?;
        let log_bytes = segments.iter().map(|(start, size)| start.saturating_add(*size)).max();
        let end = log_bytes.ok_or(ErrorKind::NotFound)?.clamp(offset, offset + length as u64);
        let wanted = segments
            .into_iter()
            .map(|(start, size)| (start, start.max(offset)..start.saturating_add(size).min(end)));
        let reads = stream::iter(wanted.filter(|(_, range)| !range.is_empty())).map(
            |(start, range)| async move {
                let bytes = self
                    .client
                    .get(&segment_name(name, start), range.start - start..range.end - start)
                    .await?;
                io::Result::Ok(((range.start - offset) as usize, bytes))
            },
        );
        // A lost segment reads as zeros, which is what rot looks like.
        let mut log = vec![0; (end - offset) as usize];
        for (at, bytes) in block_on(reads.buffered(PARALLEL_SEGMENTS).try_collect::<Vec<_>>())? {
            log[at..].iter_mut().zip(bytes).for_each(|(slot, byte)| *slot = byte);
        }
        Ok(log)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let entries = block_on(self.client.list(folder))?;
        self.usage.lock().insert(folder.into(), entries.iter().filter_map(|(_, size)| *size).sum());
        let names = entries.into_iter().map(|(name, _)| name);
        Ok(names.filter(|name| !folder.is_empty() || !name.starts_with(lease::NAME)).collect())
    }

    fn scan(&self, folder: &str) -> io::Result<Names> {
        let (mut objects, mut bytes) = (self.client.scan(folder), 0u64);
        let (usage, folder) = (Arc::clone(&self.usage), folder.to_owned());
        Ok(Box::new(std::iter::from_fn(move || {
            let next = block_on(objects.try_next()).transpose();
            match &next {
                Some(Ok((_, size))) => bytes = bytes.saturating_add(*size),
                Some(Err(_)) => {}
                None => drop(usage.lock().insert(folder.clone(), bytes)),
            }
            Some(next?.map(|(name, _)| name))
        })))
    }

    fn put(&self, name: &str, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.store(name, parts.iter().map(|part| &**part).collect::<Vec<_>>().concat().into())?;
        if name == LABEL {
            self.account(name, |_| 0);
        }
        Ok(())
    }

    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.store(&segment_name(name, offset), Bytes::copy_from_slice(bytes))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.lease()?;
        let freed = block_on(self.client.delete(name))?;
        self.account(name, |used| used.saturating_sub(freed));
        Ok(())
    }

    fn remove_log(&self, name: &str) -> io::Result<()> {
        self.lease()?;
        let names = self.segments(name)?.into_iter().map(|(offset, _)| segment_name(name, offset));
        block_on(self.client.delete_all(names.collect()))?;
        self.usage.lock().remove(name);
        Ok(())
    }

    fn is_remote(&self) -> bool {
        true
    }
}

impl Drop for Bucket {
    /// A command that fails must not keep the next one waiting for its lease to expire.
    fn drop(&mut self) {
        if let Some(lease) = self.lease.get_mut().take() {
            let give_up = async { tokio::time::timeout(GIVE_UP_PATIENCE, lease.give_up()).await? };
            let _ = block_on(give_up);
        }
    }
}
