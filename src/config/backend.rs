//! One entry of `backends`: a directory or a bucket.

use std::path::{Path, PathBuf};

use url::Url;

use super::{Addressing, paths, syntax};
use crate::error::{Error, Result, ensure_config};

#[derive(Clone, Debug)]
pub struct BackendConfig {
    /// As written in the file.
    pub listed: String,
    /// As reports show it: an absolute path, or a URL. No two backends have the same.
    pub location: String,
    pub kind: BackendKind,
    /// What it fails together with.
    pub domain: Option<String>,
    /// Whether other machines can reach a directory. `None` goes by its filesystem.
    pub is_shared: Option<bool>,
    /// It stands by, to take the place of a member.
    pub is_spare: bool,
}

#[derive(Clone, Debug)]
pub enum BackendKind {
    /// Absolute, with its links not yet followed.
    Directory(PathBuf),
    Bucket(BucketConfig),
}

#[derive(Clone, Debug, Default)]
pub struct BucketConfig {
    pub bucket: String,
    /// Without slashes at its ends.
    pub prefix: String,
    /// `None` for AWS.
    pub endpoint: Option<String>,
    pub region: String,
    pub addressing: Addressing,
    pub ca_file: Option<PathBuf>,
    pub capacity_bytes: Option<u64>,
    pub profile: Option<String>,
    pub credentials_file: Option<PathBuf>,
}

impl BucketConfig {
    /// Where requests go. `None` for AWS.
    pub fn server_url(&self) -> Option<String> {
        self.endpoint.as_ref().map(|endpoint| match self.addressing {
            Addressing::Path => endpoint.clone(),
            Addressing::Virtual => endpoint.replacen("://", &format!("://{}.", self.bucket), 1),
        })
    }
}

impl BackendConfig {
    pub fn path(&self) -> Option<&Path> {
        if let BackendKind::Directory(path) = &self.kind { Some(path) } else { None }
    }

    /// Unlike the location, this tells it from any backend of another configuration too.
    pub fn identity(&self) -> String {
        match &self.kind {
            BackendKind::Directory(_) => self.location.clone(),
            BackendKind::Bucket(it) => format!("{:?} {}/{}", it.endpoint, it.bucket, it.prefix),
        }
    }

    fn new(file: &Path, mut entry: syntax::Backend) -> Result<Self> {
        let domain = entry.domain.take().map(|domain| domain.trim().to_lowercase());
        let (is_shared, is_spare) = (entry.shared.take(), entry.spare.take() == Some(true));
        let (listed, kind) = match (entry.path.take(), entry.url.take()) {
            (Some(path), None) if !path.contains("://") => {
                ensure_config!(
                    entry == syntax::Backend::default(),
                    "backend {path:?} is a directory, and has settings that only a `url` takes; remove them"
                );
                (path.clone(), BackendKind::Directory(paths::absolute(file, "backend", &path)?))
            }
            (Some(url), None) | (None, Some(url)) => {
                ensure_config!(
                    is_shared.is_none(),
                    "only a directory takes `shared`, since a bucket always is; remove it"
                );
                (url.clone(), BackendKind::Bucket(bucket(file, &url, entry)?))
            }
            _ => return Err(Error::Config("give each backend either a `path` or a `url`".into())),
        };
        let location = match &kind {
            BackendKind::Directory(path) => path.to_string_lossy().into_owned(),
            BackendKind::Bucket(it) => {
                format!("s3://{}/{}", it.bucket, it.prefix).trim_end_matches('/').into()
            }
        };
        Ok(Self { listed, location, kind, domain, is_shared, is_spare })
    }
}

pub(super) fn all(file: &Path, entries: Vec<syntax::Backend>) -> Result<Vec<BackendConfig>> {
    let plain: Vec<_> =
        entries.into_iter().map(|entry| BackendConfig::new(file, entry)).collect::<Result<_>>()?;
    let mut backends = plain.clone();
    for (index, backend) in backends.iter_mut().enumerate() {
        let BackendKind::Bucket(own) = &backend.kind else { continue };
        for (_, other) in plain.iter().enumerate().filter(|(other_index, _)| *other_index != index)
        {
            let BackendKind::Bucket(theirs) = &other.kind else { continue };
            let location = &plain[index].location;
            ensure_config!(
                own.endpoint != theirs.endpoint
                    || !format!("{}/", other.location).starts_with(&format!("{location}/")),
                "backend {} is listed twice, or nested inside {location}; give each backend its own prefix",
                other.location
            );
            // The same name on two servers is two places.
            if other.location == *location {
                backend.location =
                    format!("{location} at {}", own.endpoint.as_deref().unwrap_or("AWS"));
                backend.listed = backend.location.clone();
            }
        }
    }
    Ok(backends)
}

fn is_plain_name(name: &str) -> bool {
    !name.is_empty()
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

fn bucket(file: &Path, url: &str, entry: syntax::Backend) -> Result<BucketConfig> {
    // Neither message quotes the value, which may hold a password.
    let path = url.trim().strip_prefix("s3://").filter(|rest| !rest.contains(['@', '?', '#', ':']));
    let (bucket, prefix) =
        path.map(|path| path.split_once('/').unwrap_or((path, ""))).unwrap_or_default();
    ensure_config!(
        is_plain_name(bucket),
        "a backend's `url` must have the form \"s3://bucket/prefix\"; the server goes in `endpoint`, \
         and keys in a credentials file"
    );
    let endpoint = entry.endpoint.map(|text| {
        let url = Url::parse(&text).ok().filter(|it| ["http", "https"].contains(&it.scheme()));
        let plain = url.filter(|it| it.username().is_empty() && it.password().is_none() && it.query().is_none());
        plain.map(|it| it.as_str().trim_end_matches('/').to_owned()).ok_or_else(|| {
            Error::Config(format!("the `endpoint` of bucket {bucket} must have the form \"https://host:port\", with no password"))
        })
    });
    let region = entry.region.unwrap_or("us-east-1".into());
    ensure_config!(
        is_plain_name(&region),
        "the `region` of bucket {bucket} must be a plain name such as \"eu-west-1\""
    );
    let (endpoint, addressing) = (endpoint.transpose()?, entry.addressing.unwrap_or_default());
    let path =
        |given: Option<String>| given.map(|it| paths::absolute(file, "the file", &it)).transpose();
    let config = BucketConfig {
        bucket: bucket.into(),
        prefix: prefix.split('/').filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/"),
        endpoint,
        addressing,
        ca_file: path(entry.ca_file)?,
        region,
        capacity_bytes: entry.capacity,
        profile: entry.profile,
        credentials_file: path(entry.credentials_file)?,
    };
    let has_host_name = |text: &String| Url::parse(text).is_ok_and(|it| it.domain().is_some());
    ensure_config!(
        addressing == Addressing::Path
            || config.endpoint.iter().chain(&config.server_url()).all(has_host_name),
        "virtual addressing puts the name of bucket {bucket} before that of its `endpoint`; give a \
         host name there, or remove `addressing`"
    );
    Ok(config)
}
