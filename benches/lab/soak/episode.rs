//! The life of a group call, a private call, a session and a bearer, as a controller's requests.
//!
//! No id or address comes back in a later episode, so whatever a node keeps of one adds up.

use serde_json::{Value, json};

use super::controller::Request::{self, Batch, Http, Ng};
use crate::key::Key;
use crate::plan::Member;
use crate::request::{NEVER_MS, delete_leg, leg_path, patch, put_keyed_leg};

/// What `/v1/node` counts, in the order of [`Counts`].
pub(super) const COUNTED: [&str; 4] = ["calls", "legs", "sessions", "bearers"];
pub(super) type Counts = [i64; 4];

/// Above the numbers of the calls that stay, and of their members.
const FIRST_CALL: u32 = 10_000;
const ADDRESSES: u32 = 16;
const LEGS: u32 = 10;
/// A node remembers keys that are no longer in use, so ever new ones would look like a leak.
const KEYS: u32 = 2000;
const KEYS_PER_EPISODE: u32 = 8;

/// Each request, and what it adds to the counts.
pub(super) fn steps(episode: u32) -> Vec<(Request, Counts)> {
    let number = FIRST_CALL + episode;
    let member = |place| Member::sink(number * ADDRESSES + place);
    let key = |place| Key((episode * KEYS_PER_EPISODE + place) % KEYS);
    let [group, private, session_id, bearer_id] =
        ["group", "private", "session", "cell"].map(|kind| format!("{kind}-{number}"));
    let (call, session, bearer) =
        (format!("/v1/calls/{group}"), format!("/v1/sessions/{session_id}"), format!("/v1/bearers/{bearer_id}"));
    let leg = |place| leg_path(number, member(place));

    let put = |path: &str, body: Value| Http(json!({ "method": "PUT", "path": path, "body": body }));
    let delete = |path: &str| Http(json!({ "method": "DELETE", "path": path }));
    let floor = |action: &str, place| {
        let body = json!({ "action": action, "leg": format!("unit-{}", member(place).number()) });
        Http(json!({ "method": "POST", "path": format!("{call}/floor"), "body": body }))
    };
    let legs = (0..LEGS).map(|place| put_keyed_leg(number, member(place), (place < LEGS / 2).then(|| key(place))));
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
    let join = json!({ "command": "offer", "call-id": group, "from-tag": "guest", "flags": ["mc-join"], "sdp": sdp(member(13)) });
    let offer = json!({ "command": "offer", "call-id": private, "from-tag": "a", "sdp": sdp(member(14)) });
    let answer =
        json!({ "command": "answer", "call-id": private, "from-tag": "a", "to-tag": "b", "sdp": sdp(member(15)) });

    let none = [0; 4];
    let mut steps = vec![
        // Nobody answers Connect, and the leg must not go by itself.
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
        (Ng(json!({ "command": "delete", "call-id": group, "from-tag": "guest" })), [0, -1, 0, 0]),
        (Batch([2, 6].map(|place| delete_leg(number, member(place))).into()), [0, -2, 0, 0]),
        (Ng(json!({ "command": "delete", "call-id": private, "from-tag": "a" })), [-1, -2, 0, 0]),
    ];
    // The session's leg goes with whichever is deleted first.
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
