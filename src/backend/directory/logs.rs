//! Appends to logs. One that grows by small steps gets zeros ahead of its end.
//!
//! A sync that lengthens a file must also commit the filesystem's journal, which on a hard disk takes
//! three times as long as overwriting those zeros.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;

use super::disturbed;

const LONGEST_SMALL_APPEND: usize = 64 << 10;
const APPENDS_BEFORE_PADDING: u32 = 8;
/// Nor are there ever more zeros than other bytes.
const MOST_ZEROS: u64 = 256 << 10;
/// On a disk with less, they might take the room of a checkpoint.
const LEAST_FREE_BYTES: u64 = 64 << 20;
const PAGE_BYTES: u64 = 4096;
const WITNESS_BYTES: usize = 32;

pub struct Logs {
    /// Where writes are copied anyway, it would only cost more.
    may_pad: bool,
    last_appends: Mutex<HashMap<String, LastAppend>>,
}

/// The length of a padded file does not show that an older copy has taken its place, but this does.
struct LastAppend {
    offset: u64,
    end: u64,
    first_bytes: Vec<u8>,
    small_count: u32,
}

impl LastAppend {
    fn is_in(&self, file: &File) -> io::Result<bool> {
        let mut found = vec![0; self.first_bytes.len()];
        file.read_exact_at(&mut found, self.offset).map(|()| found == self.first_bytes)
    }
}

impl Logs {
    pub fn new(may_pad: bool) -> Self {
        Self { may_pad, last_appends: Mutex::default() }
    }

    pub fn forget(&self, name: &str) {
        self.last_appends.lock().remove(name);
    }

    /// Fails unless the log ends at `offset`. It does not sync.
    pub fn append(&self, file: &File, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let last = self.last_appends.lock().remove(name).filter(|last| last.end == offset);
        let (length, end) = (file.metadata()?.len(), offset + bytes.len() as u64);
        let is_padded = |last: &LastAppend| last.small_count >= APPENDS_BEFORE_PADDING;
        let ends_there = match last.as_ref().filter(|last| length >= offset && is_padded(last)) {
            Some(last) => last.is_in(file)?,
            None => length == offset,
        };
        if !ends_there {
            return Err(disturbed());
        }
        // A part of a page that has left the cache would have to be read first.
        let filler = end.next_multiple_of(PAGE_BYTES).min(length).saturating_sub(end) as usize;
        match filler {
            0 => file.write_all_at(bytes, offset)?,
            _ => file.write_all_at(&[bytes, &vec![0; filler]].concat(), offset)?,
        }
        let is_small = self.may_pad && bytes.len() <= LONGEST_SMALL_APPEND;
        let small_count = last.map_or(0, |it| it.small_count).saturating_add(is_small.into());
        let first_bytes = bytes[..bytes.len().min(WITNESS_BYTES)].to_vec();
        let own = LastAppend { offset, end, first_bytes, small_count };
        if is_small && is_padded(&own) && end >= length && has_room(file) {
            // A failure that matters shows in the sync.
            let _ = file.write_all_at(&vec![0; end.min(MOST_ZEROS) as usize], end);
        }
        self.last_appends.lock().insert(name.into(), own);
        Ok(())
    }
}

fn has_room(file: &File) -> bool {
    rustix::fs::fstatvfs(file)
        .is_ok_and(|it| it.f_bavail.saturating_mul(it.f_frsize) >= LEAST_FREE_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_follow_a_busy_log_and_hide_no_lost_append() {
        let (logs, file) = (Logs::new(true), tempfile::NamedTempFile::new().unwrap());
        let append = |index: u8| {
            logs.append(file.as_file(), "log", 100 * u64::from(index), &[index + 1; 100])
        };
        let (mut lengths, mut older) = (Vec::new(), Vec::new());
        for index in 0..100 {
            older = std::fs::read(&file).unwrap();
            append(index).unwrap();
            lengths.push(file.as_file().metadata().unwrap().len());
        }
        lengths.dedup();
        assert_eq!(lengths[6..], [700, 1600, 3200, 6400, 12_800]);
        let expected = (0..128).flat_map(|index| [if index < 100 { index + 1 } else { 0 }; 100]);
        assert!(std::fs::read(&file).unwrap().into_iter().eq(expected));
        std::fs::write(&file, older).unwrap();
        assert_eq!(append(100).unwrap_err().kind(), io::ErrorKind::NotFound);
    }
}
