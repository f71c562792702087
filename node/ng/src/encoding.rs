//! A request's dictionary is in bencode or in JSON, and its reply is in the same.

use serde_json::Value as Json;

use crate::bencode::Value;

#[derive(Clone, Copy, Debug)]
pub enum Encoding {
    Bencode,
    Json,
}

impl Encoding {
    pub fn of(bytes: &[u8]) -> Self {
        if bytes.trim_ascii_start().starts_with(b"{") { Self::Json } else { Self::Bencode }
    }

    pub(crate) fn read(self, bytes: &[u8]) -> Result<Value, String> {
        match self {
            Self::Bencode => Value::parse(bytes).map_err(|error| format!("the request is not bencode: {error}")),
            Self::Json => serde_json::from_slice(bytes)
                .map(from_json)
                .map_err(|error| format!("the request is not JSON: {error}")),
        }
    }

    pub(crate) fn write(self, value: &Value) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(1024);
        match self {
            Self::Bencode => value.write(&mut bytes),
            Self::Json => bytes = to_json(value).to_string().into(),
        }
        bytes
    }
}

/// Numbers and booleans become text, which every option accepts. A key whose value is null is left out. The recursion is
/// bounded, because the JSON parser limits the depth.
fn from_json(json: Json) -> Value {
    match json {
        Json::Null => "".into(),
        Json::Bool(_) | Json::Number(_) => json.to_string().as_str().into(),
        Json::String(text) => Value::Bytes(text.into()),
        Json::Array(items) => Value::List(items.into_iter().map(from_json).collect()),
        Json::Object(entries) => {
            let given = entries.into_iter().filter(|(_, value)| !value.is_null());
            Value::dictionary(given.map(|(key, value)| (key, from_json(value))))
        }
    }
}

fn to_json(value: &Value) -> Json {
    match value {
        Value::Integer(number) => (*number).into(),
        Value::Bytes(bytes) => String::from_utf8_lossy(bytes).into(),
        Value::List(items) => items.iter().map(to_json).collect(),
        Value::Dictionary(entries) => {
            entries.iter().map(|(key, value)| (String::from_utf8_lossy(key), to_json(value))).collect()
        }
    }
}
