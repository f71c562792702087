//! From a request's JSON to a typed value, with an error that names the field.
//!
//! A PUT is a merge patch (RFC 7386) of the defaults, and a PATCH is a merge patch of the existing resource. In both,
//! null sets a field to its default.

use std::borrow::Cow;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::problem::{Code, Problem};

/// The writable part of a resource. Its default must serialise every field, as null if need be.
pub trait Spec: Serialize + DeserializeOwned + Default {
    /// Fields of a reply that are ignored in a request, so that a reply can be sent back. Only their types are checked.
    const READ_ONLY: &[(&str, JsonType)] = &[];

    /// The default value as JSON. A resource that is written very often overrides this to cache the result.
    fn defaults() -> Cow<'static, Value> {
        Cow::Owned(Self::default().to_json())
    }

    /// Like [`Self::defaults`], as text.
    fn default_text() -> Cow<'static, [u8]> {
        Cow::Owned(Self::default().to_json_text())
    }

    fn to_json_text(&self) -> Vec<u8> {
        let mut text = Vec::with_capacity(1024);
        serde_json::to_writer(&mut text, self).expect("a resource is plain data");
        text
    }

    fn to_json(&self) -> Value {
        serde_json::to_value(self).expect("a resource is plain data")
    }
}

/// The type of a read-only field.
#[derive(Clone, Copy, Debug)]
pub enum JsonType {
    Boolean,
    Integer,
    Text,
    Object,
    List,
}

impl JsonType {
    fn check(self, field: &str, value: &Value) -> Result<(), Problem> {
        let (fits, name) = match self {
            Self::Boolean => (value.is_boolean(), "true or false"),
            Self::Integer => (value.is_u64(), "a whole number from 0 up"),
            Self::Text => (value.is_string(), "a string"),
            Self::Object => (value.is_object(), "an object"),
            Self::List => (value.is_array(), "a list"),
        };
        if fits || value.is_null() { Ok(()) } else { Err(Problem::invalid(field, format_args!("must be {name}"))) }
    }
}

/// A JSON object.
#[derive(Clone, Debug, Default)]
pub struct Body(Map<String, Value>);

impl Body {
    /// Parses a JSON object. An empty body counts as an empty object.
    pub fn parse(bytes: &[u8]) -> Result<Self, Problem> {
        let bytes = Self::without_mark(bytes);
        if bytes.trim_ascii().is_empty() {
            return Ok(Self(Map::new()));
        }
        match serde_json::from_slice(bytes) {
            Ok(Value::Object(fields)) => Ok(Self(fields)),
            Ok(_) => Err(Problem::new(Code::Malformed, "the body must be a JSON object")),
            Err(error) => Err(Problem::new(Code::Malformed, format!("the body is not JSON in UTF-8: {error}"))),
        }
    }

    /// Strips the byte order mark that some editors put at the start of a file.
    pub fn without_mark(bytes: &[u8]) -> &[u8] {
        bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
    }

    /// Most fields that are asked for are absent. A body has few, and comparing their lengths is faster than a search.
    fn remove(&mut self, field: &str) -> Option<Value> {
        self.0.keys().any(|key| key == field).then(|| self.0.remove(field))?
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, field: &str) -> bool {
        self.0.contains_key(field)
    }

    /// Whether the body has the field with a value other than null.
    pub fn sets(&self, field: &str) -> bool {
        self.0.get(field).is_some_and(|value| !value.is_null())
    }

    /// Sets a field. A name such as `floor.mode` sets a field of an inner object.
    pub fn set(&mut self, field: &str, value: Value) {
        match field.split_once('.') {
            None => _ = self.0.insert(field.into(), value),
            Some((object, field)) => {
                let mut inner = self.0.get(object).and_then(Value::as_object).cloned().unwrap_or_default();
                inner.insert(field.into(), value);
                self.0.insert(object.into(), inner.into());
            }
        }
    }

    /// Takes out a field that is not part of the resource.
    pub fn take<T: DeserializeOwned>(&mut self, field: &str) -> Result<Option<T>, Problem> {
        let Some(value) = self.remove(field) else { return Ok(None) };
        serde_json::from_value(value).map_err(|error| Problem::invalid(field, format_args!("is not valid: {error}")))
    }

    /// Takes out an inner object. Returns `None` if the field is missing, and `Some(None)` if it is null.
    pub fn take_object(&mut self, field: &str) -> Result<Option<Option<Self>>, Problem> {
        match self.remove(field) {
            None => Ok(None),
            Some(Value::Null) => Ok(Some(None)),
            Some(Value::Object(fields)) => Ok(Some(Some(Self(fields)))),
            Some(_) => Err(Problem::invalid(field, "must be an object")),
        }
    }

    /// Merges the body into `current` for a PATCH, or into the defaults for a PUT, where `current` is `None`.
    pub fn apply<T: Spec>(self, current: Option<&T>) -> Result<T, Problem> {
        self.apply_within("", current)
    }

    /// Like [`Self::apply`], for an inner object. Errors put `prefix` before the names of its fields.
    pub fn apply_within<T: Spec>(mut self, prefix: &str, current: Option<&T>) -> Result<T, Problem> {
        // The reply for any resource may also have `durable`, so that field is read-only too.
        let durable = (!T::READ_ONLY.is_empty()).then_some(&("durable", JsonType::Boolean));
        for &(field, json_type) in T::READ_ONLY.iter().chain(durable) {
            if let Some(value) = self.remove(field) {
                json_type.check(field, &value)?;
            }
        }
        let mut merged = current.map_or_else(|| Value::Object(Map::new()), T::to_json);
        merge(&mut merged, self.0, &T::defaults(), prefix)?;
        // Tracking the path of each field is slow, so it is done only in a second attempt, to name the bad field.
        if let Ok(spec) = T::deserialize(&merged) {
            return Ok(spec);
        }
        serde_path_to_error::deserialize(merged).map_err(|error| {
            let field = format!("{prefix}{}", error.path());
            let cause = error.inner().to_string();
            // `merge` replaces a list whole, so an unknown field inside a list is only found here.
            if cause.starts_with("unknown field") {
                return Problem::of_field(Code::UnknownField, &field, "is not a known field");
            }
            Problem::invalid(&field, format_args!("is not valid: {cause}"))
        })
    }
}

fn merge(target: &mut Value, patch: Map<String, Value>, defaults: &Value, prefix: &str) -> Result<(), Problem> {
    for (name, value) in patch {
        let path = || format!("{prefix}{name}");
        match (defaults.get(&name), value) {
            (None, _) => return Err(Problem::of_field(Code::UnknownField, &path(), "is not a known field")),
            (Some(default), Value::Null) => target[&name] = default.clone(),
            (Some(default @ Value::Object(_)), Value::Object(inner)) => {
                if target[&name].is_null() {
                    target[&name] = default.clone();
                }
                merge(&mut target[&name], inner, default, &format!("{prefix}{name}."))?;
            }
            (Some(Value::Object(_)), _) => return Err(Problem::invalid(&path(), "must be an object")),
            (Some(Value::Array(_)), Value::Array(items)) if items.iter().all(Value::is_object) => {
                target[&name] = items.into()
            }
            (Some(Value::Array(_)), _) => return Err(Problem::invalid(&path(), "must be a list of objects")),
            (Some(_), Value::Object(_) | Value::Array(_)) => {
                return Err(Problem::invalid(&path(), "must be a plain value"));
            }
            (Some(_), value) => _ = target.as_object_mut().expect("only objects are merged").insert(name, value),
        }
    }
    Ok(())
}
