//! Requests to one prefix of a bucket, with errors as the [`Backend`](super::Backend) trait has them.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::{
    BackoffConfig, ClientOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutResult,
    RetryConfig, UpdateVersion,
};
use tokio::runtime::Runtime;

use super::credentials;
use crate::backend::is_local_limit;
use crate::config::BucketConfig;
use crate::error::{Error, Result};

const RETRIES: usize = 3;

/// Started by the first request, so that a pool of directories has no runtime at all.
pub fn runtime() -> io::Result<&'static Runtime> {
    static RUNTIME: OnceLock<Runtime> = OnceLock::new();
    if let Some(runtime) = RUNTIME.get() {
        return Ok(runtime);
    }
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let mut started = Some(builder.worker_threads(2).thread_name("s3").enable_all().build()?);
    Ok(RUNTIME.get_or_init(|| started.take().expect("it was set just above")))
}

pub fn block_on<T>(request: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    runtime()?.block_on(request)
}

pub fn if_still(found: ObjectMeta) -> PutMode {
    PutMode::Update(UpdateVersion { e_tag: found.e_tag, version: found.version })
}

pub struct Client {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    /// Servers quote these in their errors, which end up in logs and in `status`.
    secrets: Vec<String>,
}

impl Client {
    pub fn connect(config: &BucketConfig, io_timeout: Duration) -> Result<Self> {
        let keys = credentials::load(config)?;
        let backoff = BackoffConfig {
            init_backoff: io_timeout / 100,
            max_backoff: io_timeout / 8,
            base: 2.0,
        };
        let options =
            ClientOptions::new().with_connect_timeout(io_timeout / 2).with_timeout(6 * io_timeout);
        // With keys given, the client never asks a cloud's metadata service for any.
        let mut builder = AmazonS3Builder::new()
            .with_client_options(options.with_allow_http(true))
            .with_retry(RetryConfig {
                backoff,
                max_retries: RETRIES,
                retry_timeout: io_timeout / 2,
            })
            .with_bucket_name(&config.bucket)
            .with_region(&config.region)
            .with_access_key_id(&keys.id)
            .with_secret_access_key(&keys.secret)
            // Blocks and frames have their own checksums, and hashing them again costs more than coding.
            .with_unsigned_payload(true);
        if let Some(endpoint) = &config.endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        if let Some(token) = &keys.token {
            builder = builder.with_token(token);
        }
        let store = builder
            .build()
            .map_err(|error| Error::Config(format!("bucket {}: {error}", config.bucket)))?;
        Ok(Self::over(
            Arc::new(store),
            &config.prefix,
            [keys.id, keys.secret].into_iter().chain(keys.token).collect(),
        ))
    }

    pub fn over(store: Arc<dyn ObjectStore>, prefix: &str, secrets: Vec<String>) -> Self {
        Self { store, prefix: prefix.into(), secrets }
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain(Path::from(name).parts()).collect()
    }

    /// Only the server's word that one object is absent is `NotFound`. All else is no answer, or a
    /// limit of this machine.
    fn failure(&self, error: object_store::Error) -> io::Error {
        use object_store::Error::*;
        let mut cause: &dyn std::error::Error = &error;
        while let Some(deeper) = cause.source() {
            cause = deeper;
            if let Some(limit) = cause.downcast_ref().filter(|it| is_local_limit(it)) {
                return limit
                    .raw_os_error()
                    .map_or(limit.kind().into(), io::Error::from_raw_os_error);
            }
        }
        let text = cause.to_string();
        let element = |tag: &str| Some(text.split_once(&format!("<{tag}>"))?.1.split_once("</")?.0);
        let (kind, what) = match error {
            NotFound { .. } if element("Code") != Some("NoSuchBucket") => {
                (ErrorKind::NotFound, "not found")
            }
            AlreadyExists { .. } | Precondition { .. } => (ErrorKind::WouldBlock, "it is taken"),
            PermissionDenied { .. } | Unauthenticated { .. } => {
                (ErrorKind::NotConnected, "access denied")
            }
            _ if text.contains("403 Forbidden") => (ErrorKind::NotConnected, "access denied"),
            _ if text.contains("416 Range Not") || text.contains("range starting at") => {
                (ErrorKind::UnexpectedEof, "past the end")
            }
            _ => (ErrorKind::NotConnected, "request failed"),
        };
        let redact = |text: String, secret: &String| text.replace(secret, "(redacted)");
        let detail =
            self.secrets.iter().fold(element("Message").unwrap_or(&text).to_owned(), redact);
        io::Error::new(kind, format!("{what}: {}", detail.chars().take(300).collect::<String>()))
    }

