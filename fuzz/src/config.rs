//! The bodies of the requests that call control may make. A change sets only one or two fields.

use std::net::{IpAddr, SocketAddr};

use floorplane_engine::{MAX_BUFFER, MAX_QUEUE_DEPTH, MAX_TALKERS};
use floorplane_simulator::control_plane::preferred_block;
use serde_json::{Value, json};

use crate::Choices;

pub(crate) const WORKERS: usize = 2;
pub(crate) const BLOCKS: usize = 2 * WORKERS;
pub(crate) const CALLS: [&str; 2] = ["c0", "c1"];
pub(crate) const BEARERS: [&str; 2] = ["b0", "b1"];
pub(crate) const MEMBERS: usize = 6;

/// The name of a member's user, of its leg and of its session.
pub(crate) fn user(member: usize) -> String {
    format!("m{member}")
}

pub(crate) fn address(member: usize, port: u16) -> SocketAddr {
    (IpAddr::from([203, 0, 113, 1 + member as u8]), port).into()
}

pub(crate) fn has_key(member: usize) -> bool {
    member % 4 == 1
}

fn key(number: usize) -> Value {
    let master = crate::packet::master_key(number as u8);
    json!({"key": hex::encode(master.key), "salt": hex::encode(master.salt), "mki": hex::encode(master.mki)})
}

/// A member's leg or session. Every third member asks for ports of the second worker.
pub(crate) fn client(member: usize, has_second_block: bool) -> Value {
    json!({
        "user": user(member),
        "media": address(member, 4000),
        "floor": address(member, 4002),
        "floor_key": has_key(member).then(|| key(member)),
        "local": preferred_block(usize::from(member % 3 == 2) + WORKERS * usize::from(has_second_block)),
    })
}

pub(crate) fn call_change(choices: &mut Choices<'_>) -> Value {
    const TIMERS: [&str; 9] = ["t1", "t2", "t7", "t8", "t11", "t12", "t15", "t20", "upstream"];
    const OPTIONAL_TIMERS: [&str; 6] = ["t2_warning", "t3", "t4", "t4_warning", "queued", "max_duration"];
    match choices.below(16) {
        0 => json!({}),
        1 => json!({"floor": {"mode": choices.pick(&["single", "dual", "multi_talker", "cut_in", "none"])}}),
        2 => json!({"urgency": choices.pick(&["normal", "imminent_peril", "emergency"])}),
        3 => json!({"talker": choices.maybe(|choices| user(choices.below(MEMBERS)))}),
        4 => json!({"floor": {"max_talkers": choices.pick(&[1, 2, 3, MAX_TALKERS])}}),
        5 => json!({"floor": {"queue_depth": choices.pick(&[0, 1, 2, MAX_QUEUE_DEPTH])}}),
        6 => json!({"floor": {choices.pick(&["ask_acks", "filter", "broadcast_override"]): choices.flag()}}),
        7 => json!({"floor": {"buffer_ms": choices.pick(&[0, 100, MAX_BUFFER.as_millis()])}}),
        8 => json!({"idle_expiry_s": choices.maybe(Choices::millis).unwrap_or(0) / 1000}),
        9 => json!({"counters": {choices.pick(&["c7", "c20"]): choices.byte().max(1)}}),
        10 | 11 => json!({"timers_ms": {choices.pick(&OPTIONAL_TIMERS): choices.maybe(Choices::millis).unwrap_or(0)}}),
        _ => json!({"timers_ms": {choices.pick(&TIMERS): choices.millis()}}),
    }
}

pub(crate) fn transport_change(member: usize, choices: &mut Choices<'_>) -> Value {
    match choices.below(6) {
        0 => json!({"media": address(member, choices.pick(&[4000, 4010]))}),
        1 => json!({"floor": choices.pick(&[Some(4002), Some(4012), None]).map(|port| address(member, port))}),
        2 => {
            let rules = choices.maybe(|choices| json!({"anywhere": choices.flag(), "asymmetric": choices.flag(), "media_only": choices.flag()}));
            json!({"nat_ip": choices.maybe(|_| address(member, 0).ip()), "nat_rules": rules})
        }
        3 => json!({"rtcp_port": choices.maybe(|_| 4005), "rtcp_mux": choices.flag()}),
        4 => json!({"invite": true, "media": null, "floor": null}),
        _ => {
            // Only SDP can make a leg one-way, or give it different payload types for the two directions.
            let (ip, payload_type) = (address(member, 0).ip(), choices.pick(&[99, 97]));
            let direction = choices.pick(&["sendrecv", "sendonly", "recvonly"]);
            json!({"sdp": format!(
                "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\nm=audio 4000 RTP/AVP {payload_type}\r\n\
                 a=rtpmap:{payload_type} AMR-WB/16000\r\na={direction}\r\nm=application 4002 udp MCPTT\r\n\
                 a=fmtp:MCPTT mc_queueing;mc_priority=255\r\n"
            )})
        }
    }
}

pub(crate) fn rights_change(choices: &mut Choices<'_>) -> Value {
    const FLAGS: [&str; 9] = [
        "queueing",
        "receive_only",
        "dispatcher",
        "privacy",
        "hide_location",
        "multi_talker",
        "hold",
        "legacy",
        "bearer_key",
    ];
    match choices.below(20) {
        0 => json!({"location": choices.maybe(|choices| json!({"latitude": choices.byte(), "longitude": 0}))}),
        1 | 2 => json!({choices.pick(&["priority", "preempt_from"]): choices.byte()}),
        3 => json!({"class": choices.pick(&["ordinary", "preemptive", "imminent_peril", "emergency"])}),
        4 => json!({"user": choices.pick(&[user(0), "u".repeat(255)])}),
        5 => json!({"alias": choices.maybe(|choices| "a".repeat(choices.byte().max(1).into()))}),
        6 => json!({choices.pick(&["ssrc", "floor_ssrc"]): choices.maybe(Choices::byte)}),
        7 => json!({
            "payload_type": choices.pick(&[Some(99), Some(98), None]),
            "codec": choices.pick(&[Some("amr-wb"), Some("amr-wb-octet"), Some("pcmu"), Some("opus"), None]),
        }),
        8 => json!({"hears": choices.pick(&["both", "overriding", "overridden"])}),
        9 => json!({"bearer": choices.maybe(|choices| choices.pick(&BEARERS))}),
        10 | 11 => json!({"role": choices.pick(&["client", "upstream", "downstream"])}),
        12 => json!({choices.pick(&["expires_s", "keepalive_s"]): choices.maybe(|choices| choices.millis() / 1000)}),
        19 => json!({"ptt": choices.pick(&["api", "dtmf", "voice"]), "floor": null}),
        _ => json!({choices.pick(&FLAGS): choices.flag()}),
    }
}

/// The first bearer is behind a tunnel, and has keys. Each has one subchannel, for which the calls compete.
pub(crate) fn bearer(index: usize) -> Value {
    let group = |port| SocketAddr::from(([232, 0, 0, index as u8], port));
    json!({
        "tmgi": format!("{index:06}"),
        "tunnel": (index == 0).then_some("198.51.100.1:5000"),
        "control": group(9000),
        "subchannels": [{"media": group(9002), "floor": group(9004)}],
        "control_key": (index == 0).then(|| key(MEMBERS)),
        "floor_key": (index == 0).then(|| key(MEMBERS)),
    })
}
