//! Stripes whose work has failed, set aside until there is reason to try again.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::ids::StripeId;

/// For causes that nothing announces, such as space that was freed on a disk.
const PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct SetAside {
    stripes: BTreeSet<StripeId>,
    due: Option<Instant>,
}

impl SetAside {
    pub fn insert(&mut self, id: StripeId) {
        self.stripes.insert(id);
        self.due.get_or_insert_with(|| Instant::now() + PAUSE);
    }

    pub fn contains(&self, id: StripeId) -> bool {
        self.stripes.contains(&id)
    }

    pub fn len(&self) -> usize {
        self.stripes.len()
    }

    pub fn make_due(&mut self) {
        self.due = Some(Instant::now());
    }

    pub fn take_due(&mut self) -> BTreeSet<StripeId> {
        match self.due.take_if(|due| *due <= Instant::now()) {
            Some(_) => std::mem::take(&mut self.stripes),
            None => BTreeSet::new(),
        }
    }
}
