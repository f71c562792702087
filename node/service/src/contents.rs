//! Reads and checks the records in a store, and quarantines those that cannot be restored.

use floorplane_model::{Change, Key, Record};
use floorplane_store::{QUARANTINE, Store, StoreError, Write};

/// At most this many bad records are logged one by one.
const MAX_LOGGED: usize = 100;

#[derive(Debug, Default)]
pub struct Contents {
    /// The good records, in the order of their keys.
    pub records: Vec<Change>,
    pub bad: Vec<BadRecord>,
    /// How many records were quarantined at earlier starts.
    pub quarantined: usize,
    /// The previous process had accepted changes that the store does not have.
    pub(crate) is_behind: bool,
    /// The number of the latest restart that could not be committed, which the store has noted separately.
    pub(crate) noted_restarts: u32,
}

#[derive(Debug)]
pub struct BadRecord {
    pub key: String,
    pub cause: String,
    pub(crate) value: Vec<u8>,
}

impl BadRecord {
    pub fn new((key, record): &Change, cause: &str) -> Self {
        let mut value = Vec::new();
        if let Some(record) = record {
            record.write(&mut value);
        }
        Self { key: key.to_string(), cause: cause.into(), value }
    }
}

impl Contents {
    pub fn read(store: &mut dyn Store) -> Result<Self, StoreError> {
        let is_behind = store.is_behind();
        let noted_restarts = store.noted_restarts()?;
        Ok(Self { is_behind, noted_restarts, ..Self::gather(|each| store.read(each))? })
    }

    pub fn parse(text: &str, value: &[u8]) -> Result<Change, BadRecord> {
        let key = Key::parse(text).ok_or_else(|| "its key names no resource".to_owned());
        let read = key.and_then(|key| Ok((Record::read(&key, value)?, key)));
        let (record, key) = read.map_err(|cause| BadRecord { key: text.into(), cause, value: value.into() })?;
        Ok((key, Some(record)))
    }

    /// Collects the records from `read`, which passes each key and value to its argument as [`Store::read`] does.
    pub fn gather(
        read: impl FnOnce(&mut dyn FnMut(&str, &[u8])) -> Result<(), StoreError>,
    ) -> Result<Self, StoreError> {
        let mut contents = Self::default();
        read(&mut |text, value| {
            if text.starts_with(QUARANTINE) {
                contents.quarantined += 1;
                return;
            }
            match Self::parse(text, value) {
                Ok(change) => contents.records.push(change),
                Err(bad) => contents.bad.push(bad),
            }
        })?;
        contents.records.sort_by(|(one, _), (other, _)| one.cmp(other));
        let has_node = matches!(contents.records.first(), Some((Key::Node, _)));
        if !has_node || contents.bad.iter().any(|bad| matches!(Key::parse(&bad.key), Some(Key::SrtcpKey(_)))) {
            contents.refuse_keys();
        }
        Ok(contents)
    }

    /// Treats every record with an SRTCP key as bad. Without the stored reservations, an index could be used twice.
    fn refuse_keys(&mut self) {
        let keyed = self.records.extract_if(.., |(_, record)| record.as_ref().is_some_and(Record::has_srtcp_key));
        self.bad.extend(keyed.map(|change| BadRecord::new(&change, "it is not known how far its key has been used")));
    }
}

/// Logs the bad records, and returns the writes that move them into quarantine, where there are `earlier` already.
pub(crate) fn quarantine(bad: Vec<BadRecord>, earlier: usize) -> Vec<Write> {
    for BadRecord { key, cause, .. } in bad.iter().take(MAX_LOGGED) {
        tracing::error!(record = ?key, ?cause, "a stored record cannot be restored, and is quarantined");
    }
    let moved = bad.into_iter().zip(earlier..).flat_map(|(BadRecord { key, value, .. }, number)| {
        [(format!("{QUARANTINE}{number}/{key}"), Some(value)), (key, None)]
    });
    moved.collect()
}
