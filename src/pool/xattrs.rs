//! Extended attributes, with those that control udlrcfs and those that hold ACLs.

use super::admit::{Need, check_live};
use super::{CLASS_XATTR, COMPRESSION_XATTR, Pool, State, acl};
use crate::config::Compression;
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::layout::AUTO;
use crate::members::Feature;
use crate::meta::{Attributes, Name, Record, Timestamp};

const OWN_PREFIX: &[u8] = b"user.udlrcfs.";
pub const EFFECTIVE_CLASS_XATTR: &str = "user.udlrcfs.effective_class";
const HEAT_XATTR: &str = "user.udlrcfs.heat";
/// The kernel lists no more than this, and passes no longer value.
const MAX_LIST_BYTES: usize = 64 << 10;
const MAX_VALUE_BYTES: usize = 64 << 10;
const MAX_TOTAL_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Set,
    Create,
    Replace,
}

fn check_name(name: &[u8]) -> Result<()> {
    let namespaces: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    let is_reserved = name.starts_with(OWN_PREFIX)
        && ![CLASS_XATTR, COMPRESSION_XATTR].map(str::as_bytes).contains(&name);
    if is_reserved || namespaces.contains(&name) {
        Err(Error::Invalid)
    } else if namespaces.iter().any(|own| name.starts_with(own))
        || [acl::ACCESS, acl::DEFAULT].contains(&name)
    {
        Ok(())
    } else {
        Err(Error::Unsupported)
    }
}

impl Pool {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let state = self.state.lock();
        let inode = state.tree.get(ino)?;
        if name == EFFECTIVE_CLASS_XATTR.as_bytes() {
            return Ok(state.class_of(&self.store.layout().classes, ino).0.as_bytes().to_vec());
        } else if name == HEAT_XATTR.as_bytes() {
            return Ok(format!("{:.2}", self.heat.lock().uses(ino, self.heat_time())).into());
        }
        check_name(name)?;
        inode.xattr(name).map(<[u8]>::to_vec).ok_or(Error::NoAttribute)
    }

    pub fn xattr_names(&self, ino: Ino, is_root: bool) -> Result<Vec<Name>> {
        let state = self.state.lock();
        let names = state.tree.get(ino)?.xattrs().iter().map(|(name, _)| name);
        let visible = names.filter(|name| is_root || !name.starts_with(b"trusted."));
        Ok(visible.cloned().collect())
    }

    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        caller_is_in_group: impl FnOnce(u32) -> bool,
    ) -> Result<()> {
        check_name(name)?;
        let value = if name.starts_with(OWN_PREFIX) {
            self.parse_setting(name, value)?
        } else {
            value.into()
        };
        check_live(ino)?;
        if name == COMPRESSION_XATTR.as_bytes() {
            self.require_feature(Feature::COMPRESSION)?;
        }
        let mut state = self.admit(Need::Metadata)?;
        let inode = state.tree.get(ino)?;
        let others = inode.xattrs().iter().filter(|(own, _)| **own != *name);
        let (list_bytes, value_bytes) = others
            .fold((name.len() + 1, value.len()), |sums, (n, v)| {
                (sums.0 + n.len() + 1, sums.1 + v.len())
            });
        match (inode.xattr(name), mode) {
            (Some(_), XattrMode::Create) => return Err(Error::Exists),
            (None, XattrMode::Replace) => return Err(Error::NoAttribute),
            _ if value.len() > MAX_VALUE_BYTES || list_bytes > MAX_LIST_BYTES => {
                return Err(Error::AttributesTooLarge);
            }
            _ if list_bytes + value_bytes > MAX_TOTAL_BYTES => {
                return Err(Error::AttributesTooLarge);
            }
            _ => {}
        }
        if name != acl::ACCESS {
            return state.store_xattr(ino, name, Some(value));
        }
        // As with chmod, only a member of the file's group may leave it set-group-id.
        let special = inode.attributes.permissions & 0o7000;
        let keeps_group_bit = special & 0o2000 == 0 || caller_is_in_group(inode.attributes.gid);
        let permissions =
            special & if keeps_group_bit { 0o7000 } else { 0o5000 } | acl::permissions(&value);
        let attributes = Attributes { permissions, ..inode.attributes };
        state.emit(Record::SetAttributes { ino, attributes })?;
        state.store_xattr(ino, name, acl::is_extended(&value).then_some(value))
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        let mut state = self.admit_edit(|_| vec![ino])?;
        match state.tree.get(ino)?.xattr(name) {
            Some(_) => state.store_xattr(ino, name, None),
            None if [acl::ACCESS, acl::DEFAULT].contains(&name) => Ok(()),
            None => Err(Error::NoAttribute),
        }
    }

    /// One of our own, as it is stored: trimmed, and in lower case.
    fn parse_setting(&self, name: &[u8], value: &[u8]) -> Result<Name> {
        // Programs in C often pass the terminator too.
        let text = String::from_utf8_lossy(value).trim_end_matches('\0').trim().to_lowercase();
        let is_valid = match name == CLASS_XATTR.as_bytes() {
            true => text == AUTO || self.store.layout().classes.find(&text).is_some(),
            false => Compression::named(&text).is_some(),
        };
        is_valid.then(|| text.as_bytes().into()).ok_or(Error::Invalid)
    }
}

impl State {
    fn store_xattr(&mut self, ino: Ino, name: &[u8], value: Option<Name>) -> Result<()> {
        self.emit(Record::SetXattr { ino, name: name.into(), value })?;
        if name == CLASS_XATTR.as_bytes() {
            self.note_reclassed(ino);
        }
        self.touch_status(ino, Timestamp::now())
    }
}
