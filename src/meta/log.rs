//! Names journals and checkpoints, and reads one as the merger of its copies.
//!
//! All copies of an object have the same bytes at the same offsets, so each frame can come from
//! whichever copy has it intact.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::frame::{self, Frame, Key};
use crate::backend;
use crate::error::{Error, Result};
use crate::ids::BackendId;
use crate::members::{Call, CheckpointId, Event, Head, History, Member, Members, TreeCopy};
use crate::wire;

pub const FOLDER: &str = backend::METADATA;
const WINDOW_BYTES: usize = 4 << 20;
const PAGE_BYTES: usize = 4096;
/// After so many unreadable pages in a row, the rest of a copy is given up.
const MOST_BAD_PAGES: usize = 64;

/// The start of the names of an epoch's journals. The generation follows.
pub fn journal_prefix(history: &History) -> String {
    let (number, nonce) = history.epoch().map_or((0, 0), |epoch| (epoch.number, epoch.nonce));
    format!("journal-{number}-{nonce:016x}-")
}

pub fn journal_name(history: &History, generation: u32) -> String {
    format!("{FOLDER}/{}{generation}", journal_prefix(history))
}

pub fn checkpoint_name(head: &Head) -> String {
    let CheckpointId { epoch, nonce, generation } = head.checkpoint();
    format!("{FOLDER}/checkpoint-{epoch}-{nonce:016x}-{generation}")
}

pub fn is_checkpoint(name: &str) -> bool {
    name.strip_prefix(FOLDER).is_some_and(|rest| rest.starts_with("/checkpoint-"))
}

/// The epoch's number and the generation, if this is the name of a journal or a checkpoint.
pub fn age_order(name: &str) -> Option<(u32, u32)> {
    let ["journal" | "checkpoint", number, _, generation] = name.split('-').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    Some((number.parse().ok()?, generation.parse().ok()?))
}

/// Whether a member has the checkpoint that its label names.
pub fn holds_checkpoint(members: &Members, member: &Arc<Member>) -> Result<bool> {
    let Some(name) = member.state().head().map(checkpoint_name) else { return Ok(false) };
    let Some(found) = backend::answer(members.list(member, FOLDER).wait())? else {
        return Ok(false);
    };
    let is_listed = found.iter().any(|own| format!("{FOLDER}/{own}") == name);
    // Such a listing could hide journals too.
    if !is_listed
        && member.lease().is_some()
        && members.read_log(member, &name, 0, 1).wait().is_ok()
    {
        return Err(Error::Failed(format!(
            "backend {} shows its folders as they were before another machine wrote to them; try \
             again in a minute, when its cache has expired",
            member.location()
        )));
    }
    Ok(is_listed)
}

/// What a look at some of one copy of a checkpoint has found.
pub enum Checked {
    UpTo(u64),
    Whole,
    Damaged,
}

/// Reads a window's worth of a member's checkpoint, from the medium.
pub fn check_checkpoint(
    members: &Members,
    member: &Arc<Member>,
    head: &Head,
    offset: u64,
) -> Result<Checked> {
    let name = checkpoint_name(head);
    if offset == 0 {
        backend::answer(members.evict(member, &name).wait())?;
    }
    let mut reader = Reader { offset, ..Reader::new(members, std::slice::from_ref(member), name) };
    let end = offset + (WINDOW_BYTES - frame::HEADER_BYTES - wire::MAX_VALUE_BYTES) as u64;
    while reader.offset <= end {
        match reader.next(|frame| frame.is_last)? {
            None => return Ok(Checked::Damaged),
            Some(true) => return Ok(Checked::Whole),
            Some(false) => {}
        }
    }
    Ok(Checked::UpTo(reader.offset))
}

pub struct Reader<'a> {
    members: &'a Members,
    name: String,
    key: Key,
    copies: Vec<Copy>,
    offset: u64,
    /// A copy that exists could not be read.
    pub has_failed: bool,
    /// A frame has had to come from another copy.
    pub has_met_gap: bool,
    /// The window that follows the last one read, and whose that is.
    ahead: Option<(BackendId, u64, Call<'a, Vec<u8>>)>,
    reads_ahead: bool,
    /// Each with the end of what could not be read.
    unread: Vec<(Unread, u64)>,
}

/// A copy that has failed so that its end is not known.
#[derive(Clone)]
pub struct Unread {
    pub member: Arc<Member>,
    /// Unless even the folder could not be listed.
    pub is_known_to_exist: bool,
    /// What could not be read, and why.
    pub problem: String,
}

impl Unread {
    pub fn new(members: &Members, member: &Arc<Member>, name: &str, error: &io::Error) -> Self {
        Self {
            member: Arc::clone(member),
            is_known_to_exist: true,
            problem: format!("{}: {error}", members.pool.qualify(name)),
        }
    }
}

struct Copy {
    member: Arc<Member>,
    window: Vec<u8>,
    window_offset: u64,
    /// The window reaches the end of the object.
    is_at_end: bool,
}

impl<'a> Reader<'a> {
    pub fn new(members: &'a Members, from: &[Arc<Member>], name: String) -> Self {
        let copy = |member| Copy { member, window: Vec::new(), window_offset: 0, is_at_end: false };
        let copies = from.iter().cloned().map(copy).collect();
        let (offset, has_failed, has_met_gap, unread, ahead, reads_ahead) = Default::default();
        let key = Key::new(members, &name);
        Self {
            members,
            key,
            name,
            copies,
            offset,
            has_failed,
            has_met_gap,
            unread,
            ahead,
            reads_ahead,
        }
    }

