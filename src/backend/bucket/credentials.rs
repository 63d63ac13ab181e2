//! Access keys, from the environment or a file in the format of `~/.aws/credentials`.

use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::Mutex;

use crate::config::BucketConfig;
use crate::error::{Error, Result};

/// Keys that expire are replaced in their file, so that is read again whenever it has changed.
pub struct Keys {
    /// The file and the profile.
    source: Option<(PathBuf, String)>,
    loaded: Mutex<Loaded>,
}

struct Loaded {
    current: Arc<AwsCredential>,
    /// Requests that are under way may still have these.
    previous: Option<Arc<AwsCredential>>,
    stamp: Option<Stamp>,
}

/// A file's inode, length and change time.
type Stamp = (u64, u64, i64, i64);

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn stamp(file: &Path) -> Option<Stamp> {
    file.metadata().ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
}

fn keys(get: impl Fn(&str) -> Option<String>) -> Option<Arc<AwsCredential>> {
    // They go into headers, and the client panics at what no header may hold.
    let is_plain = |text: &String| text.bytes().all(|byte| byte.is_ascii_graphic());
    let get = |name| get(name).map(|text| text.trim().to_owned());
    let (key_id, secret_key) = (get("aws_access_key_id")?, get("aws_secret_access_key")?);
    let token = get("aws_session_token");
    (is_plain(&key_id) && token.iter().all(is_plain))
        .then(|| Arc::new(AwsCredential { key_id, secret_key, token }))
}

/// A parser's message could quote a secret, so only the line is passed on.
fn read(file: &Path, profile: &str) -> Result<Arc<AwsCredential>, String> {
    let ini = ini::Ini::load_from_file_noescape(file).map_err(|error| match error {
        ini::Error::Io(error) => format!("cannot be read: {error}"),
        ini::Error::Parse(error) => format!("is malformed in line {}", error.line),
    })?;
    keys(|name| ini.get_from(Some(profile), name).filter(|it| !it.is_empty()).map(Into::into))
        .ok_or_else(|| format!("has no keys under [{profile}]"))
}

impl Keys {
    /// The environment comes first, unless the backend names a profile or a file.
    pub fn load(config: &BucketConfig) -> Result<Self> {
        let from = |source, current, stamp| Self {
            source,
            loaded: Mutex::new(Loaded { current, previous: None, stamp }),
        };
        if (&config.profile, &config.credentials_file) == (&None, &None)
            && let Some(keys) = keys(|name| variable(&name.to_uppercase()))
        {
            return Ok(from(None, keys, None));
        }
        let profile =
            config.profile.clone().or_else(|| variable("AWS_PROFILE")).unwrap_or("default".into());
        let file = (config.credentials_file.clone())
            .or_else(|| variable("AWS_SHARED_CREDENTIALS_FILE").map(PathBuf::from))
            .unwrap_or_else(|| std::env::home_dir().unwrap_or_default().join(".aws/credentials"));
        let (file, stamp) = (std::path::absolute(&file)?, stamp(&file));
        let keys = read(&file, &profile).map_err(|problem| {
            Error::Config(format!(
                "no credentials for bucket {}: {} {problem}; put aws_access_key_id and \
                 aws_secret_access_key there, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
                config.bucket,
                file.display()
            ))
        })?;
        Ok(from(Some((file, profile)), keys, stamp))
    }

    fn current(&self) -> Arc<AwsCredential> {
        let mut loaded = self.loaded.lock();
        // A file that is being rewritten has no keys for a moment, and the old ones may still work.
        if let Some((file, profile)) = &self.source
            && let stamp = stamp(file)
            && stamp != loaded.stamp
            && let Ok(keys) = read(file, profile)
        {
            let previous = Some(Arc::clone(&loaded.current));
            *loaded = Loaded { current: keys, previous, stamp };
        }
        Arc::clone(&loaded.current)
    }

    /// Servers quote keys in their errors, which end up in logs and in `status`.
    pub fn redact(&self, text: &str) -> String {
        let loaded = self.loaded.lock();
        let all = std::iter::once(&loaded.current).chain(&loaded.previous);
        let secrets = all.flat_map(|it| [&it.key_id, &it.secret_key].into_iter().chain(&it.token));
        secrets.fold(text.into(), |text: String, secret| text.replace(secret, "(redacted)"))
    }
}

/// So that they cannot be logged by accident.
impl fmt::Debug for Keys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Keys")
    }
}

#[async_trait::async_trait]
impl CredentialProvider for Keys {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        Ok(self.current())
    }
}
