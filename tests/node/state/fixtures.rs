//! Stores that released versions have written. These files never change, and every later version must open them.
//!
//! `tests/fixtures/make-store` makes one for a new format.

use std::fs;

use super::{State, assert_same, await_saved, boot_id, everything};
use crate::pair::etcd::{STATE, with_etcd};
use crate::support::http::Api;
use crate::support::ng::NG;
use crate::support::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

#[test]
fn format_1_opens_whole() {
    isolated(|| {
        let state = State::new();
        let fixture = format!("{FIXTURES}/store-1");
        fs::create_dir(&state.path).unwrap();
        fs::copy(format!("{fixture}/calls.redb.gz"), state.file().with_extension("redb.gz")).unwrap();
        Process::output(tool("gzip").arg("-d").arg(state.file().with_extension("redb.gz")));
        opens_whole(&fixture, &[state.option()]);
    });
}

/// The node that wrote this fixture was stopped in the middle of a large commit.
#[test]
fn format_1_in_etcd_opens_whole() {
    with_etcd(&[], |etcd| {
        let fixture = format!("{FIXTURES}/etcd-1");
        let dump: Value =
            serde_json::from_str(&Process::output(tool("gzip").arg("-dc").arg(format!("{fixture}/keys.json.gz"))))
                .unwrap();
        let put = |entry: &Value| json!({"request_put": {"key": entry["key"], "value": entry["value"]}});
        for entries in dump["kvs"].as_array().unwrap().chunks(100) {
            let puts: Vec<_> = entries.iter().map(put).collect();
            Api::new("http://127.0.0.1:2379").post("/v3/kv/txn", json!({"success": puts})).expect(200);
        }
        let unfinished = || {
            ["staged/", "records/calls/ended/"]
                .map(|keys| !etcd.ctl(&format!("get --prefix /floorplane/north/{keys}")).is_empty())
        };
        assert_eq!(unfinished(), [true; 2]);

        // The fixture holds floor keys in clear. A pair opens such a store only if it has a key file, and then seals
        // it.
        let key = tempfile::NamedTempFile::new().unwrap();
        fs::write(&key, "k".repeat(32)).unwrap();
        opens_whole(&fixture, &[STATE, ("--state-key-file", key.path().to_str().unwrap())]);

        assert_eq!(unfinished(), [false; 2]);
    });
}

fn opens_whole(fixture: &str, state: &[(&str, &str)]) {
    let mut expected: serde_json::Map<_, Value> =
        serde_json::from_slice(&fs::read(format!("{fixture}/resources.json")).unwrap()).unwrap();
    let booted = expected.remove("/v1/node").unwrap()["boot_id"].take();
    let [mut chief, mut engine] = [("chief", 4000), ("engine", 4010)].map(|(name, port)| {
        let mut client = Client::bind(name, [127, 0, 0, 1].into());
        [client.media.socket, client.floor.socket] =
            [port, port + 2].map(|port| std::net::UdpSocket::bind(("127.0.0.1", port)).unwrap());
        client.floor.socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        client.media.socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        client
    });
    for client in [&mut chief, &mut engine] {
        client.connect(&expected[&format!("/v1/calls/plain/legs/{}", client.name)]);
    }

    let mut node =
        Node::start_with(&[state, &[NG, ("--media-ip", "127.0.0.1,core/::1"), ("--ports", "30000-30299")]].concat());

    for _ in ["as it was", "as this version has left it"] {
        assert_same(&everything(&node.api), &expected);
        assert_eq!((boot_id(&node), node.metric("store_set_aside_records", "")), (booted.clone(), 0));
        assert_eq!(node.api.read("/v1/node")["draining"], true);
        [&chief, &engine].iter().for_each(|member| _ = member.expect(IDLE));
        chief.burst(&[&engine]);
        await_saved(&node);
        node.kill_and_restart();
    }
    let hang_up = |tag| node.ng().delete(json!({"call-id": "proxied", "from-tag": "caller", "to-tag": tag}));
    assert!(!hang_up("another") && hang_up("callee-1"), "its dialog is known");
}
