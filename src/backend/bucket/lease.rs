//! One writer for each bucket prefix: an object that names its holder, and expires unless renewed.
//!
//! Every write of it is conditional. A store that honours that gives it to one taker only. One that
//! ignores conditions lets the last writer win, and the other finds out at its next write.

use std::io::{self, ErrorKind};
use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use lru::LruCache;
use object_store::{ObjectMeta, PutMode};
use parking_lot::Mutex;

use super::client::{self, Client, if_still};
use crate::ids;

pub const NAME: &str = "lease";
/// Written only to read the server's time off it. The machines' clocks need not agree.
const CLOCK: &str = "lease-clock";
const RENEWALS_PER_LIFETIME: u32 = 3;

/// When this process first saw each text of a lease. Every renewal has a new one.
static FIRST_SEEN: LazyLock<Mutex<LruCache<String, Instant>>> =
    LazyLock::new(|| Mutex::new(LruCache::new(REMEMBERED_TEXTS)));
const REMEMBERED_TEXTS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub struct Lease {
    client: Arc<Client>,
    holder: String,
    lifetime: Duration,
    ending: OnceLock<Ending>,
    /// Keeps a renewal from bringing back a lease that is being given up.
    writing: tokio::sync::Mutex<()>,
}

/// The two must not be confused: a pool counts on a deleted backend having no other writer.
#[derive(Clone, Copy)]
enum Ending {
    Deleted,
    TakenOver,
}

impl From<Ending> for io::Error {
    fn from(ending: Ending) -> Self {
        match ending {
            Ending::Deleted => ErrorKind::NotFound.into(),
            Ending::TakenOver => {
                Self::new(ErrorKind::WouldBlock, "another process has taken its lease")
            }
        }
    }
}

/// The object holds one line: the holder, the lifetime in milliseconds, and a number that gives
/// each renewal a new ETag.
struct Found {
    meta: ObjectMeta,
    text: String,
    holder: String,
    lifetime: Duration,
}

impl Found {
    async fn read(client: &Client) -> io::Result<Option<Self>> {
        let (meta, bytes) = match client.get_small(NAME).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            found => found?,
        };
        let text = String::from_utf8_lossy(&bytes).into_owned();
        let mut words = text.split(' ');
        let holder = words.next().unwrap_or_default().to_owned();
        let milliseconds = words.next().and_then(|word| word.parse::<u32>().ok()).unwrap_or(0);
        Ok(Some(Self { meta, text, holder, lifetime: Duration::from_millis(milliseconds.into()) }))
    }

    fn require_expired(&self, now: SystemTime) -> io::Result<()> {
        let age = now.duration_since(self.meta.last_modified.into()).unwrap_or_default();
        // A clock that was ahead must not lock the pool until its time comes.
        let watched = FIRST_SEEN.lock().get_or_insert(self.text.clone(), Instant::now).elapsed();
        // Servers give times in whole seconds.
        (age.max(watched) > self.lifetime + Duration::from_secs(1))
            .then_some(())
            .ok_or(ErrorKind::WouldBlock.into())
    }
}

impl Lease {
    /// For a reader, which writes nothing, and so goes by its own clock.
    pub async fn check_free(client: &Client) -> io::Result<()> {
        Found::read(client).await?.map_or(Ok(()), |found| found.require_expired(SystemTime::now()))
    }

    /// `WouldBlock` if another `taker` holds it. It is renewed for as long as the result lives.
    pub async fn take(
        client: &Arc<Client>,
        taker: u64,
        lifetime: Duration,
    ) -> io::Result<Arc<Self>> {
        let taker = format!("{taker:016x}-");
        let mode = match Found::read(client).await? {
            None => PutMode::Create,
            // An outage kept this taker from giving it up.
            Some(found) if found.holder.starts_with(&taker) => if_still(found.meta),
            Some(found) => {
                client.put(CLOCK, "now".into(), PutMode::Overwrite).await?;
                found.require_expired(client.get_small(CLOCK).await?.0.last_modified.into())?;
                if_still(found.meta)
            }
        };
        let (client, holder) = (Arc::clone(client), format!("{taker}{:016x}", ids::nonce()?));
        let (ending, writing) = Default::default();
        let lease = Arc::new(Self { client, holder, lifetime, ending, writing });
        lease.write(mode).await?;
        lease.confirm().await?;
        let weak = Arc::downgrade(&lease);
        client::runtime()?.spawn(async move {
            loop {
                tokio::time::sleep(lifetime / RENEWALS_PER_LIFETIME).await;
                let Some(lease) = weak.upgrade().filter(|lease| lease.check_held().is_ok()) else {
                    return;
                };
                // A failure shows at the next write or probe.
                let _ = lease.renew().await;
            }
        });
        Ok(lease)
    }

    /// Like `confirm`, but goes by what is known, and makes no request.
    pub fn check_held(&self) -> io::Result<()> {
        self.ending.get().map_or(Ok(()), |&ending| Err(ending.into()))
    }

    /// `NotFound` if it was deleted, and `WouldBlock` if it was taken over.
    pub async fn confirm(&self) -> io::Result<()> {
        self.own().await.map(drop)
    }

    pub async fn give_up(&self) -> io::Result<()> {
        let _writing = self.writing.lock().await;
        self.own().await?;
        let _ = self.ending.set(Ending::Deleted);
        self.client.delete_all(vec![NAME.into()]).await
    }

    async fn own(&self) -> io::Result<Found> {
        let ending = match Found::read(&self.client).await? {
            Some(found) if found.holder == self.holder => return Ok(found),
            Some(_) => Ending::TakenOver,
            None => Ending::Deleted,
        };
        Err((*self.ending.get_or_init(|| ending)).into())
    }

    async fn renew(&self) -> io::Result<()> {
        let _writing = self.writing.lock().await;
        self.write(if_still(self.own().await?.meta)).await
    }

    async fn write(&self, mode: PutMode) -> io::Result<()> {
        let line = format!("{} {} {}\n", self.holder, self.lifetime.as_millis(), ids::nonce()?);
        self.client.put(NAME, line.into(), mode).await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_that_was_not_given_up_blocks_all_but_its_own_taker() {
        let store = Arc::new(object_store::memory::InMemory::new());
        let client = Arc::new(Client::over(store, "prefix", Vec::new()));
        let take = |taker| client::block_on(Lease::take(&client, taker, Duration::from_secs(60)));
        let old = take(1).unwrap();
        assert_eq!(take(2).err().unwrap().kind(), ErrorKind::WouldBlock);
        let _new = take(1).unwrap();
        assert!(client::block_on(old.confirm()).is_err());
    }

    #[test]
    fn a_lease_from_the_future_expires_once_it_has_been_seen_unrenewed() {
        let store = Arc::new(object_store::memory::InMemory::new());
        let client = Arc::new(Client::over(store, "prefix", Vec::new()));
        let lease = client::block_on(Lease::take(&client, 1, Duration::from_secs(60))).unwrap();
        let read = || client::block_on(Found::read(&client)).unwrap().unwrap();
        let is_free = || read().require_expired(SystemTime::UNIX_EPOCH).is_ok();
        assert!(!is_free());
        let long_ago = Instant::now() - Duration::from_secs(62);
        FIRST_SEEN.lock().put(read().text, long_ago);
        assert!(is_free());
        client::block_on(lease.renew()).unwrap();
        assert!(!is_free());
    }
}
