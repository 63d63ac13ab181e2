//! Which lives are compressed or encrypted.

use crate::config::{Config, EncryptionConfig, KeySource};
use crate::crypto::Cost;

pub const KEY: &str = "the first key";
pub const BOTH: &str = "compression = 'zstd'\nencryption = {}";

pub fn settings_for(seed: u64) -> &'static str {
    ["", "compression = 'zstd'", "", "encryption = {}", "", BOTH][(seed / 4 % 6) as usize]
}

/// If it is encrypted. Nobody is asked, and nothing takes long.
pub fn with_key(config: Config, key: &'static str) -> Config {
    let known = EncryptionConfig { source: KeySource::Known(key), cost: Cost::TRIFLING };
    Config { encryption: config.encryption.and(Some(known)), ..config }
}
