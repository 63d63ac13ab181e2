//! Finds the member that an administrator means.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Upkeep;
use crate::error::{Error, Result};
use crate::members::Member;
use crate::mounts;
use crate::shell::pool_arguments;

/// Whether a user's spelling of a backend, already made absolute, means this location.
pub(super) fn means(name: &str, location: &str) -> bool {
    let resolved =
        |text: &str| mounts::resolve(Path::new(text)).ok().filter(|_| text.starts_with('/'));
    name == location || resolved(name).is_some_and(|path| Some(path) == resolved(location))
}

impl Upkeep {
    /// How a command would name this pool.
    pub fn spelling(&self) -> String {
        pool_arguments(self.mount_point.get().map(PathBuf::as_path), &self.pool.config.file)
    }

    /// The members with this id or place. One that is gone keeps its last place, which another may
    /// have taken.
    fn members_named(&self, name: &str) -> Vec<Arc<Member>> {
        let members = &self.pool.members;
        // An exact match asks nothing of a disk that may hang.
        let place = match members.those(|it| it.location() == name).is_empty() {
            true => members.those(|it| it.is_attached() && means(name, &it.location())).pop(),
            false => None,
        };
        let place = place.map_or(name.into(), |member| member.location());
        members.those(|it| it.location() == place || members.id_text(it.id) == name)
    }

    /// The member that is at a place now.
    pub(super) fn member_at(&self, name: &str) -> Option<Arc<Member>> {
        self.members_named(name).into_iter().find(|member| member.site.is_some())
    }

    /// Refuses a name that fits several, and lists `command` with the id of each.
    pub(super) fn member_meant(
        &self,
        name: &str,
        command: impl Fn(&str) -> String,
    ) -> Result<Option<Arc<Member>>> {
        let mut named = self.members_named(name);
        if named.len() <= 1 {
            return Ok(named.pop());
        }
        let choice = |member: &Arc<Member>| {
            let which = match (&member.site, member.is_attached()) {
                (None, _) => "the one that was there, and is gone",
                (Some(_), true) => "the one that is there now, and works",
                (Some(_), false) => "the one that is there now",
            };
            format!(
                "\n  udlrcfs backend {}  # {which}",
                command(&self.pool.members.id_text(member.id))
            )
        };
        let choices: String = named.iter().map(choice).collect();
        Err(Error::Config(format!(
            "{name} is the path of several backends, as disks have changed places; choose one:{choices}"
        )))
    }
}
