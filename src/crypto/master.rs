//! The key from which all others of a pool are derived. It encrypts nothing itself.

use aws_lc_rs::hkdf::{self, HKDF_SHA256};
use serde::Serialize;

use super::{Cipher, KeyBytes, Keystream, Salt, random};
use crate::ids::PoolId;
use crate::wire;

pub struct MasterKey {
    pub pool: PoolId,
    pub(super) bytes: KeyBytes,
}

impl MasterKey {
    pub fn fresh(pool: PoolId) -> Self {
        Self { pool, bytes: random().into() }
    }

    pub fn for_label(&self, salt: &Salt) -> Cipher {
        Cipher::new(&self.derive(&salt.0, "label", ()))
    }

    /// A copy of the pool may write under the same name, so the nonces must be random.
    pub fn for_log(&self, name: &str) -> Cipher {
        Cipher::new(&self.derive(&[], "log", name))
    }

    pub fn for_stripe(&self, salt: &Salt) -> Keystream {
        Keystream::new(&self.derive(&salt.0, "stripe", ()))
    }

    /// `identity` must determine the shard's bytes, given its stripe's.
    pub fn for_shard(&self, salt: &Salt, identity: impl Serialize) -> Cipher {
        Cipher::new(&self.derive(&salt.0, "shard", identity))
    }

    fn derive(&self, salt: &[u8], purpose: &str, subject: impl Serialize) -> KeyBytes {
        let (info, mut key) = (wire::encode(&(purpose, self.pool, subject)), KeyBytes::default());
        let extracted = hkdf::Salt::new(HKDF_SHA256, salt).extract(&*self.bytes);
        (extracted.expand(&[&info], HKDF_SHA256).and_then(|it| it.fill(&mut *key)))
            .expect("a key is as long as the hash");
        key
    }
}
