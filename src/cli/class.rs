//! `class`: reads and sets the xattr, so it needs no more rights than `setfattr` does.

use std::path::Path;

use rustix::fs::XattrFlags;
use rustix::io::Errno;
use serde::Serialize;
use walkdir::WalkDir;

use super::output::{self, Output, row, table};
use super::{Exit, target};
use crate::control::{self, Request, Status};
use crate::error::{Error, Result};
use crate::pool::{CLASS_XATTR, EFFECTIVE_CLASS_XATTR};

#[derive(Serialize)]
struct Classed {
    path: String,
    class: String,
    /// Its own, if it has one.
    tag: Option<String>,
}

pub fn class(out: Output, top: &Path, class: Option<&str>, is_recursive: bool) -> Result<Exit> {
    control::mount_holding(top)?;
    let walk = WalkDir::new(top).same_file_system(true).sort_by_file_name();
    let (mut found, mut exit) = (Vec::new(), Exit::Done);
    for entry in walk.max_depth(if is_recursive { usize::MAX } else { 0 }) {
        let outcome = entry.map_err(|error| format!("{:?}", error.to_string())).map(|entry| {
            // The kernel keeps user xattrs off links and special files.
            let is_taggable = entry.file_type().is_file() || entry.file_type().is_dir();
            (is_taggable || entry.depth() == 0).then(|| (visit(entry.path(), class), entry))
        });
        let problem = match outcome {
            Ok(None) => continue,
            Ok(Some((Ok(classed), _))) => {
                found.push(classed);
                continue;
            }
            Ok(Some((Err(Errno::INVAL), _))) => return Err(unknown(top, class.unwrap_or(""))),
            Ok(Some((Err(error), entry))) => format!("{:?}: {error}", entry.path()),
            Err(problem) => problem,
        };
        output::note(&problem);
        exit = Exit::Failed;
    }
    let if_reading = |lines: Vec<String>| if class.is_none() { lines } else { Vec::new() };
    if is_recursive {
        out.report(&found, |all| if_reading(table(all.iter().map(|it| row![it.class, it.path]))))?;
    } else if let Some(only) = found.first() {
        out.report(only, |it| if_reading(vec![it.class.clone()]))?;
    }
    Ok(exit)
}

fn visit(path: &Path, class: Option<&str>) -> Result<Classed, Errno> {
    if let Some(class) = class {
        rustix::fs::setxattr(path, CLASS_XATTR, class.as_bytes(), XattrFlags::empty())?;
    }
    let get = |name| {
        let mut value = [0; 64];
        let length = rustix::fs::getxattr(path, name, &mut value)?;
        Ok(String::from_utf8_lossy(&value[..length]).into_owned())
    };
    Ok(Classed {
        path: path.to_string_lossy().into(),
        class: get(EFFECTIVE_CLASS_XATTR)?,
        tag: get(CLASS_XATTR).ok(),
    })
}

fn unknown(path: &Path, class: &str) -> Error {
    let status =
        target::daemon_serving(path).and_then(|daemon| target::ask(&daemon, &Request::Status));
    let classes = status.map(|status: Status| status.classes);
    let known = classes.map_or("a configured class".into(), |classes| {
        classes.into_iter().map(|class| class.name).collect::<Vec<_>>().join(", ")
    });
    Error::Config(format!("unknown class {class:?}; choose {known} or auto"))
}
