//! Words for the commands that messages suggest.

/// As one word of a shell. A word with a NUL, which no path has, is left as it is.
pub fn quoted(word: &str) -> String {
    shlex::try_quote(word).map_or(word.into(), Into::into)
}
