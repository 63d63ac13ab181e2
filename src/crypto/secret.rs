//! A passphrase, or the contents of a key file.

use std::fmt;
use std::io::{self, Read};

use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

const MAX_BYTES: usize = 64 << 10;
const RECOVERY_BYTES: usize = 24;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub const EMPTY: io::ErrorKind = io::ErrorKind::InvalidData;

    /// Reads to the end. One line end there is no part of it.
    pub fn read(from: impl Read) -> io::Result<Self> {
        // A vector that grew would leave copies behind.
        let most_bytes = MAX_BYTES + b"\r\n".len() + 1;
        let mut read = Zeroizing::new(Vec::with_capacity(2 * most_bytes));
        from.take(most_bytes as u64).read_to_end(&mut read)?;
        let line = read.strip_suffix(b"\r\n").or(read.strip_suffix(b"\n"));
        match line.unwrap_or(&read) {
            [] => Err(io::Error::new(Self::EMPTY, "it is empty")),
            bytes if bytes.len() > MAX_BYTES => Err(io::Error::other("it is longer than 64 KiB")),
            bytes => Ok(Self(bytes.into())),
        }
    }

    /// One that nobody can guess, and that is easy to write down.
    pub fn generate() -> Zeroizing<String> {
        let bytes = Zeroizing::new(super::random::<RECOVERY_BYTES>());
        let groups = bytes.chunks(3).map(|it| format!("{:02x}{:02x}{:02x}", it[0], it[1], it[2]));
        Vec::from_iter(groups).join("-").into()
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("<secret>")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_line_end_is_dropped_and_limits_hold() {
        let read = |bytes: &[u8]| Secret::read(bytes).ok().map(|it| it.0.clone());
        for (given, kept) in
            [("a", "a"), ("a\n", "a"), ("a\r\n", "a"), (" a\n\n", " a\n"), ("a\r", "a\r")]
        {
            assert_eq!(read(given.as_bytes()), Some(kept.into()));
        }
        let longest = [&[0; MAX_BYTES][..], b"\r\n"].concat();
        assert_eq!(read(&longest).map(|it| it.len()), Some(MAX_BYTES));
        assert_eq!(
            [read(b""), read(b"\n"), read(&[&longest[..], b"\n"].concat())],
            [None, None, None]
        );
        assert!(Secret::read(io::repeat(1)).is_err());
    }
}
