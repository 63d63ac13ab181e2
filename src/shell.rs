//! Words for the commands that messages suggest.

use std::path::Path;

/// As one word of a shell. A word with a NUL, which no path has, is left as it is.
pub fn quoted(word: &str) -> String {
    shlex::try_quote(word).map_or(word.into(), Into::into)
}

/// How a command names a pool: by its mount point if it has one, and otherwise by its configuration.
pub fn pool_arguments(mount_point: Option<&Path>, config_file: &Path) -> String {
    match mount_point {
        Some(path) => quoted(&path.to_string_lossy()),
        None => format!("--backends {}", quoted(&config_file.to_string_lossy())),
    }
}
