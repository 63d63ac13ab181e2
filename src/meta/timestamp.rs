//! A time of day, as it is stored.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[repr(C, packed(4))]
pub struct Timestamp {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Timestamp {
    pub fn now() -> Self {
        Self::wall_clock().into()
    }

    pub fn wall_clock() -> SystemTime {
        #[cfg(test)]
        return SystemTime::now() + crate::testing::CLOCK_LEAD.get();
        #[cfg(not(test))]
        SystemTime::now()
    }

    pub fn seconds_since(self, earlier: Self) -> f64 {
        let nanoseconds = f64::from(self.nanoseconds) - f64::from(earlier.nanoseconds);
        self.seconds.saturating_sub(earlier.seconds) as f64 + nanoseconds / 1e9
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanoseconds.div_euclid(1_000_000_000) as i64,
            nanoseconds: nanoseconds.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = match time.seconds {
            0.. => UNIX_EPOCH.checked_add(seconds),
            _ => UNIX_EPOCH.checked_sub(seconds),
        };
        let fraction = Duration::from_nanos(time.nanoseconds.into());
        whole.and_then(|whole| whole.checked_add(fraction)).unwrap_or(UNIX_EPOCH)
    }
}
