//! The keys and flags of a request.
//!
//! Controllers write one option in many ways: as a key or as a flag, with spaces or hyphens, as a number or as text.

use floorplane_model::plain::parse_flag;
use floorplane_model::{Code, Problem};

use crate::bencode::Value;
use crate::encoding::Encoding;

/// A request's keys and flags in their order, in lower case and with hyphens. A flag has no value.
#[derive(Debug)]
pub struct Options(Vec<(String, Option<Value>)>);

impl Options {
    pub fn parse(encoding: Encoding, bytes: &[u8]) -> Result<Self, Problem> {
        let malformed = |detail: String| Err(Problem::new(Code::Malformed, detail));
        let entries = match encoding.read(bytes) {
            Ok(Value::Dictionary(entries)) => entries,
            Ok(_) => return malformed("the request must be a dictionary".into()),
            Err(detail) => return malformed(detail),
        };
        let mut options = Vec::new();
        for (key, value) in entries {
            match (normalize(&key), value) {
                (key, Value::List(flags)) if key == "flags" => options.extend(flags.iter().filter_map(read_flag)),
                (key, flag @ Value::Bytes(_)) if key == "flags" => options.extend(read_flag(&flag)),
                (key, value) => options.push((key, Some(value))),
            }
        }
        Ok(Self(options))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &(String, Option<Value>)> {
        self.0.iter()
    }

    /// If a key is repeated, its last value counts.
    pub(crate) fn value(&self, key: &str) -> Option<&Value> {
        self.0.iter().rev().filter(|(other, _)| other == key).find_map(|(_, value)| value.as_ref())
    }

    /// Empty text counts as absent.
    pub(crate) fn text(&self, key: &str) -> Result<Option<String>, Problem> {
        Ok(self.value(key).map(|value| text(key, value)).transpose()?.filter(|text| !text.is_empty()))
    }

    /// A list, whether it comes as one or as a key that is repeated.
    pub(crate) fn texts(&self, key: &str) -> Vec<String> {
        let values = self.0.iter().filter(|(other, _)| other == key).flat_map(|(_, value)| match value {
            Some(Value::List(items)) => &items[..],
            other => other.as_slice(),
        });
        values.filter_map(|value| text(key, value).ok()).collect()
    }

    pub(crate) fn words(&self, key: &str) -> Vec<String> {
        self.texts(key).iter().map(|text| normalize(text.as_bytes())).collect()
    }

    /// The values of an option, whether it is written `SDES=off`, `SDES: [off]` or `SDES-off`. A bare flag has the value
    /// "", and a dictionary has its keys.
    pub(crate) fn settings<'a>(&'a self, name: &'a str) -> impl Iterator<Item = String> {
        let named = self.0.iter().filter_map(move |(key, value)| {
            let (start, rest) = key.split_at_checked(name.len())?;
            let rest = if rest.is_empty() { rest } else { rest.strip_prefix('-')? };
            start.eq_ignore_ascii_case(name).then_some((rest, value))
        });
        named.flat_map(|(rest, value)| {
            let word = |value| normalize(text(name, value).unwrap_or_default().as_bytes());
            let values = match value {
                None => return vec![rest.to_owned()],
                Some(Value::List(items)) => items.iter().map(word).collect(),
                Some(Value::Dictionary(entries)) => entries.iter().map(|(key, _)| normalize(key)).collect(),
                Some(value) => vec![word(value)],
            };
            values.into_iter().map(|value| if rest.is_empty() { value } else { format!("{rest}-{value}") }).collect()
        })
    }

    pub(crate) fn flag(&self, key: &str) -> Result<bool, Problem> {
        match self.0.iter().rfind(|(other, _)| other == key) {
            None => Ok(false),
            Some((_, None)) => Ok(true),
            Some((_, Some(value))) => {
                parse_flag(&text(key, value)?).ok_or_else(|| Problem::invalid(key, "must be true or false"))
            }
        }
    }
}

fn read_flag(flag: &Value) -> Option<(String, Option<Value>)> {
    let Value::Bytes(flag) = flag else { return None };
    let mut parts = flag.splitn(2, |&byte| byte == b'=');
    Some((normalize(parts.next()?), parts.next().map(|value| Value::Bytes(value.into()))))
}

pub(crate) fn normalize(key: &[u8]) -> String {
    let normal = |character: char| if matches!(character, ' ' | '_') { '-' } else { character.to_ascii_lowercase() };
    String::from_utf8_lossy(key).chars().map(normal).collect()
}

pub(crate) fn text(key: &str, value: &Value) -> Result<String, Problem> {
    match value {
        Value::Integer(number) => Ok(number.to_string()),
        Value::Bytes(bytes) => String::from_utf8(bytes.clone()).map_err(|_| Problem::invalid(key, "must be UTF-8")),
        _ => Err(Problem::invalid(key, "must be text or a number")),
    }
}
