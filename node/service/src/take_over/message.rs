//! The messages between the two processes.
//!
//! **Every later version must read these.** Nothing is renamed, and a new field has a default. Where an older version
//! would do harm by overlooking something, [`FORMAT`] goes up.

use serde::{Deserialize, Serialize};

use super::error::TakeOverError;
use crate::events::Excerpt;
use floorplane_model::{Change, Key, Record};

/// The version of these messages and of the workers' live state. This version reads it and every earlier one.
pub(super) const FORMAT: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Message {
    Offer(Offer),
    /// The new process accepts the offer. The message may come with a pidfd of that process.
    Accept,
    Descriptors(Role),
    /// The payload has a line for each change: the key, and unless the record was deleted, a tab and the record.
    Changes,
    /// The payload has a line for each key whose latest change the store lacks.
    Unsaved,
    /// The payload is one worker's live state.
    Live,
    /// Ends a round. The changes since the previous round lead from one consistent state to another.
    Round(Round),
    Ready,
    Serving,
    /// The message comes with the descriptor of an API connection.
    Connection,
    /// The old process posts no more events. This is the id of the last one that it is done with.
    Webhook(u64),
    Failed(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Offer {
    pub(super) format: u32,
    pub(super) store_format: u32,
    pub(super) version: String,
    pub(super) clock_nanos: u64,
    pub(super) options: Vec<String>,
}

/// What the descriptors of a message are for.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Role {
    Directory,
    #[serde(rename = "door")]
    TakeOverSocket,
    Token,
    Http,
    Ng,
    Pool,
    Bearers,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Round {
    pub(super) stage: Stage,
    /// The events since the previous round.
    pub(super) events: Excerpt,
    /// The id of the last event that the webhook is done with. `None` without a webhook.
    pub(super) webhook: Option<u64>,
    pub(super) store_is_up: bool,
    /// How many records the store holds in quarantine, because they could not be restored.
    #[serde(rename = "set_aside")]
    pub(super) quarantined: usize,
}

/// What the old process is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stage {
    Serving,
    /// Requests wait, and the store is closed.
    Held,
    /// Packets wait too.
    Paused,
}

pub(super) fn write_changes(changes: &[Change]) -> Vec<u8> {
    let mut lines = Vec::with_capacity(256 * changes.len());
    for (key, record) in changes {
        lines.extend_from_slice(key.to_string().as_bytes());
        if let Some(record) = record {
            lines.push(b'\t');
            record.write(&mut lines);
        }
        lines.push(b'\n');
    }
    lines
}

pub(super) fn read_changes(lines: &[u8]) -> Result<Vec<Change>, TakeOverError> {
    let text = str::from_utf8(lines).map_err(|error| TakeOverError::Unusable(error.to_string()))?;
    let read = |line: &str| {
        let (text, json) = line.split_once('\t').map_or((line, None), |(key, json)| (key, Some(json)));
        let unusable = |cause: String| TakeOverError::Unusable(format!("{text:?}: {cause}"));
        let key = Key::parse(text).ok_or_else(|| unusable("it names no resource".into()))?;
        let record = json.map(|json| Record::read(&key, json.as_bytes())).transpose().map_err(unusable)?;
        Ok((key, record))
    };
    text.lines().map(read).collect()
}
