use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::*;

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn open_uncached(path: &Path) -> io::Result<File> {
    let file = File::open(path)?;
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    Ok(file)
}

/// Reads from the daemon, not from the kernel's cache.
pub fn read_uncached(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    io::Read::read_to_end(&mut open_uncached(path)?, &mut bytes).map(|_| bytes)
}

/// Has the daemon read these pages and no others.
pub fn read_range(path: &Path, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let (file, mut bytes) = (open_uncached(path)?, vec![0; length]);
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random)?;
    file.read_exact_at(&mut bytes, offset).map(|()| bytes)
}

#[track_caller]
pub fn assert_holds(path: &Path, expected: &[u8]) {
    assert!(read_uncached(path).unwrap() == expected, "{path:?} has other bytes");
}

/// Hot and cold files, large and small, with links and holes.
pub fn plant_mixed_tree(top: &Path, seed: u64) {
    for class in ["hot", "cold"] {
        let folder = top.join(format!("{class}-{seed}"));
        fs::create_dir_all(folder.join("nested")).unwrap();
        tag(&folder, class);
        let seed = seed * 1000 + class.len() as u64 * 100;
        fs::write(folder.join("large"), noise(seed, 17 * MIB + 123)).unwrap();
        for index in 0..40 {
            let bytes = noise(seed + index + 1, (index * index * 31) as usize);
            fs::write(folder.join(format!("nested/{index}")), bytes).unwrap();
        }
        let sparse = File::create(folder.join("sparse")).unwrap();
        sparse.write_all_at(b"after a hole", MIB as u64).unwrap();
        symlink("nested/7", folder.join("symlink")).unwrap();
        fs::hard_link(folder.join("nested/9"), folder.join("hard link")).unwrap();
    }
}

/// All that a backup would keep of each file under `top`, with its contents as a checksum.
pub fn survey(top: &Path) -> BTreeMap<PathBuf, String> {
    let describe = |entry: walkdir::DirEntry| {
        let (path, it) = (entry.path(), entry.path().symlink_metadata().unwrap());
        let contents = it
            .is_file()
            .then(|| (it.len(), it.nlink(), crc_fast::crc64_nvme(&read_uncached(path).unwrap())));
        let mut names = vec![0; 64 * KIB];
        let length = rustix::fs::llistxattr(path, &mut names[..]).unwrap();
        let names = str::from_utf8(&names[..length]).unwrap().split_terminator('\0');
        let xattrs: BTreeMap<_, _> = names.map(|name| (name, xattr(path, name).ok())).collect();
        let (owner, time) = ((it.uid(), it.gid(), it.rdev()), (it.mtime(), it.mtime_nsec()));
        let text = format!(
            "{:o} {owner:?} {time:?} {contents:?} {:?} {xattrs:?}",
            it.mode(),
            path.read_link().ok()
        );
        (path.strip_prefix(top).unwrap().to_owned(), text)
    };
    walkdir::WalkDir::new(top)
        .min_depth(1)
        .into_iter()
        .map(|entry| describe(entry.unwrap()))
        .collect()
}

/// The groups of all stripes from `inspect`.
pub fn groups(inspection: &Value) -> Vec<&Value> {
    items(&inspection["stripes"]).iter().flat_map(|stripe| items(&stripe["groups"])).collect()
}

pub fn shards(inspection: &Value) -> Vec<&Value> {
    groups(inspection).into_iter().flat_map(|group| items(&group["shards"])).collect()
}

/// The `(r, delta)` of each group of the first stripe.
pub fn localities(inspection: &Value) -> Vec<(u64, u64)> {
    let groups = items(&inspection["stripes"][0]["groups"]).iter();
    groups.map(|group| (number(&group["r"]), number(&group["delta"]))).collect()
}

/// The first range of the inspected file that a shard holds.
pub fn range_in(shard: &Value) -> std::ops::Range<usize> {
    let (offset, length) = (number(&shard["ranges"][0][0]), number(&shard["ranges"][0][1]));
    offset as usize..(offset + length) as usize
}

pub fn flip_byte(path: &Path, offset: u64) {
    let (file, mut byte) = (File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

/// Spoils one 4 KiB block of a stored shard.
pub fn rot_block(shard: &Path, block: u64) {
    flip_byte(shard, 128 + block * 4104 + 100);
}
