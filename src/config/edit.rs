//! Adds and removes entries of `backends`, keeping the comments and the form of the file.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::XattrFlags;
use toml_edit::{Array, DocumentMut, Item, RawString, Table, Value};

use super::{Config, paths, text};
use crate::error::{Error, Result};

/// A changed configuration that has passed all checks, and is not saved yet.
pub struct Edit {
    pub config: Config,
    text: String,
}

impl Edit {
    pub fn adding(file: &Path, listed: &str) -> Result<Self> {
        Self::of(file, |document| match &mut document["backends"] {
            Item::Value(Value::Array(array)) => append(array, listed),
            Item::ArrayOfTables(tables) => {
                let key = if listed.contains("://") { "url" } else { "path" };
                tables.push(Table::from_iter([(key, listed)]));
            }
            _ => {}
        })
    }

    /// `index` is the entry's position in the file.
    pub fn removing(file: &Path, index: usize) -> Result<Self> {
        Self::of(file, |document| {
            let orphaned = match &mut document["backends"] {
                Item::Value(Value::Array(array)) if index < array.len() => {
                    return remove(array, index);
                }
                Item::ArrayOfTables(tables) if index < tables.len() => {
                    let comments =
                        tables.get(index).map_or("", |it| raw(it.decor().prefix())).to_owned();
                    tables.remove(index);
                    match tables.get_mut(index).map(Table::decor_mut) {
                        Some(next) => {
                            return next.set_prefix(joined(&comments, raw(next.prefix())));
                        }
                        None => comments,
                    }
                }
                _ => return,
            };
            document.set_trailing(joined(&orphaned, raw(Some(document.trailing()))));
        })
    }

    /// Makes the spare at this position an ordinary backend.
    pub fn promoting(file: &Path, index: usize) -> Result<Self> {
        Self::of(file, |document| match document["backends"].get_mut(index) {
            Some(Item::Value(Value::InlineTable(table))) => {
                table.remove("spare");
                table.fmt();
            }
            Some(Item::Table(table)) => drop(table.remove("spare")),
            _ => {}
        })
    }

    fn of(file: &Path, change: impl FnOnce(&mut DocumentMut)) -> Result<Self> {
        let mut document: DocumentMut =
            text::read(file)?.parse().map_err(|error| Error::Config(format!("{error}")))?;
        change(&mut document);
        let text = document.to_string();
        let config = Config::parse(file, &text)?;
        paths::check_distinct(&config)?;
        Ok(Self { config, text })
    }

    /// Replaces the file through any link, and keeps its encoding.
    pub fn save(&self) -> Result<()> {
        let save = || {
            let file = self.config.file.canonicalize()?;
            replace_file(&file, &text::encode_like(&fs::read(&file)?, &self.text), &file)
        };
        save().map_err(|error: std::io::Error| {
            let file = self.config.file.display();
            Error::Failed(format!(
                "cannot update {file}: {error}; make it and its folder writable, and try again"
            ))
        })
    }
}

/// Creates or replaces a file durably and at one stroke, with the owner and mode of `model`.
pub fn replace_file(file: &Path, bytes: &[u8], model: &Path) -> std::io::Result<()> {
    const ACL: &str = "system.posix_acl_access";
    let staged = file.with_added_extension("new");
    let _ = fs::remove_file(&staged);
    let mut new = fs::File::options().write(true).create_new(true).mode(0o600).open(&staged)?;
    if let Ok(old) = model.metadata() {
        let _ = std::os::unix::fs::fchown(&new, Some(old.uid()), Some(old.gid()));
        // Without its ACL, the mode would give the group what that gave to named users.
        let mut acl = vec![0; 1 << 16];
        match rustix::fs::getxattr(model, ACL, &mut acl[..]) {
            Ok(length) => rustix::fs::fsetxattr(&new, ACL, &acl[..length], XattrFlags::empty())?,
            Err(_) => _ = rustix::fs::fremovexattr(&new, ACL),
        }
        new.set_permissions(old.permissions())?;
    }
    new.write_all(bytes)?;
    new.sync_all()?;
    fs::rename(staged, file)?;
    file.parent().map_or(Ok(()), |folder| fs::File::open(folder)?.sync_all())
}

