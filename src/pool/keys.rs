//! Adds and removes key slots. A change is a commit like any other, and a checkpoint then takes it to
//! the labels.

use super::Pool;
use super::admit::Need;
use crate::crypto::{KeyRing, MasterKey, Secret, Slot};
use crate::error::{Error, Result, ensure_config};
use crate::members::MemberState;
use crate::meta::{Record, Timestamp};

fn has_slots(member: &MemberState, ring: &KeyRing) -> bool {
    member.label.as_ref().is_some_and(|label| label.slots == ring.slots)
}

impl Pool {
    pub fn keys(&self) -> Result<KeyRing> {
        self.master().map(|_| self.state.lock().tree.keys.clone())
    }

    fn master(&self) -> Result<&MasterKey> {
        self.members.key.as_deref().ok_or_else(|| {
            Error::Config("the pool is not encrypted, so it has no keys; only a new one can be, by `[encryption]`".into())
        })
    }

    /// Returns the number of its slot.
    pub fn add_key(&self, secret: &Secret) -> Result<u32> {
        let (master, cost) =
            (self.master()?, self.config.encryption.as_ref().ok_or(Error::Invalid)?.cost);
        let slot = Slot::new(master, secret, cost, Timestamp::now().seconds)?;
        self.change_keys(Need::Metadata, |ring| ring.with(slot)).map(|ring| ring.next_number - 1)
    }

    /// `kept` must open another slot, so that a slip locks nobody out.
    pub fn remove_key(&self, number: u32, kept: &Secret) -> Result<()> {
        let checked = self.keys()?;
        let rest = checked.clone().without(number)?;
        ensure_config!(
            rest.is_opened_by(self.members.pool, kept)?,
            "that key opens no slot that would stay, so removing slot {number} could lock you out, and \
             nothing was changed. First point `key_file` or `key_command` at a key that stays, or type one"
        );
        // A crash just after the commit leaves only what the labels had before.
        if !self.members.is_quorum(|_, it| has_slots(it, &checked)) {
            self.change_keys(Need::Nothing, Ok)?;
        }
        let changed =
            || Error::Failed("another command has changed the keys meanwhile; try again".into());
        self.change_keys(Need::Nothing, |now| (now == checked).then_some(rest).ok_or_else(changed))
            .map(drop)
    }

    fn change_keys(
        &self,
        need: Need,
        change: impl FnOnce(KeyRing) -> Result<KeyRing>,
    ) -> Result<KeyRing> {
        drop(self.admit(need)?);
        let _membership = self.membership.lock();
        let mut state = self.check_writable()?;
        let ring = change(state.tree.keys.clone())?;
        state.emit(Record::Keys(ring.clone().into()))?;
        drop(state);
        self.checkpoint().map(|()| ring).map_err(|error| {
            Error::Failed(format!(
                "the change of keys has not reached a quorum: {error}. It may yet take effect, so keep all \
                 keys until `udlrcfs key list` shows it without a warning"
            ))
        })
    }

    /// The members whose labels do not have just the present slots.
    pub fn backends_with_other_keys(&self) -> Vec<String> {
        let ring = self.state.lock().tree.keys.clone();
        let others = self.members.those(|member| !has_slots(&member.state(), &ring));
        others.iter().map(|member| member.location()).collect()
    }
}
