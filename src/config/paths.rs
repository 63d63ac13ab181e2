//! The paths of backends and the cache: made absolute, and checked against each other and the mount point.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::{BackendConfig, Config, EncryptionConfig, KeySource};
use crate::error::{Error, Result, ensure_config};
use crate::{mounts, workers};

const PATIENCE: Duration = Duration::from_millis(300);

/// `what` says in an error whose path it is.
pub fn absolute(config_file: &Path, what: &str, listed: &str) -> Result<PathBuf> {
    ensure_config!(
        !listed.is_empty() && listed == listed.trim() && !listed.contains(char::is_control),
        "{what} {listed:?} is empty, has a control character, or starts or ends with white \
         space; correct the path"
    );
    let path = match listed.strip_prefix('~') {
        None => config_file.parent().unwrap_or(Path::new("/")).join(listed),
        Some(rest) => {
            let home = std::env::home_dir().filter(|_| rest.is_empty() || rest.starts_with('/'));
            let problem = || format!("cannot expand the `~` of {what} {listed:?}; write it out");
            home.ok_or_else(|| Error::Config(problem()))?.join(rest.trim_start_matches('/'))
        }
    };
    Ok(tidy(&path))
}

/// Without `.`, and without repeated and trailing slashes.
pub fn tidy(path: &Path) -> PathBuf {
    path.components().collect()
}

/// A directory's path without links and, if it exists, its identity, which sees through bind
/// mounts too.
struct Place {
    path: PathBuf,
    identity: Option<(u64, u64)>,
    /// Its identity, and those of the directories above it.
    ancestry: Vec<(u64, u64)>,
}

/// Where each directory really is, with its name and path as listed. One that does not answer at once counts as being where it is
/// listed: opening the pool will find it offline.
fn places(backends: &[BackendConfig]) -> Result<Vec<(&str, &Path, Place)>> {
    let directories: Vec<_> =
        backends.iter().filter_map(|it| Some((&*it.listed, it.path()?))).collect();
    let look = |path: PathBuf| {
        let identify = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
        let path = mounts::resolve(&path).ok()?;
        let ancestry = path.ancestors().filter_map(identify).collect();
        Some(Place { identity: identify(&path), ancestry, path })
    };
    let deadline = Instant::now() + PATIENCE;
    let mut answers = Vec::new();
    for path in directories.iter().map(|(_, path)| path.to_path_buf()) {
        answers.push(workers::spawn(move || look(path))?);
    }
    let places = answers.into_iter().zip(directories).map(|(answer, (name, path))| {
        let unresolved = || Place { path: path.to_owned(), identity: None, ancestry: Vec::new() };
        (name, path, answer.recv_deadline(deadline).ok().flatten().unwrap_or_else(unresolved))
    });
    Ok(places.collect())
}

impl Place {
    /// Whether this is that directory, or lies below it.
    fn is_within(&self, outer: &Self) -> bool {
        self.path.starts_with(&outer.path)
            || outer.identity.is_some_and(|it| self.ancestry.contains(&it))
    }
}

fn cache_place(config: &Config) -> Result<Option<(&str, &Path, Place)>> {
    let entry = config.cache.as_ref().map(|it| std::slice::from_ref(&it.directory));
    Ok(places(entry.unwrap_or_default())?.pop())
}

pub fn check_distinct(config: &Config) -> Result<()> {
    let all: Vec<_> = places(&config.backends)?.into_iter().enumerate().collect();
    if let Some((cache_name, _, cache)) = cache_place(config)? {
        for (_, (name, _, backend)) in &all {
            ensure_config!(
                !cache.is_within(backend) && !backend.is_within(&cache),
                "the cache {cache_name:?} is in or around backend {name:?}; give it a directory of \
                 its own, on a fast disk"
            );
        }
    }
    for (index, (name, path, outer)) in &all {
        for (_, (other_name, other_path, inner)) in all.iter().filter(|(other, _)| other != index) {
            ensure_config!(
                path != other_path,
                "backend {name:?} is listed twice; remove the duplicate"
            );
            ensure_config!(
                outer.path != inner.path
                    && (outer.identity.is_none() || outer.identity != inner.identity),
                "backends {name:?} and {other_name:?} are the same directory, {}, reached through \
                 a symlink or a bind mount; give each backend its own directory",
                outer.path.display()
            );
            ensure_config!(
                !inner.path.starts_with(&outer.path),
                "backend {other_name:?} is nested inside backend {name:?}; \
                 give each backend its own directory"
            );
        }
    }
    Ok(())
}

pub fn check_key_file(config: &Config) -> Result<()> {
    let Some(EncryptionConfig { source: KeySource::File(listed), .. }) = &config.encryption else {
        return Ok(());
    };
    let resolved = workers::each_within([listed.clone()], PATIENCE, |it| mounts::resolve(&it).ok());
    for (name, path, place) in places(&config.backends)?.into_iter().chain(cache_place(config)?) {
        ensure_config!(
            !resolved
                .iter()
                .flatten()
                .chain([listed])
                .any(|key| key.starts_with(path) || key.starts_with(&place.path)),
            "the key file {listed:?} is inside {name:?}, a backend or the cache, so whoever has that has the key; move it"
        );
    }
    Ok(())
}

pub fn check_mount_point(config: &Config, mount_point: &Path) -> Result<()> {
    let shown = mount_point.display();
    let backends = places(&config.backends)?.into_iter().map(|it| ("backend", it));
    for (what, (name, path, place)) in
        backends.chain(cache_place(config)?.map(|it| ("the cache", it)))
    {
        ensure_config!(
            !mount_point.starts_with(&place.path),
            "the mount point {shown} is inside {what} {name:?}; mount somewhere outside the backends and the cache"
        );
        // A path that only passes through the mount point would be cut off as well.
        ensure_config!(
            !place.path.starts_with(mount_point) && !path.starts_with(mount_point),
            "{what} {name:?} is inside the mount point {shown}, which would hide it; \
             mount somewhere else"
        );
    }
    Ok(())
}
