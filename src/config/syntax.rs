//! The keys of `dirs.toml` and the form of their values. Errors from here name their line.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use serde::de::{self, Error as _, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::error::{Error, Result};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(default, deserialize_with = "backends")]
    pub backends: Vec<Backend>,
    #[serde(default, deserialize_with = "count")]
    pub tolerate: Option<usize>,
    #[serde(default, deserialize_with = "count")]
    pub data: Option<usize>,
    #[serde(default)]
    pub heal: Heal,
    #[serde(default, deserialize_with = "io_timeout")]
    pub io_timeout: Option<Duration>,
    #[serde(default, deserialize_with = "lease")]
    pub lease: Option<Duration>,
    #[serde(default, deserialize_with = "write_buffer")]
    pub write_buffer: Option<usize>,
    #[serde(default, deserialize_with = "period")]
    pub scrub_every: Option<Duration>,
    #[serde(default, deserialize_with = "period")]
    pub replace_after: Option<Duration>,
    #[serde(default, deserialize_with = "address")]
    pub metrics: Option<SocketAddr>,
    #[serde(default, deserialize_with = "hosts")]
    pub metrics_hosts: Vec<String>,
    #[serde(default, deserialize_with = "command")]
    pub on_health_change: Vec<String>,
    #[serde(default)]
    pub class: BTreeMap<String, Class>,
    #[serde(default)]
    pub heat: Heat,
    #[serde(default)]
    pub snapshots: Snapshots,
    pub cache: Option<Cache>,
    #[serde(default)]
    pub compression: Compression,
    #[serde(default, deserialize_with = "encryption")]
    pub encryption: Option<Encryption>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Encryption {
    #[serde(default, deserialize_with = "key_file")]
    pub key_file: Option<String>,
    #[serde(default, deserialize_with = "command")]
    pub key_command: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `path` and `size`")]
pub struct Cache {
    pub path: Option<String>,
    #[serde(default, deserialize_with = "size")]
    pub size: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with counts, such as `daily = 30`")]
pub struct Snapshots {
    #[serde(default, deserialize_with = "count")]
    pub hourly: Option<usize>,
    #[serde(default, deserialize_with = "count")]
    pub daily: Option<usize>,
    #[serde(default, deserialize_with = "count")]
    pub weekly: Option<usize>,
    #[serde(default, deserialize_with = "count")]
    pub monthly: Option<usize>,
    pub directory: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `r` and `delta`")]
pub struct Class {
    #[serde(default, deserialize_with = "count")]
    pub r: Option<usize>,
    #[serde(default, deserialize_with = "count")]
    pub delta: Option<usize>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `half_life` and `budget`")]
pub struct Heat {
    #[serde(default, deserialize_with = "period")]
    pub half_life: Option<Duration>,
    #[serde(default, deserialize_with = "percentage")]
    pub budget: Option<f64>,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Backend {
    pub path: Option<String>,
    pub url: Option<String>,
    pub domain: Option<String>,
    #[serde(default, deserialize_with = "yes_or_no")]
    pub shared: Option<bool>,
    #[serde(default, deserialize_with = "yes_or_no")]
    pub spare: Option<bool>,
    pub endpoint: Option<String>,
    pub addressing: Option<Addressing>,
    pub ca_file: Option<String>,
    pub region: Option<String>,
    #[serde(default, deserialize_with = "size")]
    pub capacity: Option<u64>,
    pub profile: Option<String>,
    pub credentials_file: Option<String>,
}

/// Where a request names its bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Addressing {
    #[default]
    Path,
    /// In the host's name.
    Virtual,
}

impl TryFrom<String> for Addressing {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match &*text.trim().to_lowercase() {
            "path" => Ok(Self::Path),
            "virtual" => Ok(Self::Virtual),
            _ => Err(r#"`addressing` must be "path" or "virtual""#),
        }
    }
}

/// When lost shards are written back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Heal {
    #[default]
    Auto,
    OnRead,
    Off,
}

impl TryFrom<String> for Heal {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match &*text.trim().to_lowercase() {
            "auto" => Ok(Self::Auto),
            "on-read" => Ok(Self::OnRead),
            "off" => Ok(Self::Off),
            _ => Err(r#"`heal` must be "auto", "on-read" or "off""#),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub enum Compression {
    #[default]
    Off,
    Zstd,
}

impl Compression {
    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Zstd => "zstd",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::Off, Self::Zstd].into_iter().find(|it| it.name() == name)
    }
}

impl TryFrom<String> for Compression {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::named(&text.trim().to_lowercase()).ok_or(r#"`compression` must be "zstd" or "off""#)
    }
}

pub fn parse(text: &str) -> Result<Settings> {
    // The parser's own message quotes the line, which may hold a key that was put there by mistake.
    toml::from_str(text).map_err(|error| {
        let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
        // A value is not to blame while the text itself is no TOML.
        let impostor = text.parse::<toml::Table>().err().and_then(|_| impostor(text, before.len()));
        let problem = impostor.unwrap_or_else(|| in_plain_words(error.message().trim_end()));
        Error::Config(format!("line {}: {problem}", before.split('\n').count()))
    })
}

/// Names a character, outside quotes in the line of an error, that only looks like one of TOML's.
/// Copying from a web page or a word processor brings them.
fn impostor(text: &str, error_at: usize) -> Option<String> {
    let line_start = text.get(..error_at)?.rfind('\n').map_or(0, |at| at + 1);
    let mut quote = None;
    let is_bare = |&character: &char| {
        let was_open = quote.is_some();
        if quote.take_if(|it| *it == character).is_none() && !was_open && "\"'".contains(character)
        {
            quote = Some(character);
        }
        !was_open
    };
    let line = text[line_start..].lines().next()?;
    let bare = line.chars().filter(is_bare).take_while(|it| *it != '#');
    // One that was meant to close a string is within it.
    let closing = line.chars().take_while(|it| *it != '#').filter(|it| ['’', '”'].contains(it));
    bare.chain(closing).find_map(|character| {
        let (what, remedy) = match character {
            '\u{a0}' | '\u{2007}' | '\u{202f}' => {
                ("a no-break space", "replace it with an ordinary space")
            }
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
                ("an invisible character", "delete it")
            }
            '\u{2018}'..='\u{201f}' | '«' | '»' => {
                ("a curly quotation mark", "replace it with a straight one, \"")
            }
            it if it.is_whitespace() && !it.is_ascii() => {
                ("a special space", "replace it with an ordinary one")
            }
            ';' => {
                return Some(
                    "it has a `;`; end a setting with its line, and start a comment with #".into(),
                );
            }
            _ => return None,
        };
        Some(format!("it has {what}, U+{:04X}; {remedy}", u32::from(character)))
    })
}

/// The parser speaks of its own types.
fn in_plain_words(message: &str) -> String {
    let words = [
        ("invalid float, expected nothing", "this is no number; put text in quotes"),
        ("unknown field `$__toml_private_datetime`", "found a date without quotes"),
        (" as i128", ""),
        (" as u128", ""),
        ("\u{a0}", "<no-break space>"),
        ("invalid type: sequence", "found a list"),
        ("invalid type: map", "found a table"),
        ("invalid type: floating point", "found the number"),
        ("invalid type:", "found the"),
        ("expected a sequence", "expected a list in square brackets"),
        ("expected a map", "expected a table"),
        ("expected a string", "expected text in quotes"),
    ];
    words.iter().fold(message.into(), |text: String, (own, plain)| text.replace(own, plain))
}

fn count<'de, D: Deserializer<'de>>(input: D) -> Result<Option<usize>, D::Error> {
    let problem = match toml::Value::deserialize(input) {
        Ok(toml::Value::Integer(number @ 0..)) => {
            return Ok(Some(number.try_into().unwrap_or(usize::MAX)));
        }
        Ok(toml::Value::String(text)) if text.trim().parse::<usize>().is_ok() => {
            format!("the number is in quotes; write {} without them", text.trim())
        }
        _ => "write a small whole number, such as 2, with no quotes or sign".into(),
    };
    Err(D::Error::custom(problem))
}

/// The parser's own errors would quote a value, which may be the key itself.
fn encryption<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Encryption>, D::Error> {
    match toml::Value::deserialize(input)? {
        toml::Value::Table(table) => table.try_into().map(Some).map_err(|it: toml::de::Error| {
            D::Error::custom(format!("in `[encryption]`: {}", it.message()))
        }),
        _ => Err(D::Error::custom(
            "write a table, `[encryption]`, with `key_file`, `key_command` or neither",
        )),
    }
}

fn key_file<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    String::deserialize(input)
        .map(Some)
        .map_err(|_| D::Error::custom("write the file's path in quotes"))
}

fn backends<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Backend>, D::Error> {
    Ok(Vec::<PathOrTable>::deserialize(input)?.into_iter().map(|entry| entry.0).collect())
}

/// Not an untagged enum, whose error would not say which key is unknown.
#[derive(Default)]
struct PathOrTable(Backend);

impl<'de> Deserialize<'de> for PathOrTable {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for PathOrTable {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a path in quotes, or a table with `path` or `url`")
    }

    fn visit_str<E: de::Error>(self, path: &str) -> Result<Self, E> {
        Ok(Self(Backend { path: Some(path.to_owned()), ..Backend::default() }))
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Self, A::Error> {
        Backend::deserialize(de::value::MapAccessDeserializer::new(table)).map(Self)
    }
}

fn io_timeout<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    duration(input, "100ms", "1h")
}

fn lease<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    duration(input, "3s", "1d")
}

