//! Faults that a test can put back in, to show that the simulator finds them. Other builds have none.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    BelieveAnyEpoch,
    WaiveForGood,
    EraseWholeRequest,
    ReadOnlyMeansLost,
    NeverOweForRoom,
    KeepDeadBlocks,
}

#[cfg(test)]
thread_local! {
    pub static PLANTED: std::cell::Cell<Option<Fault>> = const { std::cell::Cell::new(None) };
}

impl Fault {
    pub fn is_planted(self) -> bool {
        #[cfg(test)]
        return PLANTED.get() == Some(self);
        #[cfg(not(test))]
        false
    }
}
