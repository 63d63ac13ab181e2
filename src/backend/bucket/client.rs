//! Requests to one prefix of a bucket. Each answer counts as progress of the call that waits for it.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use tokio::runtime::Runtime;

use super::credentials::Keys;
use super::refusal::Request::{self, Listing, Reading, Writing};
use super::room::Room;
use super::{connect, refusal};
use crate::backend::{is_full, progress};
use crate::config::BucketConfig;
use crate::error::{Error, Result};
use crate::workers;

const PARALLEL_REQUESTS: usize = 32;
/// Cloudflare R2 takes one write a second to a key.
const THROTTLED_PAUSE: Duration = Duration::from_millis(1100);
const THROTTLED_RETRIES: usize = 4;

/// Started by the first request, so that a pool of directories has no runtime at all.
fn runtime() -> io::Result<&'static Runtime> {
    static RUNTIME: OnceLock<Runtime> = OnceLock::new();
    if let Some(runtime) = RUNTIME.get() {
        return Ok(runtime);
    }
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let mut started = Some(builder.worker_threads(2).thread_name("s3").enable_all().build()?);
    Ok(RUNTIME.get_or_init(|| started.take().expect("it was set just above")))
}

fn block_on<T>(request: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    runtime()?.block_on(request)
}

/// The answers come in any order.
fn in_parallel<T>(
    requests: impl Iterator<Item: Future<Output = io::Result<T>>>,
) -> io::Result<Vec<T>> {
    block_on(stream::iter(requests).buffer_unordered(PARALLEL_REQUESTS).try_collect())
}

pub struct Client {
    store: Arc<dyn ObjectStore>,
    /// What `store` was made from.
    origin: Option<(AmazonS3Builder, Arc<Keys>)>,
    /// Set once the store has refused to delete many objects in one request.
    deleting_singly: OnceLock<Arc<dyn ObjectStore>>,
    prefix: Path,
    pub room: Room,
    pub keeps_versions: AtomicBool,
    pub has_throttled_writes: AtomicBool,
}

impl Client {
    pub fn connect(config: &BucketConfig, io_timeout: Duration) -> Result<Self> {
        let keys = Arc::new(Keys::load(config)?);
        let builder = connect::builder(config, Arc::clone(&keys), io_timeout)?;
        let store = (builder.clone().build())
            .map_err(|error| Error::Config(format!("bucket {}: {error}", config.bucket)))?;
        Ok(Self { origin: Some((builder, keys)), ..Self::over(Arc::new(store), config) })
    }

    pub fn over(store: Arc<dyn ObjectStore>, config: &BucketConfig) -> Self {
        Self {
            store,
            origin: None,
            deleting_singly: OnceLock::new(),
            prefix: config.prefix.as_str().into(),
            room: Room::new(config.capacity_bytes),
            keeps_versions: AtomicBool::default(),
            has_throttled_writes: AtomicBool::default(),
        }
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain(Path::from(name).parts()).collect()
    }

    fn answer<T>(&self, request: Request, outcome: object_store::Result<T>) -> io::Result<T> {
        progress::note();
        let redact = |text: &str| self.origin.as_ref().map_or(text.into(), |it| it.1.redact(text));
        outcome.map_err(|error| refusal::to_error(&error, request, redact))
    }

    /// A bare 404 is believed once a listing shows that the store itself is answering.
    async fn get_object(&self, name: &str, range: Range<u64>) -> io::Result<(ObjectMeta, Bytes)> {
        let (path, options) =
            (self.path(name), GetOptions { range: Some(range.into()), ..Default::default() });
        let found = self.answer(Reading, self.store.get_opts(&path, options).await);
        if found.as_ref().is_err_and(refusal::is_absent_in_doubt) {
            self.answer(Listing, self.store.list_with_delimiter(Some(&path)).await)?;
        }
        let found = found?;
        Ok((found.meta.clone(), self.answer(Reading, found.bytes().await)?))
    }

