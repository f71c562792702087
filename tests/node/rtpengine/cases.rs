//! The dialogs and packets that both relays are given. Each command and each run of packets is one step.

use std::time::Duration;

use super::session::{PCMA, Party, Session, ssrc};
use crate::support::*;

const fn public(name: &'static str, address: &'static str, ip: &'static str) -> Party {
    Party { name, tag: name, announced: address, socket: address, sip_source: Some(ip) }
}

const ALICE: Party = public("alice", "198.51.100.20:4000", "198.51.100.20");
const BOB: Party = public("bob", "203.0.113.30:6000", "203.0.113.30");
const CAROL: Party = public("carol", "203.0.113.130:7000", "203.0.113.130");
const DAVE: Party = public("dave", "203.0.113.230:8000", "203.0.113.230");
const ALICE_BEHIND_NAT: Party = Party { announced: "10.0.0.2:4000", socket: "198.51.100.20:50000", ..ALICE };
const BOB_ELSEWHERE: Party = Party { name: "bob's new address", tag: "bob", sip_source: BOB.sip_source, ..DAVE };
const STRANGER: Party = public("a stranger", "203.0.113.99:9000", "203.0.113.99");

const KEY: &str = "YSBrZXkgb2YgdGhpcnR5IGJ5dGVzLCBubyBtb3Jl";
const FINGERPRINT: &str = "00:01:02:03:04:05:06:07:08:09:0A:0B:0C:0D:0E:0F:10:11:12:13";
/// The parties' own keys. A relay's SDP may have others, which are random.
pub(super) const SECRETS: [&str; 2] = [KEY, FINGERPRINT];
const T38: &str = "m=image PORT udptl t38\na=T38FaxVersion:0\na=T38FaxUdpEC:t38UDPRedundancy";
const VIDEO: &str =
    "m=video PORT RTP/AVP 96\na=rtpmap:96 H264/90000\na=fmtp:96 packetization-mode=1\na=rtcp-fb:96 nack pli";

