//! `--state` and `--take-over`.

mod bad_stores;
pub(crate) mod failed_take_overs;
mod fixtures;
mod full_store;
mod kills;
mod observations;
mod own_key;
mod restarts;
mod sealed;
mod speech;
pub(crate) mod store_down;
pub(crate) mod supervision;
mod take_overs;
pub(crate) mod world;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::support::http::Api;
use crate::support::*;

/// Turns sealing off, for tests that read or change the stored records directly.
pub(crate) const IN_CLEAR: (&str, &str) = ("--state-sealing", "off");

/// The path of a state directory that does not exist yet. Any user may create it.
pub(crate) struct State {
    path: String,
    _parent: TempDir,
}

impl State {
    pub(crate) fn new() -> Self {
        let parent = tempfile::tempdir().unwrap();
        fs::set_permissions(&parent, Permissions::from_mode(0o777)).unwrap();
        Self { path: format!("{}/state", parent.path().display()), _parent: parent }
    }

    pub(crate) fn option(&self) -> (&str, &str) {
        ("--state", &self.path)
    }

    fn file(&self) -> PathBuf {
        [&self.path, "calls.redb"].iter().collect()
    }
}

/// Reads every resource of the node, keyed by its path. `stats` is left out, because packets change it.
pub(crate) fn everything(api: &Api) -> serde_json::Map<String, Value> {
    let mut all = serde_json::Map::new();
    let mut lists = ["/v1/bearers", "/v1/sessions", "/v1/calls"].map(String::from).to_vec();
    while let Some(list) = lists.pop() {
        let page = api.read(&format!("{list}?limit=1000"));
        assert_eq!(page["next"], Value::Null);
        for mut item in page["items"].as_array().unwrap().clone() {
            let id = item["id"].as_str().unwrap().bytes();
            let id = id.map(|byte| {
                if byte.is_ascii_alphanumeric() || byte == b'-' {
                    char::from(byte).into()
                } else {
                    format!("%{byte:02X}")
                }
            });
            let path = format!("{list}/{}", id.collect::<String>());
            if list == "/v1/calls" {
                lists.extend(["legs", "bearers"].map(|part| format!("{path}/{part}")));
            }
            item.as_object_mut().unwrap().remove("stats");
            all.insert(path, item);
        }
    }
    all
}

#[track_caller]
pub(crate) fn assert_same(actual: &serde_json::Map<String, Value>, expected: &serde_json::Map<String, Value>) {
    assert_eq!(actual.keys().collect::<Vec<_>>(), expected.keys().collect::<Vec<_>>());
    expected.iter().for_each(|(path, expected)| assert_has(&actual[path], expected.clone()));
}

pub(crate) fn boot_id(node: &Node) -> Value {
    node.api.read("/v1/node")["boot_id"].take()
}

/// Waits until the store has everything, including what the workers have learned, such as NAT ports.
pub(crate) fn await_saved(node: &Node) {
    wait_until("all to be saved", || node.metric("store_unsaved_records", "") == 0 && node.metric("store_up", "") == 1);
}

/// Checks that a client would take `later` for newer than `earlier`, by their sequence numbers (TS 24.380 §8.2.3.10).
#[track_caller]
pub(crate) fn assert_newer(later: &Message, earlier: &Message) {
    let later = later.number(field::SEQUENCE);
    let earlier = earlier.number(field::SEQUENCE);
    assert!(later.wrapping_sub(earlier).cast_signed() > 0, "{later} follows {earlier}");
}
