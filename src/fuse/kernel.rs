//! What differs between releases of Linux, where the protocol does not say.

/// Whether it sends a `fuseblk` mount a request for each `sync`.
pub fn asks_for_sync() -> bool {
    release() >= (6, 18)
}

/// Whether it writes back copies of pages. Dropping a page then does not wait for its copy to arrive.
pub fn writes_back_copies() -> bool {
    release() < (6, 16)
}

fn release() -> (u32, u32) {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let mut numbers =
        release.split(|it: char| !it.is_ascii_digit()).map(|it| it.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}
