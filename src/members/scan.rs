//! Lists a folder of any size, a page in each call.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;

use super::calls::Blame;
use super::{Call, Member, Members};
use crate::backend::{Backend, Names};

/// One request to a bucket, or about a dozen seeks.
const PAGE_NAMES: usize = 1000;

pub struct Scan {
    folder: String,
    start: fn(&dyn Backend, &str) -> io::Result<Names>,
    position: Arc<Mutex<Position>>,
}

enum Position {
    Start,
    Within(Names),
    /// A call has failed, and may have dropped names.
    Lost,
}

pub struct Page {
    pub names: Vec<String>,
    pub is_last: bool,
}

impl Scan {
    pub fn of_objects(folder: String) -> Self {
        let position = Arc::new(Mutex::new(Position::Start));
        Self { folder, start: |backend, folder| backend.scan(folder), position }
    }

    /// There must be few of them.
    pub fn of_folders(folder: String) -> Self {
        Self {
            start: |backend, folder| Ok(Box::new(backend.list(folder)?.into_iter().map(Ok))),
            ..Self::of_objects(folder)
        }
    }
}

impl Members {
    /// After a failure, only a new scan is sure to go on.
    pub fn next_page(&self, member: &Arc<Member>, scan: &Scan) -> Call<'_, Page> {
        self.page(member, scan, Blame::Backend)
    }

    pub(super) fn page(&self, member: &Arc<Member>, scan: &Scan, blame: Blame) -> Call<'_, Page> {
        let (folder, position) = (self.pool.qualify(&scan.folder), Arc::clone(&scan.position));
        let (start, is_claimed) = (scan.start, member.is_attached());
        self.call(member, blame, move |backend| {
            let mut position = position.lock();
            if let Position::Start = *position {
                *position = Position::Within(start(backend, &folder)?);
            }
            let Position::Within(mut rest) = std::mem::replace(&mut *position, Position::Lost)
            else {
                // Only a call that met a limit of this machine, or a pause, is made again.
                return Err(ErrorKind::OutOfMemory.into());
            };
            let names = rest.by_ref().take(PAGE_NAMES).collect::<io::Result<Vec<_>>>()?;
            let is_last = names.len() < PAGE_NAMES;
            // Below a disk that has just been unmounted, every folder looks empty. If it is not
            // claimed, the next look at it finds that out.
            if is_last && is_claimed {
                backend.check()?;
            }
            *position = Position::Within(rest);
            Ok(Page { names, is_last })
        })
    }
}
