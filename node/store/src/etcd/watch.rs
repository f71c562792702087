//! A stream of the changes to some keys.

use http_body_util::BodyExt;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::client::{Client, MAX_REPLY_BYTES};
use super::messages::{Entry, Range, Streamed};

/// When this many messages have not been taken yet, further ones wait in etcd.
const MAX_QUEUED_MESSAGES: usize = 256;

/// The watch ends when this is dropped.
#[derive(Debug)]
pub struct Watch {
    lines: mpsc::Receiver<Vec<u8>>,
    _task: JoinSet<Option<()>>,
}

/// The change of one key.
#[derive(Clone, Debug, Deserialize)]
pub struct Event {
    #[serde(rename = "type", default)]
    pub kind: EventKind,
    pub kv: Entry,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "UPPERCASE")]
pub enum EventKind {
    #[default]
    Put,
    Delete,
}

#[derive(Deserialize)]
struct Message {
    #[serde(default)]
    events: Vec<Event>,
    /// The revisions that were asked for have been compacted.
    #[serde(default)]
    canceled: bool,
}

impl Watch {
    /// Watches `range` for the changes that come after `revision`.
    pub fn after(client: Client, range: &Range, revision: u64) -> Self {
        let mut request = range.to_json();
        request["start_revision"] = (revision + 1).to_string().into();
        let request = json!({"create_request": request}).to_string();
        let (sender, lines) = mpsc::channel(MAX_QUEUED_MESSAGES);
        let mut task = JoinSet::new();
        task.spawn(async move {
            let (mut body, _connection) = client.stream("/v3/watch", request).await.ok()?;
            let mut line = Vec::new();
            while line.len() < MAX_REPLY_BYTES {
                let Ok(data) = body.frame().await?.ok()?.into_data() else { continue };
                for piece in data.split_inclusive(|&byte| byte == b'\n') {
                    line.extend_from_slice(piece);
                    if line.ends_with(b"\n") {
                        sender.send(std::mem::take(&mut line)).await.ok()?;
                    }
                }
            }
            None
        });
        Self { lines, _task: task }
    }

    /// Returns the events of one or more whole revisions, in order, or `None` once the watch has ended for any reason.
    pub async fn next(&mut self) -> Option<Vec<Event>> {
        let message: Streamed<Message> = serde_json::from_slice(&self.lines.recv().await?).ok()?;
        message.result.filter(|message| !message.canceled).map(|message| message.events)
    }
}