type Case = (&'static str, fn(&mut Session));

pub(super) const ALL: &[Case] = &[
    ("nat_port_changes", nat_port_changes),
    ("stranger_in_mid_call", stranger_in_mid_call),
    ("delete_delay", delete_delay),
    ("plain_call", plain_call),
    ("nat_caller", |session| talk_from_behind_nat(session, ALICE_BEHIND_NAT)),
    ("nat_callee", nat_callee),
    ("nat_pool", |session| talk_from_behind_nat(session, Party { socket: "198.51.100.21:50000", ..ALICE_BEHIND_NAT })),
    ("nat_without_source", |session| talk_from_behind_nat(session, Party { sip_source: None, ..ALICE_BEHIND_NAT })),
    ("nat_and_private_edge_proxy", |session| nat_and_edge_proxy(session, "10.9.0.1")),
    ("nat_and_public_edge_proxy", |session| nat_and_edge_proxy(session, "203.0.113.200")),
    ("stranger_first", stranger_first),
    ("sip_source_address", sip_source_address),
    ("asymmetric", asymmetric),
    ("first_fork_wins", |session| fork(session, BOB)),
    ("middle_fork_wins", |session| fork(session, CAROL)),
    ("last_fork_wins", |session| fork(session, DAVE)),
    ("early_media", early_media),
    ("re_invite_moves", re_invite_moves),
    ("re_invite_refused", re_invite_refused),
    ("re_invite_deleted", |session| re_invite_deleted(session, Some(ALICE.tag), None)),
    ("re_invite_branch_deleted", |session| re_invite_deleted(session, Some(ALICE.tag), Some("second.0"))),
    ("re_invite_deleted_without_tags", |session| re_invite_deleted(session, None, None)),
    ("hold", hold),
    ("hairpin", hairpin),
    ("aiming_at_another_call", aiming_at_another_call),
    ("odd_sdp", odd_sdp),
    ("host_name", host_name),
    ("srtp_or_rtp", srtp_or_rtp),
    ("video", video),
    ("switch_to_fax", switch_to_fax),
    ("fax_from_the_start", fax_from_the_start),
    ("zrtp", zrtp),
    ("dtls", dtls),
    ("sdes", sdes),
    ("ice", ice),
    ("list_and_statistics", list_and_statistics),
    ("delete", delete),
    ("unknown_call", unknown_call),
    ("recording", recording),
    ("flags", flags),
];

fn call_with(session: &mut Session, caller: Party, callee: Party, media: &str, keys: Value) {
    session.offer(caller, callee, &caller.sdp(media), keys.clone());
    session.answer(callee, caller, &callee.sdp(media), keys);
}

fn call(session: &mut Session, caller: Party, callee: Party) {
    call_with(session, caller, callee, PCMA, json!({}));
}

fn talk(session: &mut Session, one: Party, other: Party) {
    session.speak(one);
    session.speak(other);
}

fn re_invite(session: &mut Session, from: Party, to: Party, media: [&str; 2]) {
    session.offer(from, to, &from.sdp(media[0]), json!({"to-tag": to.tag}));
    session.answer(to, from, &to.sdp(media[1]), json!({}));
}

fn plain_call(session: &mut Session) {
    let media = "m=audio PORT RTP/AVP 8 101\nb=AS:80\na=rtpmap:8 PCMA/8000\na=rtpmap:101 telephone-event/8000\n\
                 a=fmtp:101 0-15\na=ptime:20\na=x-private:1";
    call_with(session, ALICE, BOB, media, json!({}));
    talk(session, ALICE, BOB);
    let report = [&[0x80, 201, 0, 1][..], &ssrc(ALICE)].concat();
    session.send(ALICE, "RTCP", 1, &[report]);
    let mut key = session.rtp(ALICE, 101, 1).remove(0);
    key.splice(12.., [5, 0x8a, 1, 64]);
    session.send(ALICE, "a key", 0, &[key]);
}

fn talk_from_behind_nat(session: &mut Session, alice: Party) {
    call(session, alice, BOB);
    talk(session, alice, BOB);
}

fn nat_and_edge_proxy(session: &mut Session, edge_proxy: &'static str) {
    let alice = Party { sip_source: Some(edge_proxy), ..ALICE_BEHIND_NAT };
    call(session, alice, BOB);
    session.speak(alice);
    session.speak_for(alice, 150);
    session.speak(BOB);
}

fn nat_callee(session: &mut Session) {
    call(session, BOB, ALICE_BEHIND_NAT);
    talk(session, ALICE_BEHIND_NAT, BOB);
}

/// rtpengine follows any new source for 3 s after the SDP, so this case and the next let that time pass.
fn nat_port_changes(session: &mut Session) {
    call(session, ALICE_BEHIND_NAT, BOB);
    session.speak_for(ALICE_BEHIND_NAT, 250);
    session.speak_for(Party { name: "alice's new port", socket: "198.51.100.20:51000", ..ALICE_BEHIND_NAT }, 125);
    session.speak(BOB);
}

fn stranger_in_mid_call(session: &mut Session) {
    call(session, ALICE_BEHIND_NAT, BOB);
    session.speak_for(ALICE_BEHIND_NAT, 250);
    stranger_sends_to_alices_port(session);
}

fn stranger_first(session: &mut Session) {
    call(session, ALICE_BEHIND_NAT, BOB);
    stranger_sends_to_alices_port(session);
}

fn stranger_sends_to_alices_port(session: &mut Session) {
    session.sdp_for.insert(STRANGER.tag, session.sdp_for[ALICE.tag].clone());
    talk(session, STRANGER, BOB);
}

/// The NAT keeps the port, and Alice has sent nothing yet.
fn sip_source_address(session: &mut Session) {
    let alice = Party { socket: ALICE.socket, ..ALICE_BEHIND_NAT };
    call_with(session, alice, BOB, PCMA, json!({"flags": ["SIP-source-address"]}));
    session.speak(BOB);
}

fn asymmetric(session: &mut Session) {
    let alice = Party { socket: "198.51.100.20:4500", ..ALICE };
    call_with(session, alice, BOB, PCMA, json!({"flags": ["asymmetric"]}));
    talk(session, alice, BOB);
}

/// Three branches answer early. Then one takes the call, the others are cancelled, and the winner hangs up.
fn fork(session: &mut Session, winner: Party) {
    let callees = [BOB, CAROL, DAVE];
    for callee in callees {
        session.offer(ALICE, callee, &ALICE.sdp(PCMA), json!({"via-branch": callee.tag}));
    }
    for callee in callees.into_iter().chain([winner]) {
        session.answer(callee, ALICE, &callee.sdp(PCMA), json!({"via-branch": callee.tag}));
    }
    for loser in callees.into_iter().filter(|callee| callee.tag != winner.tag) {
        let keys = json!({"from-tag": ALICE.tag, "to-tag": loser.tag, "via-branch": loser.tag, "delete-delay": 0});
        session.command("delete", keys);
    }
    talk(session, ALICE, winner);
    session.command("delete", json!({"from-tag": winner.tag, "to-tag": ALICE.tag, "delete-delay": 0}));
    session.speak(ALICE);
}

fn early_media(session: &mut Session) {
    session.offer(ALICE, BOB, &ALICE.sdp(PCMA), json!({}));
    session.speak(BOB);
    session.answer(BOB, ALICE, &BOB.sdp(PCMA), json!({}));
    talk(session, ALICE, BOB);
}

fn re_invite_moves(session: &mut Session) {
    call(session, ALICE, BOB);
    talk(session, ALICE, BOB);
    let before = session.sdp_for.clone();
    re_invite(session, BOB_ELSEWHERE, ALICE, [PCMA; 2]);
    let port = |sdp: &String| sdp::address(sdp, "audio");
    let is_kept = before.iter().all(|(tag, sdp)| port(sdp) == port(&session.sdp_for[tag]));
    session.note(format!("the ports are kept: {is_kept}"));
    talk(session, ALICE, BOB_ELSEWHERE);
}

/// No answer follows the offer, so the parties go on as before.
fn re_invite_refused(session: &mut Session) {
    call(session, ALICE, BOB);
    talk(session, ALICE, BOB);
    session.offer(BOB_ELSEWHERE, ALICE, &BOB_ELSEWHERE.sdp(PCMA), json!({"to-tag": ALICE.tag}));
    session.speak(ALICE);
    talk(session, BOB, ALICE);
}

/// Kamailio's own configuration sends `delete` when a re-INVITE fails, and OpenSIPS 3.6 gives it no tag. The caller then
/// tries again.
fn re_invite_deleted(session: &mut Session, tag: Option<&str>, branch: Option<&str>) {
    call_with(session, ALICE, BOB, PCMA, json!({"via-branch": branch.and(Some("first.0"))}));
    talk(session, ALICE, BOB);
    session.offer(ALICE, BOB, &ALICE.sdp(PCMA), json!({"to-tag": BOB.tag, "via-branch": branch}));
    session.command("delete", json!({"from-tag": tag, "via-branch": branch}));
    talk(session, ALICE, BOB);
    re_invite(session, ALICE, BOB, [PCMA; 2]);
    talk(session, ALICE, BOB);
}

fn hold(session: &mut Session) {
    call(session, ALICE, BOB);
    re_invite(session, ALICE, BOB, [&format!("{PCMA}\na=sendonly"), &format!("{PCMA}\na=recvonly")]);
    talk(session, ALICE, BOB);
    re_invite(session, ALICE, BOB, [PCMA; 2]);
    talk(session, ALICE, BOB);
}

/// A server without media of its own joins two dialogs, by giving each the SDP that it got in the other.
fn hairpin(session: &mut Session) {
    let [inward, outward] = ["inward", "outward"].map(|tag| Party { tag, ..CAROL });
    session.offer(ALICE, inward, &ALICE.sdp(PCMA), json!({}));
    session.call_id = "second";
    session.offer(outward, BOB, &session.sdp_for[inward.tag].clone(), json!({}));
    session.answer(BOB, outward, &BOB.sdp(PCMA), json!({}));
    session.call_id = "first";
    if let Some(answer) = session.sdp_for.get(outward.tag).cloned() {
        session.answer(inward, ALICE, &answer, json!({}));
    }
    talk(session, ALICE, BOB);
}

/// Carol's SDP names the port that Alice sends to, so that Dave's speech would enter Alice's call.
fn aiming_at_another_call(session: &mut Session) {
    call(session, ALICE, BOB);
    talk(session, ALICE, BOB);
    session.call_id = "second";
    session.offer(CAROL, DAVE, &session.sdp_for[ALICE.tag].clone(), json!({}));
    session.answer(DAVE, CAROL, &DAVE.sdp(PCMA), json!({}));
    session.speak(DAVE);
}

fn odd_sdp(session: &mut Session) {
    let sdp = ALICE.sdp(PCMA);
    let offers = [
        ("name_with_space", sdp.replace("o=-", "o=Front Desk")),
        ("long_version", sdp.replace("- 1 1", "- 1 123456789012345678901234")),
        ("fractional_bandwidth", sdp.replace("t=0", "b=AS:12.5\r\nt=0")),
        ("no_format", sdp.clone() + "m=application 4002 UDP/BFCP\r\n"),
        ("bare_line_feeds", sdp.replace('\r', "")),
        ("no_name_or_time", sdp.replace("s=-\r\n", "").replace("t=0 0\r\n", "")),
        ("address_in_the_media", ALICE.sdp("m=audio PORT RTP/AVP 8\nc=IN IP4 198.51.100.20\na=rtpmap:8 PCMA/8000")),
        ("old_hold", sdp.replace("c=IN IP4 198.51.100.20", "c=IN IP4 0.0.0.0")),
        ("declined", sdp.replace(" 4000 ", " 0 ")),
        ("not_sdp", "This is not SDP.\r\n".into()),
    ];
    for (call_id, offer) in offers {
        session.call_id = call_id;
        session.offer(ALICE, BOB, &offer, json!({}));
    }
}

fn host_name(session: &mut Session) {
    session.offer(ALICE, BOB, &ALICE.sdp(PCMA), json!({}));
    session.answer(BOB, ALICE, &BOB.sdp(PCMA).replace("203.0.113.30", "gateway.invalid"), json!({}));
    talk(session, BOB, ALICE);
}

fn srtp_audio() -> String {
    format!("{}\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{KEY}", PCMA.replace("AVP", "SAVP"))
}

fn srtp_or_rtp(session: &mut Session) {
    session.offer(ALICE, BOB, &ALICE.sdp(&format!("{}\n{PCMA}", srtp_audio())), json!({}));
    let declined = "m=audio 0 RTP/SAVP 8";
    session.answer(BOB, ALICE, &BOB.sdp(&format!("{declined}\n{}", PCMA.replace("PORT", "6002"))), json!({}));
    both_send_rtp(session, "speech", 2, 8);
}

fn both_send_rtp(session: &mut Session, what: &str, port: u16, payload_type: u8) {
    for party in [ALICE, BOB] {
        let packets = session.rtp(party, payload_type, 15);
        session.send(party, what, port, &packets);
    }
}

/// Each party sends five packets that begin with these bytes.
fn both_send(session: &mut Session, what: &str, start: &[u8]) {
    for party in [ALICE, BOB] {
        let packets: Vec<_> = (0..5).map(|number| [start, &ssrc(party), &[number; 16]].concat()).collect();
        session.send(party, what, 0, &packets);
    }
}

fn video(session: &mut Session) {
    call_with(session, ALICE, BOB, &format!("{PCMA}\n{VIDEO}"), json!({}));
    talk(session, ALICE, BOB);
    both_send_rtp(session, "video", 2, 96);
    let picture_loss = [&[0x80, 201, 0, 1][..], &ssrc(BOB), &[0x81, 206, 0, 2], &ssrc(BOB), &ssrc(ALICE)].concat();
    session.send(BOB, "feedback", 3, &[picture_loss]);
}

fn switch_to_fax(session: &mut Session) {
    call(session, ALICE, BOB);
    talk(session, ALICE, BOB);
    re_invite(session, BOB, ALICE, [T38; 2]);
    both_send(session, "fax", &[0, 1, 1, 2]);
    re_invite(session, BOB, ALICE, [PCMA; 2]);
    talk(session, ALICE, BOB);
}

fn fax_from_the_start(session: &mut Session) {
    call_with(session, ALICE, BOB, T38, json!({}));
    both_send(session, "fax", &[0, 1, 1, 2]);
}

fn zrtp(session: &mut Session) {
    call_with(session, ALICE, BOB, &format!("{PCMA}\na=zrtp-hash:1.10 {}", "ab".repeat(32)), json!({}));
    both_send(session, "ZRTP", b"\x10\0\0\x01ZRTP");
    talk(session, ALICE, BOB);
}

fn dtls(session: &mut Session) {
    let media = format!("{}\na=fingerprint:sha-1 {FINGERPRINT}", PCMA.replace("RTP/AVP", "UDP/TLS/RTP/SAVP"));
    session.offer(ALICE, BOB, &ALICE.sdp(&format!("{media}\na=setup:actpass")), json!({}));
    session.answer(BOB, ALICE, &BOB.sdp(&format!("{media}\na=setup:active")), json!({}));
    both_send(session, "DTLS", &[22, 0xfe, 0xfd, 0, 0, 0, 0, 0, 0, 0, 0, 0, 20]);
}

fn sdes(session: &mut Session) {
    call_with(session, ALICE, BOB, &srtp_audio(), json!({}));
}

fn ice(session: &mut Session) {
    let media = format!(
        "{PCMA}\na=ice-ufrag:user\na=ice-pwd:twentytwocharacterslong\na=candidate:1 1 UDP 2130706431 198.51.100.20 4000 typ host"
    );
    for (call_id, keys) in [("default", json!({})), ("removed", json!({"ICE": "remove"}))] {
        session.call_id = call_id;
        session.offer(ALICE, BOB, &ALICE.sdp(&media), keys);
    }
}

/// Notes the values at these JSON pointers. A number may come as a string, and proxies accept both.
fn note_values(session: &mut Session, reply: &Value, pointers: &[&str]) {
    for pointer in pointers {
        let value = reply.pointer(pointer).map_or("missing".into(), |value| value.to_string().replace('"', ""));
        session.note(format!("{pointer} is {value}"));
    }
}

fn note_keys(session: &mut Session, reply: &Value, pointer: &str) {
    for key in reply.pointer(pointer).and_then(Value::as_object).into_iter().flat_map(|object| object.keys()) {
        if !key.starts_with("mc-") {
            session.note(format!("the reply has {pointer}/{key}"));
        }
    }
}

fn list_and_statistics(session: &mut Session) {
    call(session, ALICE, BOB);
    let list = session.command("list", json!({"call-id": null}));
    note_values(session, &list, &["/calls"]);
    session.call_id = "second";
    call(session, CAROL, DAVE);
    let list = session.command("list", json!({"call-id": null, "limit": 1}));
    session.note(format!("the list has {:?}", list["calls"].as_array().map(Vec::len)));
    let statistics = session.command("statistics", json!({"call-id": null}));
    note_values(session, &statistics, &["/statistics/currentstatistics/sessionstotal"]);
    note_keys(session, &statistics, "/statistics");
}

fn delete(session: &mut Session) {
    call(session, ALICE, BOB);
    talk(session, ALICE, BOB);
    for command in ["query", "delete"] {
        let reply = session.command(command, json!({"from-tag": ALICE.tag, "to-tag": BOB.tag}));
        note_keys(session, &reply, "");
        let totals = ["/totals/RTP/packets", "/totals/RTP/bytes", "/totals/RTP/errors", "/totals/RTCP/packets"];
        note_values(session, &reply, &totals);
        note_values(session, &reply, &["/tags/alice/tag", "/tags/alice/medias/0/streams/0/stats/packets"]);
    }
    session.speak(ALICE);
}

fn delete_delay(session: &mut Session) {
    call(session, ALICE, BOB);
    session.command("delete", json!({"from-tag": ALICE.tag, "delete-delay": 3}));
    session.speak(ALICE);
    std::thread::sleep(Duration::from_secs(6));
    session.command("query", json!({}));
}

fn unknown_call(session: &mut Session) {
    session.answer(BOB, ALICE, &BOB.sdp(PCMA), json!({}));
    session.command("query", json!({}));
    let reply = session.command("delete", json!({"from-tag": ALICE.tag}));
    note_keys(session, &reply, "");
    session.command("delete", json!({"from-tag": ALICE.tag, "flags": ["fatal"]}));
    session.command("start recording", json!({}));
    session.command("no such command", json!({}));
}

fn recording(session: &mut Session) {
    call_with(session, ALICE, BOB, PCMA, json!({"record-call": "yes"}));
    for command in ["stop recording", "start recording"] {
        session.command(command, json!({}));
        talk(session, ALICE, BOB);
    }
    for command in ["block media", "unblock media", "block DTMF"] {
        session.command(command, json!({}));
    }
}

/// Each offer begins a call of its own, and is one step.
fn flags(session: &mut Session) {
    let two_codecs = "m=audio PORT RTP/AVP 8 0\na=rtpmap:8 PCMA/8000\na=rtpmap:0 PCMU/8000";
    let multiplexed = format!("{PCMA}\na=rtcp-mux");
    let optional_srtp = srtp_audio().replace("SAVP", "AVP");
    let offers = [
        ("unknown", PCMA, json!({"flags": ["no-such-flag"], "no-such-key": 1})),
        ("harmless", PCMA, json!({"flags": ["trust-address", "symmetric", "strict-source"], "TOS": 184})),
        ("origin_kept", PCMA, json!({"replace": []})),
        ("same_protocol", PCMA, json!({"transport-protocol": "RTP/AVP"})),
        ("same_family", PCMA, json!({"address-family": "IP4"})),
        ("missing_family", PCMA, json!({"address-family": "IP6"})),
        ("sdes_off", PCMA, json!({"flags": ["SDES-off"], "DTLS": "off"})),
        ("sdes_off_with_keys", &optional_srtp, json!({"flags": ["SDES-off"]})),
        ("multiplexed", &multiplexed, json!({})),
        ("demultiplexed", &multiplexed, json!({"rtcp-mux": ["demux"]})),
        ("multiplexing_offered", PCMA, json!({"rtcp-mux": ["offer"]})),
        ("codec_stripped", two_codecs, json!({"codec": {"strip": ["PCMU"]}})),
        ("transcoded", PCMA, json!({"flags": ["codec-transcode-PCMU"]})),
        ("encrypted", PCMA, json!({"transport-protocol": "RTP/SAVP", "DTLS": "off"})),
        ("ice_forced", PCMA, json!({"ICE": "force"})),
        ("media_address", PCMA, json!({"media-address": "192.0.2.77"})),
    ];
    for (call_id, media, keys) in offers {
        session.call_id = call_id;
        session.offer(ALICE, BOB, &ALICE.sdp(media), keys);
    }
}
