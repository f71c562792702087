//! What a store holds, read and checked.

use super::{SET_ASIDE, Store, StoreError, Write};
use crate::registry::{Change, Key, Record};

/// Of more bad records than this, only the number is logged.
const MOST_LOGGED: usize = 100;

#[derive(Debug, Default)]
pub(crate) struct Contents {
    /// In the order of their keys.
    pub(crate) records: Vec<Change>,
    pub(crate) bad: Vec<BadRecord>,
    /// How many earlier starts have set aside.
    pub(crate) set_aside: usize,
    /// The last process had accepted changes that are not among them.
    pub(super) is_behind: bool,
    /// The count of restarts of the last process that could not commit it.
    pub(super) noted_restarts: u32,
}

#[derive(Debug)]
pub(crate) struct BadRecord {
    pub(crate) key: String,
    pub(crate) cause: String,
    pub(super) value: Vec<u8>,
}

impl BadRecord {
    pub(crate) fn new((key, record): &Change, cause: &str) -> Self {
        let mut value = Vec::new();
        record.iter().for_each(|record| record.write(&mut value));
        Self { key: key.to_string(), cause: cause.into(), value }
    }
}

impl Contents {
    pub(crate) fn read(store: &mut dyn Store) -> Result<Self, StoreError> {
        Ok(Self {
            is_behind: store.is_behind(),
            noted_restarts: store.noted_restarts()?,
            ..Self::gather(|each| store.read(each))?
        })
    }

    pub(crate) fn parse(text: &str, value: &[u8]) -> Result<Change, BadRecord> {
        let key = Key::parse(text).ok_or_else(|| "its key names no resource".to_owned());
        let read = key.and_then(|key| Ok((Record::read(&key, value)?, key)));
        read.map(|(record, key)| (key, Some(record))).map_err(|cause| BadRecord {
            key: text.into(),
            cause,
            value: value.into(),
        })
    }

    /// `read` is as [`Store::read`].
    pub(crate) fn gather(
        read: impl FnOnce(&mut dyn FnMut(&str, &[u8])) -> Result<(), StoreError>,
    ) -> Result<Self, StoreError> {
        let mut contents = Self::default();
        read(&mut |text, value| {
            if text.starts_with(SET_ASIDE) {
                contents.set_aside += 1;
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

    /// To go on would risk using an SRTCP index twice.
    fn refuse_keys(&mut self) {
        let keyed = self.records.extract_if(.., |(_, record)| record.as_ref().is_some_and(Record::has_key));
        self.bad.extend(keyed.map(|change| BadRecord::new(&change, "it is not known how far its key has been used")));
    }
}

/// Reports each, and returns the writes that move it. `earlier` have been set aside before.
pub(crate) fn set_aside(bad: Vec<BadRecord>, earlier: usize) -> Vec<Write> {
    for BadRecord { key, cause, .. } in bad.iter().take(MOST_LOGGED) {
        tracing::error!(record = ?key, ?cause, "a stored record cannot be restored, and is set aside");
    }
    let moved = bad.into_iter().zip(earlier..).flat_map(|(BadRecord { key, value, .. }, number)| {
        [(format!("{SET_ASIDE}{number}/{key}"), Some(value)), (key, None)]
    });
    moved.collect()
}