fn yes_or_no<'de, D: Deserializer<'de>>(input: D) -> Result<Option<bool>, D::Error> {
    bool::deserialize(input)
        .map(Some)
        .map_err(|_| D::Error::custom("write true or false, with no quotes"))
}

fn period<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    duration(input, "2s", "3650d")
}

fn duration<'de, D: Deserializer<'de>>(
    input: D,
    least: &str,
    most: &str,
) -> Result<Option<Duration>, D::Error> {
    let parse = |text: &str| humantime::parse_duration(text.trim()).ok();
    let value = String::deserialize(input).ok().and_then(|text| parse(&text));
    if (parse(least)..=parse(most)).contains(&value) {
        return Ok(value);
    }
    Err(D::Error::custom(format!("write a time in quotes, from {least:?} to {most:?}")))
}

fn percentage<'de, D: Deserializer<'de>>(input: D) -> Result<Option<f64>, D::Error> {
    let text = String::deserialize(input).unwrap_or_default();
    match text.trim().strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok()) {
        Some(percent @ 0.0..=100.0) => Ok(Some(percent / 100.0)),
        _ => Err(D::Error::custom(r#"write a share in quotes, from "0%" to "100%""#)),
    }
}

fn size<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    let text = String::deserialize(input).unwrap_or_default();
    match text.trim().parse::<bytesize::ByteSize>() {
        Ok(size) if size >= bytesize::ByteSize::mib(16) => Ok(Some(size.as_u64())),
        _ => Err(D::Error::custom(
            r#"write a size in quotes, such as "2 TiB", of at least "16 MiB""#,
        )),
    }
}

