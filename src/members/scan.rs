//! Lists a folder of any size, a page in each call.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use parking_lot::Mutex;

use super::calls::Blame;
use super::{Call, Member, Members};
use crate::backend::Names;

/// One request to a bucket, or about a dozen seeks.
const PAGE_NAMES: usize = 1000;

pub struct Scan {
    folder: String,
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
    pub fn of(folder: String) -> Self {
        Self { folder, position: Arc::new(Mutex::new(Position::Start)) }
    }
}

impl Members {
    /// After a failure, only a new scan can go on.
    pub fn next_page(&self, member: &Arc<Member>, scan: &Scan) -> Call<'_, Page> {
        self.page(member, scan, Blame::Backend)
    }

    pub(super) fn page(&self, member: &Arc<Member>, scan: &Scan, blame: Blame) -> Call<'_, Page> {
        let (folder, position) = (self.qualified(&scan.folder), Arc::clone(&scan.position));
        self.call(member, blame, move |backend| {
            let mut position = position.lock();
            let mut names = match std::mem::replace(&mut *position, Position::Lost) {
                Position::Start => backend.scan(&folder)?,
                Position::Within(names) => names,
                // Only a call that met a limit of this machine, or a pause, is made again.
                Position::Lost => return Err(ErrorKind::OutOfMemory.into()),
            };
            let page = names.by_ref().take(PAGE_NAMES).collect::<io::Result<Vec<_>>>()?;
            *position = Position::Within(names);
            Ok(Page { is_last: page.len() < PAGE_NAMES, names: page })
        })
    }
}