fn raw(decor: Option<&RawString>) -> &str {
    decor.and_then(RawString::as_str).unwrap_or("")
}

/// The comments of `first`, and then all of `second`.
fn joined(first: &str, second: &str) -> String {
    if !first.contains('#') {
        return second.to_owned();
    }
    format!("{}\n{}", first.trim_end(), second.strip_prefix('\n').unwrap_or(second))
}

/// What follows the last value up to the bracket, which is where its comment is.
fn take_tail(array: &mut Array) -> String {
    let mut tail = raw(Some(array.trailing())).to_owned();
    if let Some(last) = array.iter_mut().last() {
        tail.insert_str(0, raw(last.decor().suffix()));
        last.decor_mut().set_suffix("");
    }
    tail
}

fn append(array: &mut Array, listed: &str) {
    let last_prefix = array.iter().last().map_or("", |last| raw(last.decor().prefix()));
    let start = last_prefix.rfind('\n').map_or(" ", |at| &last_prefix[at..]).to_owned();
    let tail = take_tail(array);
    array.push_formatted(Value::from(listed).decorated(joined(&tail, &start), ""));
    array.set_trailing(if tail.contains('\n') { "\n" } else { &tail });
}

fn remove(array: &mut Array, index: usize) {
    let tail = take_tail(array);
    let prefix = raw(array.remove(index).decor().prefix()).to_owned();
    match array.get_mut(index).map(Value::decor_mut) {
        Some(next) if index == 0 && !raw(next.prefix()).contains('\n') => next.set_prefix(prefix),
        Some(next) => next.set_prefix(joined(&prefix, raw(next.prefix()))),
        None => return array.set_trailing(joined(&prefix, &tail)),
    }
    array.set_trailing(tail);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edited(text: &str, edit: impl Fn(&Path) -> Result<Edit>) -> String {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("dirs.toml");
        fs::write(&file, text).unwrap();
        edit(&file).unwrap().save().unwrap();
        fs::read_to_string(file).unwrap()
    }

    #[test]
    fn a_spare_that_is_promoted_loses_only_that_key() {
        let promote = |file: &Path| Edit::promoting(file, 2);
        assert_eq!(
            edited("backends = ['a', 'b', { path = 'c', spare = true }] # all\n", promote),
            "backends = ['a', 'b', { path = 'c' }] # all\n"
        );
        let tables =
            ["a", "b", "c"].map(|it| format!("[[backends]]\npath = '{it}' # bay\n")).concat();
        assert_eq!(edited(&format!("{tables}spare = true\n"), promote), tables);
    }

    #[test]
    fn each_form_keeps_its_comments_and_its_look() {
        let add = |file: &Path| Edit::adding(file, "new");
        let line = "backends = [\"a\", \"b\", \"c\"] # all\r\n";
        assert_eq!(edited(line, add), "backends = [\"a\", \"b\", \"c\", \"new\"] # all\r\n");
        assert_eq!(
            edited(line, |file| Edit::removing(file, 0)),
            "backends = [\"b\", \"c\"] # all\r\n"
        );

        let column = "backends = [\n  'a', # top\n  'b',\n  'c', # bottom\n]\n";
        assert_eq!(
            edited(column, add),
            "backends = [\n  'a', # top\n  'b',\n  'c', # bottom\n  \"new\",\n]\n"
        );
        assert_eq!(
            edited(column, |file| Edit::removing(file, 1)),
            "backends = [\n  'a', # top\n  'c', # bottom\n]\n"
        );

        let tables = "# mine\n[[backends]]\npath = 'a'\n\n[[backends]]\npath = 'b'\n\n[[backends]]\npath = 'c'\n\n[heat]\n";
        assert!(
            edited(tables, add).ends_with("path = 'c'\n\n[[backends]]\npath = \"new\"\n\n[heat]\n")
        );
        assert!(
            edited(tables, |file| Edit::removing(file, 0))
                .starts_with("# mine\n[[backends]]\npath = 'b'\n")
        );
    }
}