fn write_buffer<'de, D: Deserializer<'de>>(input: D) -> Result<Option<usize>, D::Error> {
    let bytes = size(input).ok().flatten().filter(|bytes| (32 << 20..=1 << 30).contains(bytes));
    let problem = || D::Error::custom(r#"write a size in quotes, from "32 MiB" to "1 GiB""#);
    bytes.map(|bytes| Some(bytes as usize)).ok_or_else(problem)
}

/// A bare port is on loopback.
fn address<'de, D: Deserializer<'de>>(input: D) -> Result<Option<SocketAddr>, D::Error> {
    let text = match toml::Value::deserialize(input)? {
        toml::Value::String(text) => text.trim().into(),
        other => other.to_string(),
    };
    let on_loopback = text.parse::<u16>().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    let problem =
        |_| D::Error::custom(r#"write a port such as 9464, or an address such as "0.0.0.0:9464""#);
    on_loopback.or_else(|_| text.parse()).map(Some).map_err(problem)
}

/// In lower case, and without a final dot.
fn hosts<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let name = |text: &String| {
        let name = url::Host::parse(text.trim().trim_end_matches('.')).ok()?.to_string();
        (!name.contains('*')).then_some(name)
    };
    let names = Vec::<String>::deserialize(input).ok().and_then(|it| it.iter().map(name).collect());
    names.ok_or_else(|| {
        D::Error::custom(r#"write whole names without a scheme or a port, as ["nas.example.org"]"#)
    })
}

fn command<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let words = Vec::<String>::deserialize(input).ok().filter(|words| !words.is_empty());
    words.ok_or_else(|| {
        D::Error::custom(
            r#"write a program and its arguments, as ["/path", "word"]; no shell is used"#,
        )
    })
}
