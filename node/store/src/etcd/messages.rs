//! etcd's requests and replies as its gateway has them: bytes in base64, and 64-bit numbers as text.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

/// etcd's own limit is 128 (`--max-txn-ops`). The rest is for the keys that go with each transaction.
pub const MOST_OPERATIONS: usize = 120;
/// A third of etcd's own limit (`--max-request-bytes`), so that the largest record still fits on top.
pub const MOST_BYTES: usize = 512 << 10;

/// The keys from `from` up to, but without, `to`.
#[derive(Clone, Debug)]
pub struct Range {
    pub from: Vec<u8>,
    to: Vec<u8>,
}

/// A condition of a transaction. One on a value is false if the key is missing.
#[derive(Debug)]
pub struct Compare(Value);

#[derive(Debug)]
pub struct Operation(Value);

/// If all conditions hold it carries out `then`, and otherwise `or_else`, as one revision.
#[derive(Debug, Default)]
pub struct Txn {
    pub when: Vec<Compare>,
    pub then: Vec<Operation>,
    pub or_else: Vec<Operation>,
}

/// A key with its value.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Entry {
    #[serde(deserialize_with = "bytes")]
    pub key: Vec<u8>,
    #[serde(deserialize_with = "bytes")]
    pub value: Vec<u8>,
    /// The revision that last wrote it.
    #[serde(deserialize_with = "number")]
    pub mod_revision: u64,
    /// How often it has been written.
    #[serde(deserialize_with = "number")]
    pub version: u64,
}

#[derive(Debug, Deserialize)]
pub struct Header {
    #[serde(deserialize_with = "number")]
    pub revision: u64,
}

#[derive(Debug, Deserialize)]
pub struct Page {
    pub header: Header,
    #[serde(default)]
    pub kvs: Vec<Entry>,
    #[serde(default)]
    pub more: bool,
}

#[derive(Debug, Deserialize)]
pub struct Outcome {
    #[serde(default)]
    pub succeeded: bool,
    #[serde(default)]
    responses: Vec<Response>,
}

#[derive(Debug, Deserialize)]
struct Response {
    response_range: Option<Found>,
}

#[derive(Debug, Deserialize)]
struct Found {
    #[serde(default)]
    kvs: Vec<Entry>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Lease {
    #[serde(rename = "ID", deserialize_with = "number")]
    pub(super) id: u64,
    #[serde(rename = "TTL", deserialize_with = "number")]
    pub(super) seconds: u64,
}

/// What a member says of itself.
#[derive(Debug, Deserialize)]
pub(super) struct MemberStatus {
    /// Among them is a line for each of the cluster's alarms.
    #[serde(default)]
    pub(super) errors: Vec<String>,
}

/// One message of a stream. `None` stands for an error.
#[derive(Debug, Deserialize)]
pub(super) struct Streamed<T> {
    pub(super) result: Option<T>,
}

impl Range {
    /// The keys that begin with `directory`, which ends with a slash.
    pub fn below(directory: &str) -> Self {
        Self { from: directory.into(), to: format!("{}0", directory.trim_end_matches('/')).into() }
    }

    pub fn just(key: &str) -> Self {
        Self { from: key.into(), to: format!("{key}\0").into() }
    }

    pub(super) fn to_json(&self) -> Value {
        json!({"key": STANDARD.encode(&self.from), "range_end": STANDARD.encode(&self.to)})
    }
}

impl Compare {
    pub fn is(key: &str, value: &str) -> Self {
        Self::value(key, "EQUAL", value)
    }

    pub fn is_above(key: &str, value: &str) -> Self {
        Self::value(key, "GREATER", value)
    }

    pub fn is_below(key: &str, value: &str) -> Self {
        Self::value(key, "LESS", value)
    }

    /// Zero stands for a key that is missing.
    pub fn was_written_at(key: &str, revision: u64) -> Self {
        Self(json!({"key": STANDARD.encode(key), "target": "MOD", "mod_revision": revision.to_string()}))
    }

    fn value(key: &str, result: &str, value: &str) -> Self {
        Self(json!({"key": STANDARD.encode(key), "target": "VALUE", "result": result, "value": STANDARD.encode(value)}))
    }
}

impl Operation {
    pub fn put(key: &str, value: impl AsRef<[u8]>) -> Self {
        Self(json!({"request_put": {"key": STANDARD.encode(key), "value": STANDARD.encode(value)}}))
    }

    /// The key goes when the lease runs out.
    pub fn put_leased(key: &str, value: &str, lease: u64) -> Self {
        let mut put = Self::put(key, value);
        put.0["request_put"]["lease"] = lease.to_string().into();
        put
    }

    pub fn delete(key: &str) -> Self {
        Self(json!({"request_delete_range": {"key": STANDARD.encode(key)}}))
    }

    pub fn delete_all(range: &Range) -> Self {
        Self(json!({"request_delete_range": range.to_json()}))
    }

    pub fn get_all(range: &Range) -> Self {
        Self(json!({"request_range": range.to_json()}))
    }

    pub fn nested(txn: Txn) -> Self {
        Self(json!({"request_txn": txn.into_json()}))
    }
}

impl Txn {
    pub(super) fn into_json(self) -> Value {
        let list = |operations: Vec<Operation>| operations.into_iter().map(|operation| operation.0).collect();
        let when = self.when.into_iter().map(|compare| compare.0).collect();
        Value::from_iter::<[(_, Value); 3]>([
            ("compare", when),
            ("success", list(self.then)),
            ("failure", list(self.or_else)),
        ])
    }
}

impl Outcome {
    /// What its reads have found.
    pub fn into_entries(self) -> impl Iterator<Item = Entry> {
        self.responses.into_iter().filter_map(|response| response.response_range).flat_map(|found| found.kvs)
    }
}

fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    STANDARD.decode(String::deserialize(deserializer)?).map_err(D::Error::custom)
}

/// A lease that has run out may have -1 for its time.
fn number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let number: i64 = String::deserialize(deserializer)?.parse().map_err(D::Error::custom)?;
    Ok(number.max(0) as u64)
}
