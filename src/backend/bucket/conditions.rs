//! Writes that hold only if the object is as it was read, as far as the store can do that.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use object_store::{PutMode, UpdateVersion};
use parking_lot::Mutex;

use super::client::Client;
use super::refusal;
use crate::backend::lease::{self, CLOCK, Found, Slot};
use crate::backend::{Conditions, LABEL, MAX_LABEL_BYTES};

pub struct Guarded {
    client: Arc<Client>,
    learnt: Mutex<Learnt>,
}

#[derive(Clone, Copy, Default)]
struct Learnt {
    refuses_if_none_match: bool,
    /// Once it is known. Refusals after that are passing faults, or true conflicts.
    if_match: Option<Spelling>,
    /// Whether it has refused both writes whose conditions were false.
    has_passed_trial: Option<bool>,
}

/// Of an ETag in `If-Match`, in the order in which they are tried.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Spelling {
    AsGiven,
    /// Ceph RGW and DigitalOcean refuse the quotes that they have sent themselves.
    Unquoted,
    Omitted,
}

fn if_match(e_tag: &str) -> PutMode {
    PutMode::Update(UpdateVersion { e_tag: Some(e_tag.into()), version: None })
}

fn is_conflict(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock
}

impl Guarded {
    pub fn new(client: Arc<Client>) -> Self {
        Self { client, learnt: Mutex::default() }
    }

    /// `None` until `try_out` has succeeded.
    pub fn conditions(&self) -> Option<Conditions> {
        let learnt = *self.learnt.lock();
        Some(match (learnt.has_passed_trial?, learnt.if_match.unwrap_or(Spelling::AsGiven)) {
            _ if learnt.refuses_if_none_match => Conditions::Refused,
            (_, Spelling::Omitted) => Conditions::Refused,
            (false, _) => Conditions::Ignored,
            (true, Spelling::Unquoted) => Conditions::HonouredUnquoted,
            (true, Spelling::AsGiven) => Conditions::Honoured,
        })
    }

    /// Finds out, once, whether a false condition stops a write. It uses an object that may hold anything.
    pub fn try_out(&self) -> io::Result<()> {
        if self.learnt.lock().has_passed_trial.is_some() {
            return Ok(());
        }
        let is_stopped = |mode: PutMode| match self.client.put(CLOCK, &"trial".into(), &mode) {
            Err(error) if refusal::is_false_condition(&error) => Ok(true),
            Err(error) if refusal::is_not_implemented(&error) => {
                let mut learnt = self.learnt.lock();
                match mode {
                    PutMode::Create => learnt.refuses_if_none_match = true,
                    _ => learnt.if_match = Some(Spelling::Omitted),
                }
                Ok(false)
            }
            outcome => outcome.map(|()| false),
        };
        // The first may have had to create it.
        let has_passed = !self.learnt.lock().refuses_if_none_match
            && (is_stopped(PutMode::Create)? || is_stopped(PutMode::Create)?)
            && is_stopped(if_match("\"00000000000000000000000000000000\""))?;
        self.learnt.lock().has_passed_trial = Some(has_passed);
        Ok(())
    }

    /// `WouldBlock` if the object exists.
    pub fn create(&self, name: &str, bytes: &Bytes) -> io::Result<()> {
        let learnt = *self.learnt.lock();
        if !learnt.refuses_if_none_match {
            match self.client.put(name, bytes, &PutMode::Create) {
                Err(error)
                    if refusal::is_not_implemented(&error) && learnt.has_passed_trial.is_none() => {
                }
                Err(error) if is_conflict(&error) => return self.unless_own(name, bytes, error),
                outcome => return outcome,
            }
            self.learnt.lock().refuses_if_none_match = true;
            // Finding that out has taken time.
            if self.client.head(name)?.is_some() {
                return Err(ErrorKind::WouldBlock.into());
            }
        }
        self.client.put(name, bytes, &PutMode::Overwrite)
    }

    /// `WouldBlock` if the object no longer has this ETag.
    pub fn update(&self, name: &str, bytes: &Bytes, e_tag: Option<&str>) -> io::Result<()> {
        let known = self.learnt.lock().if_match;
        let mut spelling = known.unwrap_or(Spelling::AsGiven);
        loop {
            let (mode, next) = match (spelling, e_tag) {
                (Spelling::AsGiven, Some(tag)) => (if_match(tag), Spelling::Unquoted),
                (Spelling::Unquoted, Some(tag)) => {
                    (if_match(tag.trim_matches('"')), Spelling::Omitted)
                }
                _ => (PutMode::Overwrite, Spelling::Omitted),
            };
            let (error, next) = match self.client.put(name, bytes, &mode) {
                Ok(()) => {
                    self.learnt
                        .lock()
                        .if_match
                        .get_or_insert(e_tag.map_or(Spelling::Omitted, |_| spelling));
                    return Ok(());
                }
                Err(error) if mode == PutMode::Overwrite => return Err(error),
                Err(error) if refusal::is_not_implemented(&error) => (error, Spelling::Omitted),
                Err(error) if is_conflict(&error) => (error, next),
                Err(error) => return Err(error),
            };
            // Only if the object has not changed is the spelling to blame.
            if self.client.head(name)?.and_then(|now| now.e_tag).as_deref() != e_tag {
                return self.unless_own(name, bytes, io::Error::new(ErrorKind::WouldBlock, error));
            }
            let is_spelling =
                refusal::is_false_condition(&error) || refusal::is_not_implemented(&error);
            if known.is_some() || !is_spelling {
                return Err(io::Error::new(ErrorKind::NotConnected, error));
            }
            spelling = next;
        }
    }

    /// A request whose answer was lost is sent again, and then conflicts with itself.
    fn unless_own(&self, name: &str, bytes: &Bytes, conflict: io::Error) -> io::Result<()> {
        let found = self.client.get_start(name, bytes.len() as u64 + 1)?;
        found.filter(|(_, now)| now == bytes).map(drop).ok_or(conflict)
    }
}

impl Slot for Guarded {
    fn read(&self) -> io::Result<Option<Found>> {
        let found = self.client.get_start(lease::NAME, lease::TEXT_BYTES as u64)?;
        Ok(found.map(|(meta, bytes)| Found {
            text: String::from_utf8_lossy(&bytes).into_owned(),
            written_by: meta.last_modified.into(),
            e_tag: meta.e_tag,
        }))
    }

    fn replace(&self, old: Option<&Found>, text: &str) -> io::Result<()> {
        match old {
            None => self.create(lease::NAME, &text.to_owned().into()),
            Some(old) => self.renew(old, text),
        }
    }

    fn renew(&self, own: &Found, text: &str) -> io::Result<()> {
        self.update(lease::NAME, &text.to_owned().into(), own.e_tag.as_deref())
    }

    fn delete(&self) -> io::Result<()> {
        self.client.delete(&[CLOCK.into(), lease::NAME.into()])
    }

    fn server_time(&self) -> io::Result<SystemTime> {
        self.client.put(CLOCK, &"now".into(), &PutMode::Overwrite)?;
        // It goes with the lease, so the next look finds that free.
        Ok(self.client.head(CLOCK)?.ok_or(ErrorKind::WouldBlock)?.last_modified.into())
    }

    fn label(&self) -> io::Result<Vec<u8>> {
        let found = self.client.get_start(LABEL, MAX_LABEL_BYTES as u64)?;
        Ok(found.map(|(_, bytes)| bytes.into()).unwrap_or_default())
    }
}
