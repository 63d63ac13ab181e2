//! AES-256, in GCM and in CTR mode. Only this file and `master` know the library.

use aws_lc_rs::aead::{self, AES_256_GCM, Aad, LessSafeKey, UnboundKey};
use aws_lc_rs::cipher::{AES_256, EncryptingKey, EncryptionContext, UnboundCipherKey};

use super::{KeyBytes, random};

pub const NONCE_BYTES: usize = 12;
pub const TAG_BYTES: usize = 16;
const AES_BLOCK_BYTES: usize = 16;
const FITS: &str = "keys have 256 bits, and no message is near the limit of its mode";

/// No two messages under one key may have the same.
#[derive(Clone, Copy)]
pub struct Nonce(pub [u8; NONCE_BYTES]);

impl Nonce {
    /// For a key that has a single message.
    pub const ONLY: Self = Self([0; NONCE_BYTES]);

    pub fn fresh() -> Self {
        Self(random())
    }

    /// As little-endian numbers, modulo 2^96.
    pub fn plus(self, count: u64) -> Self {
        let mut wide = [0; 16];
        wide[..NONCE_BYTES].copy_from_slice(&self.0);
        let sum = (u128::from_le_bytes(wide) + u128::from(count)).to_le_bytes();
        Self(std::array::from_fn(|at| sum[at]))
    }

    fn spend(self) -> aead::Nonce {
        aead::Nonce::assume_unique_for_key(self.0)
    }
}

/// Encrypts and authenticates.
pub struct Cipher(LessSafeKey);

impl Cipher {
    pub(super) fn new(key: &KeyBytes) -> Self {
        Self(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &**key).expect(FITS)))
    }

    /// Encrypts in place, and returns the tag. That also covers `clear`.
    pub fn encrypt(&self, nonce: Nonce, clear: &[u8], bytes: &mut [u8]) -> [u8; TAG_BYTES] {
        let tag = self.0.seal_in_place_separate_tag(nonce.spend(), Aad::from(clear), bytes);
        tag.expect(FITS).as_ref().try_into().expect(FITS)
    }

    /// The plain text of `bytes`, which end in their tag. `None` if anything has been changed.
    pub fn decrypt<'a>(&self, nonce: Nonce, clear: &[u8], bytes: &'a mut [u8]) -> Option<&'a [u8]> {
        Some(self.0.open_in_place(nonce.spend(), Aad::from(clear), bytes).ok()?)
    }
}

/// Encrypts bytes where they are, so that any range can be read alone. They need tags of their own.
pub struct Keystream(EncryptingKey);

impl Keystream {
    pub(super) fn new(key: &KeyBytes) -> Self {
        Self(UnboundCipherKey::new(&AES_256, &**key).and_then(EncryptingKey::ctr).expect(FITS))
    }

    /// Encrypts or decrypts the bytes at `offset`, which is a multiple of 16.
    pub fn apply(&self, offset: usize, bytes: &mut [u8]) {
        debug_assert!(offset.is_multiple_of(AES_BLOCK_BYTES));
        let counter = ((offset / AES_BLOCK_BYTES) as u128).to_be_bytes();
        self.0.less_safe_encrypt(bytes, EncryptionContext::Iv128(counter.into())).expect(FITS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nonces_carry_and_wrap() {
        assert_eq!(Nonce::ONLY.plus(0x1ff).0[..3], [0xff, 1, 0]);
        assert_eq!(Nonce([0xff; NONCE_BYTES]).plus(2).0, Nonce::ONLY.plus(1).0);
    }

    #[test]
    fn any_range_decrypts_alone() {
        let (stream, mut bytes) = (Keystream::new(&[7; 32].into()), vec![1; 9001]);
        stream.apply(0, &mut bytes);
        assert!(!bytes.windows(8).any(|it| it == [1; 8]));
        stream.apply(4160, &mut bytes[4160..]);
        assert_eq!(bytes[4160..], [1; 9001 - 4160]);
    }
}
