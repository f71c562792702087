//! etcd's requests and replies. Its gateway writes bytes in base64, and 64-bit numbers as text.

use std::cmp::Ordering;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

/// The most records in one transaction. etcd allows 128 operations (`--max-txn-ops`), and a few are needed for the
/// keys that go with each transaction.
pub const MAX_OPERATIONS: usize = 120;
/// A transaction takes no further record once it has this many bytes. That is a third of etcd's own limit
/// (`--max-request-bytes`), so that the largest record still fits on top.
pub const MAX_BYTES: usize = 512 << 10;

/// The keys from `from` up to, but without, `to`.
#[derive(Clone, Debug)]
pub struct Range {
    pub from: Vec<u8>,
    pub to: Vec<u8>,
}

/// A condition of a transaction.
#[derive(Clone, Debug)]
pub enum Compare {
    /// The key's value sorts as `ordering` against `value`. This is false if the key is missing.
    Value { key: String, ordering: Ordering, value: String },
    /// The key was last written at this revision. A missing key has revision zero.
    ModRevision { key: String, revision: u64 },
}

#[derive(Clone, Debug)]
pub enum Operation {
    /// A key with a `lease` is deleted when that lease runs out.
    Put {
        key: String,
        value: Vec<u8>,
        lease: Option<u64>,
    },
    Delete(String),
    DeleteRange(Range),
    GetRange(Range),
    Txn(Txn),
}

/// If all conditions hold, etcd carries out `then`, and otherwise `or_else`. Either is atomic, and is one revision.
#[derive(Clone, Debug, Default)]
pub struct Txn {
    pub when: Vec<Compare>,
    pub then: Vec<Operation>,
    pub or_else: Vec<Operation>,
}

/// A key with its value.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Entry {
    #[serde(deserialize_with = "bytes")]
    pub key: Vec<u8>,
    #[serde(deserialize_with = "bytes")]
    pub value: Vec<u8>,
    /// The revision that last wrote the key.
    #[serde(deserialize_with = "number")]
    pub mod_revision: u64,
    /// How often the key has been written.
    #[serde(deserialize_with = "number")]
    pub version: u64,
}

/// The reply to a request for a range.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Page {
    pub header: Header,
    pub kvs: Vec<Entry>,
    /// The range has more entries than were asked for.
    pub more: bool,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Header {
    #[serde(deserialize_with = "number")]
    pub revision: u64,
}

/// The reply to a transaction.
#[derive(Debug)]
pub struct Outcome {
    /// Its conditions held.
    pub succeeded: bool,
    /// What its reads have found.
    pub entries: Vec<Entry>,
}

#[derive(Debug, Deserialize)]
pub(super) struct TxnReply {
    #[serde(default)]
    succeeded: bool,
    #[serde(default)]
    responses: Vec<OperationReply>,
}

#[derive(Debug, Deserialize)]
struct OperationReply {
    response_range: Option<Page>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Lease {
    #[serde(rename = "ID", deserialize_with = "number")]
    pub(super) id: u64,
    #[serde(rename = "TTL", deserialize_with = "number")]
    pub(super) seconds: u64,
}

/// What one member of the cluster reports about itself.
#[derive(Debug, Deserialize)]
pub(super) struct MemberStatus {
    /// These include a line for each of the cluster's alarms.
    #[serde(default)]
    pub(super) errors: Vec<String>,
}

/// One message of a streamed reply. A message that reports an error has no `result`.
#[derive(Debug, Deserialize)]
pub(super) struct Streamed<T> {
    pub(super) result: Option<T>,
}

impl Range {
    /// The keys that begin with `directory`, which ends with a slash. The character after `/` is `0`.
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
    fn to_json(&self) -> Value {
        match self {
            Self::Value { key, ordering, value } => {
                let result = match ordering {
                    Ordering::Less => "LESS",
                    Ordering::Equal => "EQUAL",
                    Ordering::Greater => "GREATER",
                };
                json!({"key": STANDARD.encode(key), "target": "VALUE", "result": result, "value": STANDARD.encode(value)})
            }
            Self::ModRevision { key, revision } => {
                json!({"key": STANDARD.encode(key), "target": "MOD", "mod_revision": revision.to_string()})
            }
        }
    }
}

impl Operation {
    pub fn put(key: String, value: impl Into<Vec<u8>>) -> Self {
        Self::Put { key, value: value.into(), lease: None }
    }

    fn to_json(&self) -> Value {
        match self {
            Self::Put { key, value, lease } => {
                let mut put = json!({"request_put": {"key": STANDARD.encode(key), "value": STANDARD.encode(value)}});
                if let Some(lease) = lease {
                    put["request_put"]["lease"] = lease.to_string().into();
                }
                put
            }
            Self::Delete(key) => json!({"request_delete_range": {"key": STANDARD.encode(key)}}),
            Self::DeleteRange(range) => json!({"request_delete_range": range.to_json()}),
            Self::GetRange(range) => json!({"request_range": range.to_json()}),
            Self::Txn(txn) => json!({"request_txn": txn.to_json()}),
        }
    }
}

impl Txn {
    pub(super) fn to_json(&self) -> Value {
        Value::from_iter::<[(_, Value); 3]>([
            ("compare", self.when.iter().map(Compare::to_json).collect()),
            ("success", self.then.iter().map(Operation::to_json).collect()),
            ("failure", self.or_else.iter().map(Operation::to_json).collect()),
        ])
    }
}

impl From<TxnReply> for Outcome {
    fn from(reply: TxnReply) -> Self {
        let pages = reply.responses.into_iter().filter_map(|response| response.response_range);
        Self { succeeded: reply.succeeded, entries: pages.flat_map(|page| page.kvs).collect() }
    }
}

fn bytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    STANDARD.decode(String::deserialize(deserializer)?).map_err(D::Error::custom)
}

/// A negative number is read as zero, because a lease that has run out may have -1 for its time.
fn number<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let number: i64 = String::deserialize(deserializer)?.parse().map_err(D::Error::custom)?;
    Ok(number.max(0) as u64)
}
