//! Key slots: copies of the master key, each encrypted under one secret.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Cipher, KeyBytes, MasterKey, Nonce, Salt, Secret, TAG_BYTES};
use crate::error::{Error, Result, ensure_config};
use crate::ids::PoolId;
use crate::wire;

pub const MAX_SLOTS: usize = 8;
const MAX_MEMORY_KIB: u32 = 1 << 20;
/// Memory times passes, which is what takes the time.
const MAX_WORK_KIB: u64 = 4 << 20;
const MAX_LANES: u32 = 16;

/// Of Argon2id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    pub number: u32,
    /// In seconds since 1970.
    pub created: i64,
    pub cost: Cost,
    salt: Salt,
    master: [u8; 32],
    tag: [u8; TAG_BYTES],
}

/// The slots of a pool. One that is not encrypted has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRing {
    pub slots: Vec<Slot>,
    /// No number is given out twice.
    pub next_number: u32,
}

impl Cost {
    pub const USUAL: Self = Self { memory_kib: 256 << 10, passes: 3, lanes: 1 };

    /// A slot comes from a label that nothing has authenticated yet.
    pub fn is_within_limits(self) -> bool {
        self.params().is_some()
    }

    fn params(self) -> Option<Params> {
        let Self { memory_kib, passes, lanes } = self;
        let is_modest = memory_kib <= MAX_MEMORY_KIB
            && u64::from(memory_kib) * u64::from(passes) <= MAX_WORK_KIB
            && lanes <= MAX_LANES;
        is_modest.then(|| Params::new(memory_kib, passes, lanes, None).ok())?
    }

    fn derive(self, secret: &Secret, salt: &Salt) -> Result<Cipher> {
        let failed = |problem: String| Error::Failed(format!("cannot derive the key: {problem}"));
        let params = self.params().ok_or_else(|| failed(format!("{self:?} is past the limits")))?;
        // The key could be computed again from these, so they are wiped.
        let (mut blocks, mut key) = (Zeroizing::new(Vec::new()), KeyBytes::default());
        blocks.try_reserve_exact(params.block_count()).map_err(|_| {
            failed(format!("it takes {} MiB of memory; free that much", self.memory_kib >> 10))
        })?;
        blocks.resize(params.block_count(), Block::default());
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(secret.bytes(), &salt.0, &mut *key, &mut blocks[..])
            .map_err(|error| failed(error.to_string()))?;
        Ok(Cipher::new(&key))
    }
}

impl Slot {
    /// It gets its number from the ring.
    pub fn new(master: &MasterKey, secret: &Secret, cost: Cost, created: i64) -> Result<Self> {
        let salt = Salt::fresh();
        let (cipher, mut bytes) = (cost.derive(secret, &salt)?, *master.bytes);
        let tag = cipher.encrypt(Nonce::ONLY, &wire::encode(&master.pool), &mut bytes);
        Ok(Self { number: 0, created, cost, salt, master: bytes, tag })
    }

    /// `None` if it is for another secret, or another pool.
    pub fn open(&self, pool: PoolId, secret: &Secret) -> Result<Option<MasterKey>> {
        let cipher = self.cost.derive(secret, &self.salt)?;
        let mut bytes = Zeroizing::new([&self.master[..], &self.tag].concat());
        let plain = cipher.decrypt(Nonce::ONLY, &wire::encode(&pool), &mut bytes);
        Ok(plain.and_then(|it| Some(MasterKey { pool, bytes: KeyBytes::new(it.try_into().ok()?) })))
    }
}

impl KeyRing {
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn check_room(slots: usize) -> Result<()> {
        ensure_config!(
            slots < MAX_SLOTS,
            "the pool has {MAX_SLOTS} keys, which is the most; remove one with `udlrcfs key remove`"
        );
        Ok(())
    }

    pub fn with(mut self, slot: Slot) -> Result<Self> {
        Self::check_room(self.slots.len())?;
        ensure_config!(
            self.next_number < u32::MAX,
            "the pool has used up its slot numbers; copy the files to a new pool"
        );
        self.slots.push(Slot { number: self.next_number, ..slot });
        self.next_number += 1;
        Ok(self)
    }

    pub fn without(mut self, number: u32) -> Result<Self> {
        ensure_config!(
            self.slots.extract_if(.., |it| it.number == number).count() > 0,
            "the pool has no key in slot {number}; `udlrcfs key list` shows the slots"
        );
        ensure_config!(
            !self.is_empty(),
            "slot {number} has the last key, and without it the data would be lost; add another \
             first with `udlrcfs key add`"
        );
        Ok(self)
    }

    pub fn is_opened_by(&self, pool: PoolId, secret: &Secret) -> Result<bool> {
        let mut opened = self.slots.iter().filter_map(|it| it.open(pool, secret).transpose());
        Ok(opened.next().transpose()?.is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Cost {
        pub const TRIFLING: Self = Self { memory_kib: 8, passes: 1, lanes: 1 };
    }

    fn secret(text: &str) -> Secret {
        Secret::read(text.as_bytes()).unwrap()
    }

    #[test]
    fn a_slot_opens_only_for_its_secret_and_its_pool() {
        let master = MasterKey::fresh(PoolId(1));
        let slot = Slot::new(&master, &secret("right"), Cost::TRIFLING, 0).unwrap();
        let open = |pool, text| slot.open(PoolId(pool), &secret(text)).unwrap().map(|it| *it.bytes);
        assert_eq!(
            [open(1, "right"), open(1, "wrong"), open(2, "right")],
            [Some(*master.bytes), None, None]
        );
    }

    #[test]
    fn costs_past_the_limits_are_refused_before_any_work() {
        let cost = |(memory_kib, passes, lanes)| Cost { memory_kib, passes, lanes };
        assert!(Cost::USUAL.is_within_limits() && cost((1 << 20, 4, 16)).is_within_limits());
        let most = u32::MAX;
        for wrong in [
            (most, 1, 1),
            (8, most, 1),
            (1 << 20, 5, 1),
            (1 << 20, 1, most),
            (0, 1, 1),
            (8, 0, 1),
            (8, 1, 0),
        ] {
            assert!(cost(wrong).derive(&secret("any"), &Salt::fresh()).is_err(), "{wrong:?}");
        }
    }

    #[test]
    fn a_ring_reuses_no_number_and_keeps_its_last_slot() {
        let slot =
            Slot::new(&MasterKey::fresh(PoolId(1)), &secret("a"), Cost::TRIFLING, 0).unwrap();
        let one = KeyRing::default().with(slot.clone()).unwrap();
        assert!(one.clone().without(0).is_err() && one.clone().without(1).is_err());
        let again = one.with(slot.clone()).unwrap().without(1).unwrap().with(slot.clone()).unwrap();
        assert_eq!(Vec::from_iter(again.slots.iter().map(|it| it.number)), [0, 2]);
        let full = (2..MAX_SLOTS).try_fold(again, |ring, _| ring.with(slot.clone())).unwrap();
        assert!(full.with(slot).is_err());
    }
}
