//! Gets the master key of a pool that is being opened.
//!
//! Any slot in any label may give it. But a label can be old, so the tree then says whether that slot counts.

use std::cmp::Reverse;
use std::sync::Arc;

use crate::config::{Config, KeySource};
use crate::crypto::{KeyRing, MasterKey, Secret, Slot};
use crate::error::{Error, Result, ensure_config};
use crate::ids::PoolId;
use crate::members::{Discovery, Label};

/// Forged labels must not keep a mount busy for hours.
const MOST_TRIED_SLOTS: usize = 24;

pub(super) struct Unlocked {
    pub master: Arc<MasterKey>,
    secret: Secret,
    slot: Slot,
    key_name: String,
}

/// `None` if the pool is not encrypted, and is not meant to be.
pub(super) fn unlock(
    discovery: &Discovery,
    pool: PoolId,
    config: &Config,
) -> Result<Option<Unlocked>> {
    let (labels, file) = (discovery.labels_of(pool), config.file.display());
    let is_encrypted = labels.clone().any(Label::is_encrypted);
    let Some(encryption) = &config.encryption else {
        ensure_config!(
            !is_encrypted,
            "pool {pool} is encrypted, and {file} gives no key. Add `[encryption]` to it, with \
             `key_file` or `key_command`, or with neither to be asked"
        );
        return Ok(None);
    };
    ensure_config!(
        is_encrypted,
        "{file} has `[encryption]`, but pool {pool} is not encrypted, and nothing was changed. Only a \
         new pool can be: remove the section here, create one with it on other backends, mount both, \
         and copy the files with `rsync -aHAXS`. If this pool was encrypted, someone has replaced it"
    );
    // Nobody should type a passphrase in vain.
    discovery.check_free(pool)?;
    let (slots, untried) = slots_to_try(labels);
    if slots.is_empty() {
        discovery.check_examined()?;
        return Err(Error::Failed(format!(
            "no backend that can be reached has a key slot that this release can use, and nothing was \
             changed; bring the others back, or, if creating the pool was interrupted, empty the backends \
             and run `udlrcfs init`{untried}"
        )));
    }
    match open_any(&slots, pool, &encryption.source)? {
        Some(unlocked) => Ok(Some(unlocked)),
        None => Err(Error::Failed(format!(
            "wrong key: {} opens no slot of pool {pool}, and nothing was changed. Give another of its \
             keys, or bring back any backends that are away, and take away any that are of another pool{untried}",
            encryption.source.name()
        ))),
    }
}

/// Those that most labels have come first. Also returns a remark on any that are left out.
fn slots_to_try<'a>(labels: impl Iterator<Item = &'a Label>) -> (Vec<&'a Slot>, String) {
    let mut counted = Vec::<(&Slot, usize, usize)>::new();
    for label in labels {
        for (place, slot) in
            label.slots.iter().enumerate().filter(|(at, it)| !label.slots[..*at].contains(it))
        {
            match counted.iter_mut().find(|(known, ..)| *known == slot) {
                Some((.., count)) => *count += 1,
                None => counted.push((slot, place, 1)),
            }
        }
    }
    counted.sort_by_key(|&(slot, place, count)| (Reverse(count), slot.cost.memory_kib, place));
    let usable = counted.iter().map(|(slot, ..)| *slot).filter(|it| it.cost.is_within_limits());
    let slots = Vec::from_iter(usable.take(MOST_TRIED_SLOTS));
    let remark = match counted.len() - slots.len() {
        0 => String::new(),
        count => format!(
            ". The labels have {count} more past the limits on time and memory, which may be forged"
        ),
    };
    (slots, remark)
}

fn open_any(slots: &[&Slot], pool: PoolId, source: &KeySource) -> Result<Option<Unlocked>> {
    for attempt in 0..source.tries() {
        let start = if attempt == 0 { "" } else { "That was wrong. " };
        let secret = source.read(&format!("{start}Passphrase for udlrcfs pool {pool}:"))?;
        // A forged slot may ask for more memory than there is.
        let mut failure = None;
        for &slot in slots {
            if let Ok(Some(master)) = slot.open(pool, &secret).map_err(|it| failure = Some(it)) {
                return Ok(Some(Unlocked {
                    master: master.into(),
                    secret,
                    slot: slot.clone(),
                    key_name: source.name(),
                }));
            }
        }
        failure.map_or(Ok(()), Err)?;
    }
    Ok(None)
}

impl Unlocked {
    pub fn check_current(self, ring: &KeyRing) -> Result<()> {
        if ring.slots.contains(&self.slot) || ring.is_opened_by(self.master.pool, &self.secret)? {
            return Ok(());
        }
        Err(Error::Failed(format!(
            "wrong key: {} was in slot {}, which the pool no longer has, and nothing was changed. Give \
             one of its present keys",
            self.key_name, self.slot.number
        )))
    }
}
