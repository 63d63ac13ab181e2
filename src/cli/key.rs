//! `key add`, `list` and `remove`.

use std::path::PathBuf;

use serde::Serialize;

use super::Exit;
use super::arguments::{Key, PoolName};
use super::output::{self, Output, bytes, row};
use super::target::Target;
use crate::config::{Config, KeySource, forbid_core_dumps};
use crate::control::{KeyList, Request};
use crate::crypto::{KeyRing, Secret};
use crate::error::{Error, Result, ensure_config};
use crate::mounts;
use crate::pool::{Access, utc_text};

const REMOVAL_LIMIT: &str = "That takes nothing from someone who has kept its key and a copy of an old \
    label: they can still decrypt all that the pool holds, now and later. To shut them out, copy the \
    files to a new pool.";

#[derive(Serialize)]
struct Added<'a> {
    #[serde(flatten)]
    list: KeyList,
    /// If it was generated.
    key: Option<&'a str>,
}

pub fn key(out: Output, command: Key) -> Result<Exit> {
    match command {
        Key::Add { pool, key_file, generate } => {
            add(out, &pool, (!generate).then(|| key_file.map_or(KeySource::Ask, KeySource::File)))
        }
        Key::List { pool } => list(out, &pool),
        Key::Remove { words, backends } => remove(out, &words, backends),
    }
    .map(|()| Exit::Done)
}

/// Without a `source`, the key is generated.
fn add(out: Output, pool: &PoolName, source: Option<KeySource>) -> Result<()> {
    forbid_core_dumps()?;
    let generated = Secret::generate();
    let list: KeyList = pool.with(Access::ReadWrite, |target| {
        // Before the passphrase is asked for.
        KeyRing::check_room(keys_to_change(target)?.keys.len())?;
        let key = match &source {
            Some(source) => source.read_new("New passphrase:")?,
            None => Secret::read(generated.as_bytes())?,
        };
        target.ask(Request::AddKey { key })
    })?;
    warn_of_labels(&list);
    let (slot, key) = (list.slot.unwrap_or_default(), source.is_none().then_some(&**generated));
    if key.is_some() {
        output::note(&format!(
            "slot {slot} has the key below, which is shown only now. Keep it apart from the pool, or remove that slot"
        ));
    }
    out.report(&Added { list, key }, |_| {
        vec![key.map_or(format!("Added the key in slot {slot}."), Into::into)]
    })
}

fn list(out: Output, pool: &PoolName) -> Result<()> {
    let list: KeyList = pool.ask(Request::ListKeys, Access::ReadOnly)?;
    warn_of_labels(&list);
    out.report(&list, |list| {
        let rows = list.keys.iter().map(|it| {
            row![
                it.slot,
                utc_text(it.created),
                format!("{}, {} passes", bytes(it.memory_bytes), it.passes)
            ]
        });
        output::table([row!["slot", "added", "Argon2id"]].into_iter().chain(rows))
    })
}

fn remove(out: Output, words: &[PathBuf], backends: Option<PathBuf>) -> Result<()> {
    let (mount_point, slot) = match (words, &backends) {
        ([slot], Some(_)) => (None, slot.to_str()),
        ([point, slot], None) => (Some(point.clone()), slot.to_str()),
        _ => (None, None),
    };
    let slot: u32 = slot.and_then(|it| it.parse().ok()).ok_or_else(|| {
        Error::Config("give a mount point or --backends FILE, and then a slot's number from `udlrcfs key list`".into())
    })?;
    let list: KeyList =
        PoolName { mount_point, backends: backends.clone() }.with(Access::ReadWrite, |target| {
            let daemons_file = keys_to_change(target)?.config;
            // A daemon does not know what the file says now.
            let config = Config::load(&backends.unwrap_or(daemons_file))?;
            let source = config.encryption.map_or(KeySource::Ask, |it| it.source);
        if let (KeySource::File(path), Target::Mounted(daemon)) = (&source, target) {
            ensure_config!(
                mounts::device_of(path).as_ref() != Some(&daemon.device),
                "the key file {path:?} is in the pool itself, and so could never open it; move it first"
            );
        }
            target.ask(Request::RemoveKey { slot, kept: source.read("A passphrase that stays:")? })
        })?;
    warn_of_labels(&list);
    if out.is_json {
        output::note(&format!("removed slot {slot}. {REMOVAL_LIMIT}"));
    }
    out.report(&list, |_| vec![format!("Removed slot {slot}. {REMOVAL_LIMIT}")])
}

/// Another user's daemon could be any program, so it is told no secret, and names no command to run.
fn keys_to_change(target: &Target) -> Result<KeyList> {
    if let Target::Mounted(daemon) = target {
        ensure_config!(
            daemon.peer.is_root_or_this_user(),
            "this mount is served by {}; change its keys as that user",
            daemon.peer
        );
    }
    target.ask(Request::ListKeys)
}

fn warn_of_labels(list: &KeyList) {
    if !list.outdated_backends.is_empty() {
        output::warn(&format!(
            "these backends are away or behind, so their labels may have other slots: {}. They get the \
             present ones when they are caught up. Until then, opening them without the others may take an earlier key",
            list.outdated_backends.join(", ")
        ));
    }
}
