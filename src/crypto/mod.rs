//! The keys of an encrypted pool, and what they do to bytes. No I/O.
//!
//! docs/encryption.md has the threats, and docs/format.md each derivation.

mod cipher;
mod master;
mod secret;
mod slots;

pub use cipher::{Cipher, Keystream, NONCE_BYTES, Nonce, TAG_BYTES};
pub use master::MasterKey;
pub use secret::Secret;
pub use slots::{Cost, KeyRing, MAX_SLOTS, Slot};

type KeyBytes = zeroize::Zeroizing<[u8; 32]>;

/// Gives one object a key that no other has, even in a copy of the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Salt([u8; 32]);

impl Salt {
    pub fn fresh() -> Self {
        Self(random())
    }
}

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel has given random numbers to open the pool");
    bytes
}
