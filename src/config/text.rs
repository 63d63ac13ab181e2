//! Turns the bytes of a configuration file into text, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{Error, Result, ensure_config};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub fn read(file: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    (File::open(file).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)))
        .map_err(|error| {
            Error::Config(format!(
                "cannot read it: {error}; give --backends a TOML file with a line such as \
                 backends = [\"/srv/d1/pool\", \"/srv/d2/pool\"]"
            ))
        })?;
    ensure_config!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "it is larger than 1 MiB; give --backends the TOML file that lists the backends"
    );
    decode(&bytes)
}

/// The encoding, and the length of its mark.
fn detect(bytes: &[u8]) -> (&'static Encoding, usize) {
    // TOML starts with ASCII and holds no NUL, so a zero there can only be half of UTF-16.
    Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    })
}

/// `text` with the encoding, mark and line ends of `model`.
pub fn encode_like(model: &[u8], text: &str) -> Vec<u8> {
    let (encoding, mark_bytes) = detect(model);
    let text = text.replace('\n', if model.contains(&b'\r') { "\r\n" } else { "\n" });
    let body: Vec<u8> = match encoding.name() {
        "UTF-16LE" => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        "UTF-16BE" => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => text.into_bytes(),
    };
    [&model[..mark_bytes], &body].concat()
}

fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark_bytes) = detect(bytes);
    let (text, has_errors) = encoding.decode_without_bom_handling(&bytes[mark_bytes..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let is_bad = |c| c == '\0' || (has_errors && c == char::REPLACEMENT_CHARACTER);
    match text.lines().position(|line| line.contains(is_bad)) {
        // Guessing a code page could name another directory than the one meant.
        Some(line) => Err(Error::Config(format!(
            "line {} is not valid {} text; save the file as UTF-8",
            line + 1,
            encoding.name()
        ))),
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_line_ends_and_utf16_give_the_same_text() {
        let clean = "# é\nbackends = [\"é\"]\n";
        for text in [clean.to_owned(), format!("\u{feff}{}", clean.replace('\n', "\r\n"))] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), clean);
                assert_eq!(encode_like(bytes, clean), bytes);
            }
        }
    }

    #[test]
    fn a_code_page_is_refused_by_line() {
        let message = decode(b"# ok\nbackends = [\"\xe9\"]").unwrap_err().to_string();
        assert!(message.contains("line 2") && message.contains("save the file as UTF-8"));
    }
}
