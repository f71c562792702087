//! Random commands for two proxied calls, in any order that a confused proxy could send them in.

use std::cell::Cell;

use floorplane_model::{Change as Written, Problem, Record};
use floorplane_state::testing::state;
use floorplane_state::{Source, State, Storage};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use serde_json::{Value, json};

use crate::seeded::seeded;
use crate::{Command, Encoding, Options, change};

const TAGS: &[&str] = &["a", "b", "c", "callee:2"];
const LINES: &[&str] = &[
    "m=audio 4010 RTP/SAVP 0\r\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:SECRET",
    "m=audio 4000 RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\na=rtcp-mux",
    "m=application 4002 udp MCPTT\r\na=fmtp:MCPTT mc_implicit_request",
    "m=video 4004 RTP/AVP 96",
    "m=image 4008 udptl t38",
];

fn any_command() -> impl Strategy<Value = Value> {
    let name = select(&["offer", "offer", "answer", "answer", "answer", "delete"][..]);
    let from = prop_oneof![3 => Just("a"), 1 => select(TAGS)];
    let dialog = (select(&["one", "two"][..]), from, option::of(select(TAGS)), option::of(0..3_u8));
    let host = select(&["10.0.0.1", "10.0.0.2", "8.8.4.4", "0.0.0.0", "pbx.example"][..]);
    let source = option::of(select(&["10.0.0.1", "8.8.8.8", "9.9.9.9"][..]));
    let flags = subsequence(&["asymmetric", "rtcp-mux-demux", "delete-delay=5", "replace-SDP-version"][..], 0..2);
    (name, dialog, (host, source), subsequence(LINES, 1..4), flags).prop_map(
        |(name, (call, from, to, branch), (host, source), lines, flags)| {
            let sdp =
                format!("v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\n{}", lines.join("\r\n"));
            let branch = branch.map(|branch| branch.to_string()).unwrap_or_default();
            json!({"command": name, "call-id": call, "from-tag": from, "to-tag": to.unwrap_or_default(),
                "via-branch": branch, "sdp": sdp, "received-from": ["IP4", source.unwrap_or_default()], "flags": flags})
        },
    )
}

fn run(state: &mut State, command: &Value) -> Result<(), Problem> {
    let (command, signal) = Options::parse(Encoding::Json, command.to_string().as_bytes())?.read(46)?;
    let Command::Change(kind) = command else { panic!("{command:?} changes nothing") };
    state.transact(|transaction| change(transaction, kind, &signal)).map(drop)
}

/// The records of the calls and their legs, as the store holds them.
fn stored(state: &State) -> Vec<(floorplane_model::Key, String)> {
    let text = |(key, record): Written| {
        let mut json = Vec::new();
        record.filter(|record| matches!(record, Record::Call(_) | Record::Leg(_)))?.write(&mut json);
        Some((key, String::from_utf8(json).unwrap()))
    };
    state.records().into_iter().filter_map(text).collect()
}

#[test]
fn any_commands_leave_records_that_can_be_restored_and_calls_that_a_delete_ends() {
    let (accepted, with_several_callees) = (Cell::new(0), Cell::new(0));
    proptest!(seeded(300), |(commands in vec(any_command(), 1..30), blocks in select(&[3, 40][..]))| {
        let mut node = state(2, blocks, Storage::None, 1);
        for command in &commands {
            let before = stored(&node);
            match run(&mut node, command) {
                Ok(()) => accepted.set(accepted.get() + 1),
                Err(_) => prop_assert_eq!(stored(&node), before),
            }
            let has_several = node.dialog("one").is_some_and(|dialog| !dialog.earlier_callees.is_empty());
            with_several_callees.set(with_several_callees.get() + usize::from(has_several));
        }

        let records = stored(&node);
        prop_assert!(records.iter().all(|(_, json)| !json.contains("SECRET")));
        let read = records.iter().map(|(key, json)| (key.clone(), Some(Record::read(key, json.as_bytes()).unwrap())));
        let mut restored = state(2, blocks, Storage::None, 2);
        prop_assert!(restored.apply(&Vec::from_iter(read), Source::Restart).is_empty());
        prop_assert_eq!(stored(&restored), records);
        // Each party may have an unanswered offer, which takes one `delete`.
        for call in ["one", "two"].repeat(3) {
            run(&mut restored, &json!({"command": "delete", "call-id": call})).unwrap();
        }
        prop_assert_eq!((restored.size().calls, restored.size().legs, restored.blocks_in_use().0), (0, 0, 0));
        prop_assert_eq!(restored.due_dialogs().count(), 0);
    });
    assert!(accepted.get() > 1000 && with_several_callees.get() > 50, "{accepted:?} {with_several_callees:?}");
}
