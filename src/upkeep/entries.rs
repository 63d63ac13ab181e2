//! Brings `dirs.toml` in line once a member has left. It is the last step, so `status` can advise it.

use std::sync::Arc;

use super::Upkeep;
use crate::backend::Claim;
use crate::config::{BackendConfig, Config, Edit};
use crate::error::{Error, Result};
use crate::members::{Member, Site};

impl Upkeep {
    /// The spare in use that has the best claim to stay for good.
    pub(super) fn heir(&self) -> Option<Arc<Member>> {
        let (in_use, held) = (self.pool.members.those(Member::is_spare), self.pool.shard_bytes());
        in_use.into_iter().max_by_key(|it| (it.is_attached(), held.get(&it.id).copied()))
    }

    /// Deals with the entry of a member that has left, and with that of the one who took its place.
    pub(super) fn retire(&self, member: &Member, heir: Option<&Member>) -> Result<()> {
        let members = &self.pool.members;
        match &member.site {
            Some(site) if site.is_spare() => {
                // If it is offline, its path may lead to the filesystem below its disk.
                if !member.is_attached() || members.stand_by(site, Claim::Existing).is_err() {
                    members.list_outsider(site);
                }
                Ok(())
            }
            Some(site) => {
                // In this order, or the file might list too few for its layout.
                self.promote(heir)?;
                self.unlist(|it| it.identity() == site.identity)?;
                members.forget_outsider(&site.identity);
                self.pool.adopt_layout()
            }
            None => self.promote(heir),
        }
    }

    /// Makes a spare that is in use an ordinary member.
    fn promote(&self, heir: Option<&Member>) -> Result<()> {
        let Some(site) = heir.and_then(|it| it.site.as_ref()).filter(|it| it.is_spare()) else {
            return Ok(());
        };
        let file = &self.pool.config.file;
        let entries = Config::load(file)?.backends;
        let index = entries.iter().position(|entry| entry.identity() == site.identity);
        let unlisted = || {
            Error::Failed(format!("{} is a member; list it in {}", site.location, file.display()))
        };
        Edit::promoting(file, index.ok_or_else(unlisted)?)?.save()?;
        site.promote();
        self.pool.adopt_layout()
    }

    /// Removes the entry at a location that is no member's, and so ends a change that was cut short.
    /// False if the configuration has no such entry.
    pub(super) fn unlist_leftover(&self, location: &str) -> Result<bool> {
        let outsiders = self.pool.members.outsiders();
        if outsiders.iter().any(|it| it.site.location == location && it.may_be_replaced) {
            self.promote(self.heir().as_deref())?;
        }
        let was_listed = self.unlist(|entry| entry.location == location)?;
        self.pool.adopt_layout().map(|()| was_listed)
    }

    fn unlist(&self, is_meant: impl Fn(&BackendConfig) -> bool) -> Result<bool> {
        let (members, file) = (&self.pool.members, &self.pool.config.file);
        // A bucket's location can change as namesakes on other servers come and go.
        let is_in_use = |entry: &BackendConfig| {
            members.all().iter().flat_map(|it| &it.site).any(|it| it.identity == entry.identity())
        };
        let entries = Config::load(file)?.backends;
        let Some(index) = entries.iter().position(|entry| is_meant(entry) && !is_in_use(entry))
        else {
            return Ok(false);
        };
        let site = self.pool.site(&entries[index]).ok();
        site.iter().try_for_each(|site| members.check_droppable(site))?;
        self.pool.save_roster()?;
        Edit::removing(file, index)?.save()?;
        members.forget_outsider(&entries[index].identity());
        site.iter().filter(|site| site.is_spare()).for_each(|site| members.unlabel_spare(site));
        Ok(true)
    }

    /// Whether the file has been edited since the mount, so that this is no spare any more.
    pub(super) fn is_withdrawn(&self, spare: &Site) -> bool {
        let is_it = |entry: &BackendConfig| entry.is_spare && entry.identity() == spare.identity;
        Config::load(&self.pool.config.file).is_ok_and(|now| !now.backends.iter().any(is_it))
    }
}
