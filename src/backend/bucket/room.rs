//! How much more a bucket takes. S3 does not say, so it is counted, and learnt from a refusal.

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// What a bucket without a `capacity` counts as.
const UNLIMITED_BYTES: u64 = 1 << 50;

pub struct Room {
    capacity_bytes: Option<u64>,
    /// The bytes in each folder as last listed, and as changed since.
    used: Mutex<HashMap<String, u64>>,
    /// What the folders that have not been listed are thought to hold besides.
    unlisted_bytes: Mutex<u64>,
    quota: Mutex<Option<Quota>>,
}

struct Quota {
    answer: String,
    met_at: Instant,
    /// What has been deleted since, less what has been written.
    free_bytes: u64,
}

impl Room {
    pub fn new(capacity_bytes: Option<u64>) -> Self {
        let (used, unlisted_bytes, quota) = Default::default();
        Self { capacity_bytes, used, unlisted_bytes, quota }
    }

    pub fn total_bytes(&self) -> u64 {
        self.capacity_bytes.unwrap_or(UNLIMITED_BYTES).min(UNLIMITED_BYTES)
    }

    pub fn free_bytes(&self) -> u64 {
        let unlisted = *self.unlisted_bytes.lock();
        let used = self.used.lock().values().fold(unlisted, |sum, it| sum.saturating_add(*it));
        let counted = self.total_bytes().saturating_sub(self.capacity_bytes.map_or(0, |_| used));
        self.quota.lock().as_ref().map_or(counted, |quota| quota.free_bytes.min(counted))
    }

    /// Whether it matters how much a deletion frees. Finding out costs requests.
    pub fn is_limited(&self) -> bool {
        self.capacity_bytes.is_some() || self.quota.lock().is_some()
    }

    pub fn note_listed(&self, folder: &str, bytes: u64) {
        let known = self.used.lock().insert(folder.into(), bytes).unwrap_or(0);
        let mut unlisted = self.unlisted_bytes.lock();
        *unlisted = unlisted.saturating_sub(bytes.saturating_sub(known));
    }

    pub fn expect_unlisted(&self, bytes: u64) {
        *self.unlisted_bytes.lock() = bytes;
    }

    pub fn note_written(&self, name: &str, bytes: u64) {
        self.note_change(name, bytes as i64);
    }

    pub fn note_deleted(&self, name: &str, bytes: u64) {
        self.note_change(name, -i64::try_from(bytes).unwrap_or(0));
    }

    /// Folders that come and go must not add up.
    pub fn forget(&self, folder: &str) {
        self.used.lock().remove(folder);
    }

    fn note_change(&self, name: &str, bytes: i64) {
        let folder = name.rsplit_once('/').map_or("", |(folder, _)| folder);
        let mut used = self.used.lock();
        let own = used.entry(folder.into()).or_default();
        *own = own.saturating_add_signed(bytes);
        if let Some(quota) = &mut *self.quota.lock() {
            quota.free_bytes = quota.free_bytes.saturating_add_signed(-bytes);
        }
    }

    pub fn note_refusal(&self, error: &io::Error) {
        let quota = Quota { answer: error.to_string(), met_at: Instant::now(), free_bytes: 0 };
        *self.quota.lock() = Some(quota);
    }

    /// What the store said when it was last full.
    pub fn quota_answer(&self) -> Option<String> {
        self.quota.lock().as_ref().map(|quota| quota.answer.clone())
    }

    /// True if there was one of at least that age.
    pub fn forget_quota(&self, age: Duration) -> bool {
        self.quota.lock().take_if(|quota| quota.met_at.elapsed() >= age).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_that_are_expected_count_until_they_are_listed_and_only_once() {
        let room = Room::new(Some(100));
        room.expect_unlisted(60);
        room.note_written("a/new", 10);
        assert_eq!(room.free_bytes(), 30);
        for _ in 0..2 {
            room.note_listed("a", 50);
            assert_eq!(room.free_bytes(), 30);
        }
        room.expect_unlisted(0);
        assert_eq!(room.free_bytes(), 50);
    }
}
