//! Why a code could not be built or used.

/// Why a code could not be built or used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The parameters describe no code, or one past a limit. The text names the condition.
    #[error("{0}")]
    Parameters(String),
    /// Too few shards are left to compute the wanted ones.
    #[error("the shards that are left have rank {rank}, and decoding needs rank {k}")]
    Undecodable {
        /// The sum over all groups of `min(survivors, r)`.
        rank: usize,
        /// The number of data shards.
        k: usize,
    },
    /// Shard numbers or buffers do not fit the code. The text says how.
    #[error("{0}")]
    Shards(String),
}

/// Returns `Error::Parameters` with the given message unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::code::Error::Parameters(format!($($message)+)));
        }
    };
}
pub(super) use require;
