//! How values become bytes on a backend, and the checksum over them. Only this file knows bincode.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// No stored value is longer, so a damaged length cannot cause a large allocation.
pub const MAX_VALUE_BYTES: usize = 1 << 20;

pub fn encode_into(value: &impl Serialize, bytes: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, bytes, bincode::config::standard())
        .expect("stored types have known lengths, and a vector accepts every write");
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_into(value, &mut bytes);
    bytes
}

/// Of its encoding.
pub fn length(value: &impl Serialize) -> usize {
    let mut counter = bincode::enc::write::SizeWriter::default();
    let _ = bincode::serde::encode_into_writer(value, &mut counter, bincode::config::standard());
    counter.bytes_written
}

/// Takes one value off the front of `bytes`.
pub fn decode<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let config = bincode::config::standard().with_limit::<MAX_VALUE_BYTES>();
    let (value, used) = bincode::serde::decode_from_slice(bytes, config).ok()?;
    *bytes = &bytes[used..];
    Some(value)
}

/// CRC-64/NVME.
pub fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::crc64_nvme(bytes)
}

/// A checksum that holds only for the object with this `key`, at this `position` in it.
pub fn bound_checksum(key: u64, position: u64, bytes: &[u8]) -> u64 {
    // An odd multiplier gives each position its own mask.
    checksum(bytes) ^ key.wrapping_add(position.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golden_bytes() {
        let value = (7u8, 250u32, 251u64, -2i64, Some("ab"), vec![true], 1u64 << 32);
        let bytes = [7, 250, 251, 251, 0, 3, 1, 2, b'a', b'b', 1, 1, 253, 0, 0, 0, 0, 1, 0, 0, 0];
        assert_eq!(encode(&value), bytes);
        assert_eq!(checksum(b"123456789"), 0xae8b_1486_0a79_9888);
        assert_eq!(bound_checksum(1, 1, b""), 0x9e37_79b9_7f4a_7c16);
    }

    #[test]
    fn a_huge_length_is_refused() {
        let bytes = encode(&(1u64 << 40));
        assert_eq!(decode::<String>(&mut &bytes[..]), None);
        assert_eq!(decode::<bytes::Bytes>(&mut &bytes[..]), None);
        assert_eq!(decode::<Vec<u64>>(&mut &bytes[..]), None);
    }
}
