//! What happens to a disk that has been chosen to suffer.

use std::sync::Arc;

use fastrand::Rng;

use crate::backend::simulated::{Disk, Objects, PAGE_BYTES};

/// `past` is what the disk held at some earlier time.
pub fn strike(disk: &mut Disk, past: &Objects, random: &mut Rng) {
    match random.u8(0..8) {
        0 => disk.replace(Objects::new()),
        1 => {
            let mut objects = disk.objects.clone();
            objects.retain(|_, _| random.u8(0..4) > 0);
            disk.replace(objects);
        }
        2 => disk.replace(past.clone()),
        3 => disk.is_mounted = !disk.is_mounted,
        4 => disk.flakiness = random.u8(0..60),
        5 => disk.foreign_bytes = random.u64(disk.total_bytes / 2..disk.total_bytes),
        _ => {
            for bytes in disk.objects.values_mut().filter(|bytes| !bytes.is_empty()) {
                let at = random.usize(0..bytes.len());
                match random.u8(0..12) {
                    0..3 => Arc::make_mut(bytes)[at] ^= 1 << random.u8(0..8),
                    3 => Arc::make_mut(bytes).truncate(at),
                    _ => {}
                }
            }
        }
    }
}

/// Gives bad sectors to some of the objects with `word` in their name.
pub fn scratch(disk: &mut Disk, word: &str, random: &mut Rng) {
    for (name, bytes) in disk.objects.iter().filter(|(name, _)| name.contains(word)) {
        if random.bool() {
            disk.bad_pages.insert((name.clone(), random.usize(0..=bytes.len()) / PAGE_BYTES));
        }
    }
}

/// Ends the faults that last. What they have destroyed stays so.
pub fn relent(disk: &mut Disk) {
    (disk.is_mounted, disk.flakiness, disk.foreign_bytes) = (true, 0, 0);
}
