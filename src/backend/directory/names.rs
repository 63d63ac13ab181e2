//! Tells the names that a pool gives its files and folders from those that other programs leave.

use std::ffi::OsStr;

use crate::backend::LABEL;
use crate::ids::is_full_hex;

fn is_hex(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn is_number(text: &str) -> bool {
    text.parse::<u32>().is_ok()
}

/// Staging does not count, since nothing is lost with it.
pub fn is_own(name: &OsStr) -> bool {
    match name.to_str().unwrap_or_default().split(['-', '.']).collect::<Vec<_>>()[..] {
        [LABEL | "meta" | "shards"] => true,
        [folder] => is_full_hex(folder) || (folder.len() == 2 && is_hex(folder)),
        ["checkpoint" | "journal", epoch, nonce, generation] => {
            is_number(epoch) && is_full_hex(nonce) && is_number(generation)
        }
        [stripe, number] => is_full_hex(stripe) && is_number(number),
        [stripe, group, row] => {
            is_full_hex(stripe) && group.strip_prefix('g').is_some_and(is_hex) && is_number(row)
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backups_and_litter_are_not_ours() {
        let own = "label meta shards 0f c3ddb1dc6977dd59 journal-2-c3ddb1dc6977dd59-0 \
                   0000000100000002.4 0000000100000002.g1a.0";
        for name in own.split(' ') {
            assert!(is_own(name.as_ref()), "{name}");
            for other in [format!("{name}~"), format!("{name}.bak"), format!("._{name}")] {
                assert!(!is_own(other.as_ref()), "{other}");
            }
        }
        for name in [".DS_Store", "Thumbs.db", "@eaDir", ".nfs0001", "lost+found", "tmp", ""] {
            assert!(!is_own(name.as_ref()), "{name}");
        }
    }
}