    /// For an object that is read to its end. The disk then works while the frames are decoded.
    pub fn reading_ahead(self) -> Self {
        Self { reads_ahead: true, ..self }
    }

    /// Passes the next frame to `take`. `None` where no copy has one.
    pub fn next<T>(&mut self, take: impl FnOnce(Frame<'_>) -> T) -> Result<Option<T>> {
        let (key, offset) = (self.key.clone(), self.offset);
        for index in 0..self.copies.len() {
            if let Some(frame) = frame::parse(&key, offset, self.frame_bytes(index, offset)?) {
                let length = frame.stored_bytes;
                let taken = take(frame);
                self.offset += length as u64;
                // The copy that had this frame most likely has the next.
                self.copies.swap(0, index);
                self.has_met_gap |= index > 0;
                return Ok(Some(taken));
            }
        }
        Ok(None)
    }

    /// Whether any copy has, further on, a frame of a commit after `commit`. A commit is written
    /// only once the one before is durable, so what lies between has then rotted, not been torn.
    pub fn has_commit_after(&mut self, commit: u64) -> Result<bool> {
        let key = self.key.clone();
        for index in 0..self.copies.len() {
            let mut offset = self.offset;
            while let bytes @ [_, ..] = self.frame_bytes(index, offset)? {
                if frame::parse(&key, offset, bytes).is_some_and(|frame| frame.commit > commit) {
                    return Ok(true);
                }
                let next = bytes[1..].iter().position(|&byte| byte == frame::MAGIC[0]);
                offset += next.map_or(bytes.len(), |skipped| skipped + 1) as u64;
            }
        }
        Ok(false)
    }

    /// The copies that may go on past the last frame that was read.
    pub fn unread(&self) -> impl Iterator<Item = &Unread> {
        self.unread.iter().filter(|(_, end)| *end > self.offset).map(|(unread, _)| unread)
    }

    /// A copy's bytes from `offset` on: enough for any frame, unless it ends sooner.
    fn frame_bytes(&mut self, index: usize, offset: u64) -> Result<&[u8]> {
        let copy = &mut self.copies[index];
        let window_end = copy.window_offset + copy.window.len() as u64;
        let longest_end = offset + (frame::HEADER_BYTES + wire::MAX_VALUE_BYTES) as u64;
        if offset < copy.window_offset || (longest_end > window_end && !copy.is_at_end) {
            let read = |at| self.members.read_log(&copy.member, &self.name, at, WINDOW_BYTES);
            let follows = |(id, at, _): &mut (_, _, _)| {
                (*id, *at) == (copy.member.id, window_end)
                    && (copy.window_offset..=window_end).contains(&offset)
            };
            let (kept, call) = match self.ahead.take_if(follows) {
                Some((.., call)) => (&copy.window[(offset - copy.window_offset) as usize..], call),
                None => (&[][..], read(offset)),
            };
            let mut whole_bytes = WINDOW_BYTES;
            copy.window = match call.wait() {
                Ok(bytes) => {
                    whole_bytes += kept.len();
                    if self.reads_ahead && bytes.len() == WINDOW_BYTES {
                        let end = offset + whole_bytes as u64;
                        self.ahead = Some((copy.member.id, end, read(end)));
                    }
                    if kept.is_empty() { bytes } else { [kept, &bytes].concat() }
                }
                Err(error) if backend::is_local_limit(&error) => return Err(error.into()),
                Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
                Err(error) => {
                    // It may hold commits that cannot be seen.
                    copy.member.apply(Event::TreeChecked(TreeCopy::Unusable));
                    self.has_failed = true;
                    let (window, bad_end) =
                        read_by_page(self.members, &copy.member, &self.name, offset)?;
                    let unread = Unread::new(self.members, &copy.member, &self.name, &error);
                    self.unread.push((unread, bad_end));
                    window
                }
            };
            (copy.window_offset, copy.is_at_end) = (offset, copy.window.len() < whole_bytes);
        }
        Ok(copy.window.get((offset - copy.window_offset) as usize..).unwrap_or_default())
    }
}

/// A window of a copy that has bad sectors, with zeros in their place. Also where the last of them
/// ends, which is nowhere if the copy was given up.
fn read_by_page(
    members: &Members,
    from: &Arc<Member>,
    name: &str,
    offset: u64,
) -> Result<(Vec<u8>, u64)> {
    let (mut window, mut bad_pages, mut bad_end) = (Vec::new(), 0, 0);
    let has_sectors = || from.can_read() && !from.is_remote();
    while window.len() < WINDOW_BYTES && bad_pages < MOST_BAD_PAGES && has_sectors() {
        let at = offset + window.len() as u64;
        let length = PAGE_BYTES - at as usize % PAGE_BYTES;
        let page = backend::answer(members.read_log(from, name, at, length).wait())?;
        (bad_pages, bad_end) =
            if page.is_some() { (0, bad_end) } else { (bad_pages + 1, at + length as u64) };
        let page = page.unwrap_or_else(|| vec![0; length]);
        window.extend_from_slice(&page);
        if page.len() < length {
            return Ok((window, bad_end));
        }
    }
    let is_whole = window.len() >= WINDOW_BYTES;
    Ok((window, if is_whole { bad_end } else { u64::MAX }))
}