    pub async fn get(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        let length = (range.end - range.start) as usize;
        // A request cannot ask for nothing.
        let asked = range.start..range.end.max(range.start + 1);
        match self
            .store
            .get_range(&self.path(name), asked)
            .await
            .map_err(|error| self.failure(error))
        {
            Ok(mut bytes) => {
                bytes.truncate(length);
                Ok(bytes.into())
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    /// A short object, and what the server says of it.
    pub async fn get_small(&self, name: &str) -> io::Result<(ObjectMeta, Bytes)> {
        let options =
            object_store::GetOptions { range: Some((0..1024).into()), ..Default::default() };
        let found = self
            .store
            .get_opts(&self.path(name), options)
            .await
            .map_err(|error| self.failure(error))?;
        Ok((found.meta.clone(), found.bytes().await.map_err(|error| self.failure(error))?))
    }

    /// The condition that an object is still as it is now, be that absent.
    pub async fn if_unchanged(&self, name: &str) -> io::Result<PutMode> {
        match self.store.head(&self.path(name)).await.map_err(|error| self.failure(error)) {
            Ok(found) => Ok(if_still(found)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(PutMode::Create),
            Err(error) => Err(error),
        }
    }

    pub async fn put(&self, name: &str, bytes: Bytes, mode: PutMode) -> io::Result<PutResult> {
        self.store
            .put_opts(&self.path(name), bytes.into(), mode.into())
            .await
            .map_err(|error| self.failure(error))
    }

    /// The names directly in a folder, through all pages, each with its size if it is an object.
    pub async fn list(&self, folder: &str) -> io::Result<Vec<(String, Option<u64>)>> {
        let listed = self.store.list_with_delimiter(Some(&self.path(folder))).await;
        let listed = listed.map_err(|error| self.listing_failure(error))?;
        let objects = listed.objects.iter().map(|object| (&object.location, Some(object.size)));
        let all = objects.chain(listed.common_prefixes.iter().map(|folder| (folder, None)));
        Ok(all.filter_map(|(path, size)| Some((path.filename()?.to_owned(), size))).collect())
    }

    /// The objects directly in a folder, with their sizes. A page is requested when it is needed.
    pub fn scan(self: &Arc<Self>, folder: &str) -> BoxStream<'static, io::Result<(String, u64)>> {
        let (client, folder) = (Arc::clone(self), self.path(folder));
        let objects = self.store.list(Some(&folder)).map_err(move |it| client.listing_failure(it));
        let if_direct = move |object: ObjectMeta| {
            let name = object
                .location
                .filename()
                .filter(|_| object.location.parent().as_ref() == Some(&folder));
            std::future::ready(Ok(name.map(|name| (name.to_owned(), object.size))))
        };
        objects.try_filter_map(if_direct).boxed()
    }

    /// A listing that fails never shows that something is absent.
    fn listing_failure(&self, error: object_store::Error) -> io::Error {
        match self.failure(error) {
            limit if is_local_limit(&limit) => limit,
            other => io::Error::new(ErrorKind::NotConnected, other),
        }
    }

    /// Returns the bytes that it has freed.
    pub async fn delete(&self, name: &str) -> io::Result<u64> {
        match self.store.head(&self.path(name)).await.map_err(|error| self.failure(error)) {
            Ok(found) => self.delete_all(vec![name.into()]).await.map(|()| found.size),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(0),
            Err(error) => Err(error),
        }
    }

    pub async fn delete_all(&self, names: Vec<String>) -> io::Result<()> {
        let paths: Vec<_> = names.iter().map(|name| Ok(self.path(name))).collect();
        let deleted = self.store.delete_stream(stream::iter(paths).boxed());
        deleted.try_collect::<Vec<_>>().await.map(drop).map_err(|error| self.failure(error))
    }
}
