//! A stream of the changes to some keys.

use http_body_util::BodyExt;
use serde::Deserialize;
use serde_json::json;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::client::{Client, LONGEST_REPLY_BYTES};
use super::messages::{Entry, Range, Streamed};

/// Beyond so many messages that have not been taken, the rest wait in etcd.
const WAITING: usize = 256;

/// Dropping it ends it.
#[derive(Debug)]
pub struct Watch {
    lines: mpsc::Receiver<Vec<u8>>,
    _task: JoinSet<Option<()>>,
}

#[derive(Debug, Deserialize)]
pub struct Event {
    /// Only a deletion has one.
    #[serde(rename = "type")]
    kind: Option<String>,
    pub kv: Entry,
}

#[derive(Deserialize)]
struct Message {
    #[serde(default)]
    events: Vec<Event>,
    /// The revisions that were asked for have been compacted.
    #[serde(default)]
    canceled: bool,
}

impl Event {
    pub fn is_deletion(&self) -> bool {
        self.kind.as_deref() == Some("DELETE")
    }
}

impl Watch {
    pub fn after(client: Client, range: &Range, revision: u64) -> Self {
        let mut request = range.to_json();
        request["start_revision"] = (revision + 1).to_string().into();
        let (request, (sender, lines)) = (json!({"create_request": request}).to_string(), mpsc::channel(WAITING));
        let mut task = JoinSet::new();
        task.spawn(async move {
            let ((mut body, _connection), mut line) = (client.stream("/v3/watch", request).await.ok()?, Vec::new());
            while line.len() < LONGEST_REPLY_BYTES {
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

    /// The events of whole revisions, in order. `None` once it has ended, for whatever reason.
    pub async fn next(&mut self) -> Option<Vec<Event>> {
        let message: Streamed<Message> = serde_json::from_slice(&self.lines.recv().await?).ok()?;
        message.result.filter(|message| !message.canceled).map(|message| message.events)
    }
}
