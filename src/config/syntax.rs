//! The keys of `dirs.toml` and the form of their values. Errors from here show their line.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::de::{self, Error as _, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::error::{Error, Result};
use crate::layout::ClassSettings;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(default, deserialize_with = "backends")]
    pub backends: Vec<Backend>,
    pub tolerate: Option<usize>,
    pub data: Option<usize>,
    #[serde(default)]
    pub heal: Heal,
    #[serde(default, deserialize_with = "io_timeout")]
    pub io_timeout: Option<Duration>,
    #[serde(default)]
    pub class: BTreeMap<String, ClassSettings>,
    #[serde(default)]
    pub heat: Heat,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with `half_life` and `budget`")]
pub struct Heat {
    #[serde(default, deserialize_with = "half_life")]
    pub half_life: Option<Duration>,
    #[serde(default, deserialize_with = "percentage")]
    pub budget: Option<f64>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Backend {
    pub path: String,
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

pub fn parse(text: &str) -> Result<Settings> {
    toml::from_str(text).map_err(|error| Error::Config(error.to_string().trim_end().to_owned()))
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
        formatter.write_str("a path in quotes, or a table with `path`")
    }

    fn visit_str<E: de::Error>(self, path: &str) -> Result<Self, E> {
        Ok(Self(Backend { path: path.to_owned() }))
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Self, A::Error> {
        Backend::deserialize(de::value::MapAccessDeserializer::new(table)).map(Self)
    }
}

fn io_timeout<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    duration(input, "100ms", "1h")
}

fn half_life<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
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
