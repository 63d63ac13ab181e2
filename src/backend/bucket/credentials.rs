//! Access keys, from the environment or a file in the format of `~/.aws/credentials`.

use std::path::PathBuf;

use crate::config::BucketConfig;
use crate::error::{Error, Result};

/// Not `Debug`, so that it cannot be logged by accident.
pub struct Keys {
    pub id: String,
    pub secret: String,
    pub token: Option<String>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn keys(get: impl Fn(&str) -> Option<String>) -> Option<Keys> {
    let token = get("aws_session_token");
    Some(Keys { id: get("aws_access_key_id")?, secret: get("aws_secret_access_key")?, token })
}

/// The environment comes first, unless the backend names a profile or a file.
pub fn load(config: &BucketConfig) -> Result<Keys> {
    if (&config.profile, &config.credentials_file) == (&None, &None)
        && let Some(keys) = keys(|name| variable(&name.to_uppercase()))
    {
        return Ok(keys);
    }
    let profile =
        config.profile.clone().or_else(|| variable("AWS_PROFILE")).unwrap_or("default".into());
    let file = (config.credentials_file.clone())
        .or_else(|| variable("AWS_SHARED_CREDENTIALS_FILE").map(PathBuf::from))
        .unwrap_or_else(|| std::env::home_dir().unwrap_or_default().join(".aws/credentials"));
    // A parser's message could quote a secret, so only the line is passed on.
    let problem = match ini::Ini::load_from_file_noescape(&file) {
        Ok(ini) => match keys(|name| {
            ini.get_from(Some(&profile), name).filter(|it| !it.is_empty()).map(Into::into)
        }) {
            Some(keys) => return Ok(keys),
            None => format!("has no keys under [{profile}]"),
        },
        Err(ini::Error::Io(error)) => format!("cannot be read: {error}"),
        Err(ini::Error::Parse(error)) => format!("is malformed in line {}", error.line),
    };
    Err(Error::Config(format!(
        "no credentials for bucket {}: {} {problem}; put aws_access_key_id and aws_secret_access_key \
         there, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
        config.bucket,
        file.display()
    )))
}
