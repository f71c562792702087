//! A store whose values are sealed with AES-256-GCM. Their keys stay in clear.
//!
//! ```text
//! value:  nonce (12, random) │ ciphertext │ tag (16)        associated data: the record's key
//! ```
//!
//! A sealed store has the record `seal`, an empty value sealed like any other, and then every record is sealed. It is
//! checked before each commit, so that no file ever has records under two keys, whichever process wrote it last.

use std::io;

use crate::error::StoreError;
use crate::format::{QUARANTINE, SEAL};
use crate::own_key::OwnKey;
use crate::sealing_key::SealingKey;
use crate::store::{Store, Write};

#[derive(Clone, Debug, Default)]
pub struct Keys {
    /// The key that records are written with.
    pub current: Option<SealingKey>,
    /// A store that is sealed with this key is read, and then written anew with the current one.
    pub previous: Option<SealingKey>,
    /// Where to make a current key at the first write, unless the store turns out to be sealed with another.
    pub to_make: Option<OwnKey>,
    /// Whether the failure to make that key has been logged.
    pub has_warned: bool,
}

/// A store that seals its records. Without a key it writes them in clear, and refuses to open a store that is sealed.
#[derive(Debug)]
pub struct Sealed<S> {
    inner: S,
    keys: Keys,
}

/// Finds the index of the key that opens a store with this `seal` record. `None` if the store is in clear.
fn find_key(keys: &[&SealingKey], seal: Option<&[u8]>) -> Result<Option<usize>, StoreError> {
    let Some(seal) = seal else { return Ok(None) };
    let failure = if keys.is_empty() { StoreError::NoKey } else { StoreError::WrongKey };
    keys.iter().position(|key| key.unseal(SEAL, seal).is_some()).map(Some).ok_or(failure)
}

/// Passes the records that `read` yields to `each`, unsealed, and returns whether the store is sealed. The `seal` record
/// may come last, so a wrong key is reported only at the end, and the caller must then discard what it was given.
pub fn read_unsealed(
    keys: &[&SealingKey],
    read: impl FnOnce(&mut dyn FnMut(&str, &[u8])) -> Result<(), StoreError>,
    each: &mut dyn FnMut(&str, &[u8]),
) -> Result<bool, StoreError> {
    let mut seal = None;
    let mut not_sealed = None;
    read(&mut |key, value| {
        if key == SEAL {
            seal = Some(value.to_vec());
        } else if let Some(value) = keys.iter().find_map(|ours| ours.unseal(key, value)) {
            each(key, &value);
        } else {
            not_sealed.get_or_insert_with(|| key.to_owned());
            each(key, value);
        }
    })?;
    let is_sealed = find_key(keys, seal.as_deref())?.is_some();
    not_sealed.filter(|_| is_sealed).map_or(Ok(is_sealed), |record| Err(StoreError::Altered { record }))
}

impl Keys {
    /// Lists the keys, the current one first.
    fn all(&self) -> Vec<&SealingKey> {
        self.current.iter().chain(&self.previous).collect()
    }

    /// Without a key the calls are still saved, in clear. Each write tries again, since a full disk may have been the cause.
    fn make_missing(&mut self) {
        let Some(own) = &self.to_make else { return };
        let file = own.file().display();
        // An earlier attempt may have failed after the file was in place.
        match own.load().map_err(io::Error::other).and_then(|found| found.map_or_else(|| own.make(), Ok)) {
            Ok(key) => {
                tracing::info!(%file, "the store is sealed with a new key: back this file up, because the node cannot start without it");
                self.current = Some(key);
                self.to_make = None;
            }
            Err(cause) if !self.has_warned => {
                tracing::warn!(%file, %cause, "no key can be made, so the store is in clear: give a --state-key-file");
                self.has_warned = true;
            }
            Err(_) => {}
        }
    }
}

impl<S: Store> Sealed<S> {
    pub fn new(inner: S, keys: Keys) -> Self {
        Self { inner, keys }
    }

    /// Whether the store is sealed with the current key. This fails for a store that none of the keys opens.
    fn has_current_seal(&mut self) -> Result<bool, StoreError> {
        let seal = self.seal()?;
        Ok(find_key(&self.keys.all(), seal.as_deref())? == Some(0))
    }

    /// The quarantined records of a store that is about to be sealed with the current key. They are not in memory, so the
    /// caller of `replace` cannot supply them.
    fn quarantined_before_sealing(&mut self) -> Result<Vec<Write>, StoreError> {
        let mut kept = Vec::new();
        match self.has_current_seal() {
            Ok(false) => self.read(&mut |key, value| {
                if key.starts_with(QUARANTINE) {
                    kept.push((key.into(), Some(value.into())));
                }
            })?,
            Ok(true) | Err(StoreError::Empty) => {}
            Err(error) => return Err(error),
        }
        Ok(kept)
    }
}

impl<S: Store> Store for Sealed<S> {
    fn open(&mut self) -> Result<(), StoreError> {
        self.inner.open()?;
        match self.has_current_seal() {
            Ok(_) | Err(StoreError::Empty) => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn read(&mut self, each: &mut dyn FnMut(&str, &[u8])) -> Result<(), StoreError> {
        read_unsealed(&self.keys.all(), |each| self.inner.read(each), each).map(drop)
    }

    fn seal(&mut self) -> Result<Option<Vec<u8>>, StoreError> {
        self.inner.seal()
    }

    fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        let is_sealed = self.has_current_seal()?;
        self.keys.make_missing();
        match (is_sealed, &self.keys.current) {
            (_, None) => self.inner.commit(writes),
            (true, Some(key)) => self.inner.commit(&key.seal_all(writes)?),
            // The store must be replaced, since the free pages of the old file would keep records in clear.
            (false, Some(_)) => Err(StoreError::Empty),
        }
    }

    fn replace(&mut self, all: &[Write]) -> Result<(), StoreError> {
        let kept = self.quarantined_before_sealing()?;
        self.keys.make_missing();
        let Some(key) = &self.keys.current else { return self.inner.replace(all) };
        self.inner.replace(&key.seal_all(kept.iter().chain(all).chain([&(SEAL.into(), Some(Vec::new()))]))?)
    }

    fn is_in_place(&self) -> bool {
        self.inner.is_in_place()
    }

    fn is_behind(&self) -> bool {
        self.inner.is_behind()
    }

    fn set_behind(&mut self, is_behind: bool) {
        self.inner.set_behind(is_behind);
    }

    fn noted_restarts(&self) -> Result<u32, StoreError> {
        self.inner.noted_restarts()
    }

    fn note_restart(&mut self, restarts: u32) -> bool {
        self.inner.note_restart(restarts)
    }

    fn close(&mut self) {
        self.inner.close();
    }
}
