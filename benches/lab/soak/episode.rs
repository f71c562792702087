//! An episode is the sequence of requests that creates, changes and deletes a group call, a private call, a session and
//! a bearer.
//!
//! No id or address is reused in a later episode, so anything that a node fails to free accumulates.

use serde_json::{Value, json};

use super::controller::Request::{self, Batch, Http, Ng};
use crate::key::Key;
use crate::plan::Member;
use crate::request::{NEVER_MS, delete_leg, leg_path, patch, put_keyed_leg};

/// The counters of `/v1/node`, in the order of [`Counts`].
pub(super) const COUNTED: [&str; 4] = ["calls", "legs", "sessions", "bearers"];
pub(super) type Counts = [i64; 4];

/// The episodes' calls are numbered from here, above the permanent calls and their members.
const FIRST_CALL: u32 = 10_000;
const ADDRESSES: u32 = 16;
const LEGS: u32 = 10;
/// The number of different keys is limited. A node remembers keys that are no longer in use, so unlimited new keys
/// would look like a leak.
const KEYS: u32 = 2000;
const KEYS_PER_EPISODE: u32 = 8;

/// Lists an episode's requests, each with the change that it makes to the node's counters.
pub(super) fn steps(episode: u32) -> Vec<(Request, Counts)> {
    let number = FIRST_CALL + episode;
    let member = |index| Member::sink(number * ADDRESSES + index);
    let key = |index| Key((episode * KEYS_PER_EPISODE + index) % KEYS);
    let [group, private, session_id, bearer_id] =
        ["group", "private", "session", "cell"].map(|kind| format!("{kind}-{number}"));
    let call = format!("/v1/calls/{group}");
    let session = format!("/v1/sessions/{session_id}");
    let bearer = format!("/v1/bearers/{bearer_id}");
    let leg = |index| leg_path(number, member(index));

    let put = |path: &str, body: Value| Http(json!({ "method": "PUT", "path": path, "body": body }));
    let delete = |path: &str| Http(json!({ "method": "DELETE", "path": path }));
    let floor = |action: &str, index| {
        let body = json!({ "action": action, "leg": format!("unit-{}", member(index).number()) });
        Http(json!({ "method": "POST", "path": format!("{call}/floor"), "body": body }))
    };
    let legs = (0..LEGS).map(|index| put_keyed_leg(number, member(index), (index < LEGS / 2).then(|| key(index))));
    let cell = json!({
        "tmgi": format!("{number:06x}00f110"), "tunnel": member(10).media, "control": "232.0.0.1:9000",
        "subchannels": [{ "media": "232.0.0.2:9002", "floor": "232.0.0.2:9004" }],
    });
    let handset = json!({
        "user": format!("sip:{session_id}@mc.example.org"), "media": member(11).media, "floor": member(11).floor,
        "floor_key": key(5).to_json(),
    });
    let changes = vec![
        patch(&leg(1), json!({ "floor_key": null })),
        patch(&leg(5), json!({ "media": member(12).media, "floor": member(12).floor, "priority": 3 })),
        patch(&session, json!({ "floor_key": key(6).to_json() })),
        patch(&call, json!({ "urgency": "emergency" })),
        patch(&bearer, json!({ "ttl": 32 })),
    ];
    let join = json!({ "command": "offer", "call-id": group, "from-tag": "member", "flags": ["mc-join"], "sdp": sdp(member(13)) });
    let offer = json!({ "command": "offer", "call-id": private, "from-tag": "a", "sdp": sdp(member(14)) });
    let answer =
        json!({ "command": "answer", "call-id": private, "from-tag": "a", "to-tag": "b", "sdp": sdp(member(15)) });

    let none = [0; 4];
    let mut steps = vec![
        // T55 never runs out. Nobody answers Connect, and the node must not remove the session's leg by itself.
        (put(&call, json!({ "timers_ms": { "t55": NEVER_MS } })), [1, 0, 0, 0]),
        (Batch(legs.collect()), [0, LEGS.into(), 0, 0]),
        (put(&bearer, cell), [0, 0, 0, 1]),
        (put(&format!("{call}/bearers/{bearer_id}"), json!({})), none),
        (Http(patch(&leg(9), json!({ "bearer": bearer_id }))), none),
        (put(&session, handset), [0, 0, 1, 0]),
        (put(&format!("{call}/legs/called"), json!({ "session": session_id })), [0, 1, 0, 0]),
        (Ng(join), [0, 1, 0, 0]),
        (Ng(offer), [1, 2, 0, 0]),
        (floor("request", 0), none),
        (floor("request", 6), none),
        (Http(patch(&leg(0), json!({ "floor_key": key(7).to_json() }))), none),
        (Ng(answer), none),
        (Batch(changes), none),
        (floor("release", 0), none),
        (Ng(json!({ "command": "query", "call-id": group })), none),
        (Ng(json!({ "command": "delete", "call-id": group, "from-tag": "member" })), [0, -1, 0, 0]),
        (Batch([2, 6].map(|index| delete_leg(number, member(index))).into()), [0, -2, 0, 0]),
        (Ng(json!({ "command": "delete", "call-id": private, "from-tag": "a" })), [-1, -2, 0, 0]),
    ];
    // The session's leg is removed with the call or with the session, whichever is deleted first.
    let left = i64::from(LEGS) - 2;
    let bearer = (delete(&bearer), [0, 0, 0, -1]);
    steps.extend(if episode.is_multiple_of(2) {
        [(delete(&call), [-1, -left - 1, 0, 0]), (delete(&session), [0, 0, -1, 0]), bearer]
    } else {
        [bearer, (delete(&session), [0, -1, -1, 0]), (delete(&call), [-1, -left, 0, 0])]
    });
    steps
}

fn sdp(Member { media, floor }: Member) -> String {
    let session = format!("v=0\r\no=- 1 1 IN IP4 {0}\r\ns=-\r\nc=IN IP4 {0}\r\nt=0 0\r\n", media.ip());
    let speech = format!("m=audio {} RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\n", media.port());
    format!("{session}{speech}m=application {} udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n", floor.port())
}