    async fn range(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        // A request cannot ask for nothing.
        match self.get_object(name, range.start..range.end.max(range.start + 1)).await {
            Ok((_, mut bytes)) => {
                bytes.truncate((range.end - range.start) as usize);
                Ok(bytes.into())
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    pub fn get(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        block_on(self.range(name, range))
    }

    /// Ranges that a listing has shown to exist. Each answer comes with the `T` of its request.
    pub fn get_listed<T>(
        &self,
        wanted: impl Iterator<Item = (T, String, Range<u64>)>,
    ) -> io::Result<Vec<(T, Vec<u8>)>> {
        let get = async |(tag, name, range): (T, String, Range<u64>)| {
            let length = range.end - range.start;
            let whole =
                if_found(self.range(&name, range).await)?.filter(|it| it.len() as u64 == length);
            let differs =
                || io::Error::new(ErrorKind::NotConnected, "an object is not as it was listed");
            Ok((tag, whole.ok_or_else(differs)?))
        };
        in_parallel(wanted.map(get))
    }

    /// The start of an object, and what the server says of it.
    pub fn get_start(&self, name: &str, length: u64) -> io::Result<Option<(ObjectMeta, Bytes)>> {
        let found = if_found(block_on(self.get_object(name, 0..length)))?;
        if let Some((meta, _)) = &found {
            // Garage and R2 name a version in the answer to any PUT, so only a GET tells.
            let is_version = meta.version.as_ref().is_some_and(|it| it != "null");
            self.keeps_versions.store(is_version, Ordering::Relaxed);
        }
        Ok(found)
    }

    pub fn head(&self, name: &str) -> io::Result<Option<ObjectMeta>> {
        block_on(self.head_of(name))
    }

    async fn head_of(&self, name: &str) -> io::Result<Option<ObjectMeta>> {
        if_found(self.answer(Reading, self.store.head(&self.path(name)).await))
    }

    /// The bytes in those of these objects that exist.
    pub fn sizes<'a>(&self, names: &'a [String]) -> io::Result<Vec<(&'a String, u64)>> {
        let size = async |name| {
            Ok((name, self.head_of(String::as_str(name)).await?.map_or(0, |it| it.size)))
        };
        in_parallel(names.iter().map(size))
    }

    pub fn put(&self, name: &str, bytes: &Bytes, mode: &PutMode) -> io::Result<()> {
        let path = self.path(name);
        let put = || self.store.put_opts(&path, bytes.clone().into(), mode.clone().into());
        let outcome = self
            .unless_throttled(|| block_on(async { self.answer(Writing, put().await).map(drop) }));
        outcome.map_err(|error| match error.kind() {
            ErrorKind::NotFound => io::Error::new(ErrorKind::NotConnected, error),
            _ if is_full(&error) => {
                self.room.note_refusal(&error);
                error
            }
            _ => error,
        })
    }

    /// Succeeds for objects that are absent.
    pub fn delete(&self, names: &[String]) -> io::Result<()> {
        let delete = |store: &Arc<dyn ObjectStore>| {
            self.unless_throttled(|| {
                let paths = Vec::from_iter(names.iter().map(|name| Ok(self.path(name))));
                let answers = store.delete_stream(stream::iter(paths).boxed());
                let all = answers.map(|it| if_found(self.answer(Writing, it)).map(drop));
                // The client panics at an error for a key that it has not sent.
                let deleted = workers::containing_panic(|| block_on(all.try_collect::<()>()));
                deleted
                    .unwrap_or_else(|| Err(io::Error::other("it has refused to delete an object")))
            })
        };
        if let Some(store) = self.deleting_singly.get() {
            return delete(store);
        }
        match (delete(&self.store), &self.origin) {
            (Err(error), Some((builder, _))) if refusal::is_not_offered(&error) => {
                let store =
                    self.answer(Writing, builder.clone().with_disable_bulk_delete(true).build())?;
                delete(self.deleting_singly.get_or_init(|| Arc::new(store)))
            }
            (outcome, _) => outcome,
        }
    }

    pub fn deletes_in_batches(&self) -> bool {
        self.deleting_singly.get().is_none()
    }

    /// The client's own retries come too soon for a store that counts by the second.
    fn unless_throttled(&self, write: impl Fn() -> io::Result<()>) -> io::Result<()> {
        const SLICES: u32 = 20;
        for _ in 0..THROTTLED_RETRIES {
            match write() {
                Err(error) if refusal::is_too_often(&error) => {}
                outcome => return outcome,
            }
            self.has_throttled_writes.store(true, Ordering::Relaxed);
            for _ in 0..SLICES {
                std::thread::sleep(THROTTLED_PAUSE / SLICES);
                progress::note();
            }
        }
        write()
    }

    /// The objects and folders directly in a folder. There must be few.
    pub fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let path = self.path(folder);
        let listed = block_on(async {
            self.answer(Listing, self.store.list_with_delimiter(Some(&path)).await)
        })?;
        let all =
            listed.objects.iter().map(|object| &object.location).chain(&listed.common_prefixes);
        Ok(all.filter_map(|path| Some(path.filename()?.to_owned())).collect())
    }

    /// The objects directly in a folder, with their sizes. A page is requested when it is needed.
    pub fn scan(
        self: &Arc<Self>,
        folder: &str,
    ) -> impl Iterator<Item = io::Result<(String, u64)>> + Send + use<> {
        let (client, folder) = (Arc::clone(self), self.path(folder));
        let mut pages = self.store.list(Some(&folder));
        let next =
            move || block_on(async { client.answer(Listing, pages.try_next().await) }).transpose();
        let if_direct = move |ObjectMeta { location, size, .. }| {
            let name = location.filename().filter(|_| location.parent().as_ref() == Some(&folder));
            name.map(|name| (name.to_owned(), size))
        };
        std::iter::from_fn(next).filter_map(move |object| object.map(&if_direct).transpose())
    }
}

fn if_found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
