//! What the unit tests share.

use std::cell::Cell;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

/// As in the command. The simulator spends a tenth of its time allocating otherwise.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

thread_local! {
    /// How far this thread's time of day is ahead of the machine's.
    pub static CLOCK_LEAD: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Bytes that get far into a parser: mostly small numbers, with markers of long ones among them.
pub fn noise() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![8 => 0..4u8, 3 => 0..16u8, 1 => 250..=255u8, 1 => any::<u8>()];
    proptest::collection::vec(byte, 0..200)
}
