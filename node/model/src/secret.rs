//! SRTCP master keys. The API shows only a key's MKI. The key itself goes only to the store and to a take-over.

use std::sync::OnceLock;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use utoipa::ToSchema;

use crate::body::Body;
use crate::problem::{Code, Problem};

/// After a key is changed, messages under the previous key are accepted for this long.
const OVERLAP_MS: u64 = 30_000;

static KEY_HOOK: OnceLock<fn()> = OnceLock::new();

/// Has `hook` called whenever a key is read from a request, from SDP or from a record. The binary uses this to start
/// clearing freed memory, which a node without keys need not pay for.
pub fn on_key_read(hook: fn()) {
    KEY_HOOK.get_or_init(|| hook);
}

pub(crate) fn note_key_read() {
    if let Some(hook) = KEY_HOOK.get() {
        hook();
    }
}

/// The keys of a resource. Specs skip this field when they are serialised, and records add it explicitly.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Secret {
    pub current: Master,
    /// The previous key, and the time until which it is accepted, in milliseconds since the Unix epoch.
    former: Option<(Master, u64)>,
}

/// A master key. It is serialised as the key, the salt and the MKI in hex.
#[derive(Clone, Debug, PartialEq)]
pub struct Master(pub floorplane_engine::MasterKey);

/// What a request does to a key.
#[derive(Clone, Debug, Default)]
pub enum KeyChange {
    #[default]
    Keep,
    /// The request has only an MKI, as a reply does. The key is kept if that is its MKI.
    KeepIf([u8; 4]),
    Set(Master),
    Remove,
}

/// An SRTCP master key for AEAD_AES_128_GCM, in hex. The present key is kept if the field is left out, or has only that
/// key's `mki`. Only null removes the key.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it is read by hand, since serde's errors quote values")]
#[schema(as = MasterKey)]
pub(crate) struct KeyRequest {
    #[schema(pattern = "^[0-9a-fA-F]{32}$")]
    key: Option<String>,
    #[schema(pattern = "^[0-9a-fA-F]{24}$")]
    salt: Option<String>,
    #[schema(pattern = "^[0-9a-fA-F]{8}$")]
    mki: String,
}

/// An SRTCP key as replies show it: only its master key identifier, in hex.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = MasterKeyId)]
pub struct KeyView {
    mki: String,
}

impl Secret {
    pub fn view(secret: &Option<Box<Self>>) -> Option<KeyView> {
        secret.as_ref().map(|secret| KeyView { mki: hex::encode(secret.current.0.mki) })
    }

    /// The key before the last change, if it is still accepted, and for how long.
    pub fn former(&self, unix_ms: u64) -> Option<(&Master, std::time::Duration)> {
        let (master, until) = self.former.as_ref()?;
        Some((master, std::time::Duration::from_millis(until.checked_sub(unix_ms)?.min(OVERLAP_MS))))
    }
}

impl KeyChange {
    pub fn take(body: &mut Body, field: &str) -> Result<Self, Problem> {
        let Some(object) = body.take_object(field)? else { return Ok(Self::Keep) };
        let Some(mut object) = object else { return Ok(Self::Remove) };
        note_key_read();
        let (key, salt) = (part(&mut object, field, "key")?, part(&mut object, field, "salt")?);
        let mki = part(&mut object, field, "mki")?;
        let missing = |name| Err(Problem::invalid(&format!("{field}.{name}"), "is required"));
        match (key, salt, mki) {
            _ if !object.is_empty() => {
                Err(Problem::of_field(Code::UnknownField, field, "has only the fields `key`, `salt` and `mki`"))
            }
            (Some(key), Some(salt), Some(mki)) => {
                Ok(Self::Set(Master(floorplane_engine::MasterKey { key, salt, mki })))
            }
            (None, None, Some(mki)) => Ok(Self::KeepIf(mki)),
            (_, _, None) => missing("mki"),
            (None, ..) => missing("key"),
            (_, None, _) => missing("salt"),
        }
    }

    pub fn apply(self, field: &str, old: Option<&Secret>, unix_ms: u64) -> Result<Option<Box<Secret>>, Problem> {
        let secret = match (self, old) {
            (Self::Remove, _) | (Self::Keep, None) => return Ok(None),
            (Self::Keep, Some(old)) => old.clone(),
            (Self::KeepIf(mki), Some(old)) if old.current.0.mki == mki => old.clone(),
            (Self::KeepIf(_), _) => {
                return Err(Problem::invalid(field, "needs `key` and `salt`, since that is not its present `mki`"));
            }
            (Self::Set(new), Some(old)) if new == old.current => old.clone(),
            (Self::Set(current), old) => {
                Secret { current, former: old.map(|old| (old.current.clone(), unix_ms + OVERLAP_MS)) }
            }
        };
        Ok(Some(Box::new(secret)))
    }

    /// Like [`Self::apply`], for a key that is only used to send. The previous key is dropped at once.
    pub fn replace(self, field: &str, old: Option<&Secret>) -> Result<Option<Box<Secret>>, Problem> {
        Ok(self.apply(field, old, 0)?.map(|secret| Box::new(Secret { former: None, ..*secret })))
    }
}

fn part<const BYTES: usize>(object: &mut Body, field: &str, name: &str) -> Result<Option<[u8; BYTES]>, Problem> {
    let refusal = || Problem::invalid(&format!("{field}.{name}"), format_args!("must be {} hex digits", 2 * BYTES));
    let read = |value: Value| hex::decode(value.as_str()?).ok()?.try_into().ok();
    object.take(name)?.map(|value| read(value).ok_or_else(refusal)).transpose()
}

impl Serialize for Master {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hex::encode([&self.0.key[..], &self.0.salt, &self.0.mki].concat()))
    }
}

impl<'de> Deserialize<'de> for Master {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        note_key_read();
        let read = |bytes: Vec<u8>| {
            let (&key, rest) = bytes.split_first_chunk()?;
            let (&salt, mki) = rest.split_first_chunk()?;
            Some(Self(floorplane_engine::MasterKey { key, salt, mki: mki.try_into().ok()? }))
        };
        let master = hex::decode(String::deserialize(deserializer)?).ok().and_then(read);
        master.ok_or_else(|| serde::de::Error::custom("a key is not 64 hex digits"))
    }
}
