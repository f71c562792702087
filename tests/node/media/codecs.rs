//! The choice of a codec by SDP: key tones, codecs that the node only passes on, and the parameters of a format.

use crate::support::sdp::*;
use crate::support::*;

const PHONE: &str = "RTP/AVP 9 8 96\r\na=rtpmap:96 telephone-event/8000";

fn evs(number: u8, parameters: &str) -> String {
    let fmtp = if parameters.is_empty() { String::new() } else { format!("\r\na=fmtp:{number} {parameters}") };
    format!("RTP/AVP {number}\r\na=rtpmap:{number} EVS/16000{fmtp}")
}

/// Joins a client without floor control, and returns it with the node's answer.
#[track_caller]
fn join(call: &Call<'_>, name: &str, audio: &str) -> (Client, String) {
    let mut client = Client::bind(name, call.ip);
    let offer = client.phone_sdp(audio);
    let answer = call.offer(&mut client, &offer, json!({}));
    (client, answer)
}

#[track_caller]
fn refused(node: &Node, call: &Call<'_>, audio: &str, words: &[&str]) {
    let offer = Client::bind("late", call.ip).phone_sdp(audio);
    let reply = node.api.put(&call.leg_path("late"), json!({"user": "late", "sdp": offer}));
    reply.assert_problem(409, "conflict", Some("sdp"));
    assert_mentions(&reply.text, words);
}

#[track_caller]
fn invite(node: &Node, call: &Call<'_>, name: &str) -> String {
    let leg = node.api.put(&call.leg_path(name), json!({"user": name, "invite": true})).expect(201);
    leg["local_sdp"].as_str().unwrap().into()
}

fn formats(sdp: &str) -> String {
    media_line(sdp, "audio")[3..].join(" ")
}

#[test]
fn key_tones_are_kept_at_the_codecs_clock_rate_and_renumbered() {
    let node = Node::start();
    let call = node.call("yard", json!({}));
    let both_rates = "RTP/AVP 8 99 127\r\na=rtpmap:99 telephone-event/48000\r\na=rtpmap:127 telephone-event/8000";
    let (console, for_console) = join(&call, "console", both_rates);
    let (repeater, for_repeater) = join(&call, "repeater", "RTP/AVP 8 100\r\na=rtpmap:100 telephone-event/8000");
    let desk = call.join("desk", json!({"codec": "pcma", "dtmf_payload_type": 110}));
    assert_eq!([formats(&for_console), formats(&for_repeater)], ["8 127", "8 100"]);
    assert_eq!(call.leg(&console)["dtmf_payload_type"], 127);

    call.act("request", &console);
    let key = [&[0x80, 127][..], &console.rtp(0)[2..], &[11, 7, 1, 224]].concat();
    console.media.send(&key);

    for (listener, number) in [(&repeater, 100), (&desk, 110)] {
        let heard = listener.media.receive();
        assert_eq!((heard[1] & 0x7f, &heard[12..]), (number, &key[12..]));
    }
    let reply = node.api.patch(&call.leg_path("desk"), json!({"dtmf_payload_type": 8}));
    reply.assert_problem(400, "invalid", Some("dtmf_payload_type"));
}

#[test]
fn a_codec_that_the_node_cannot_decode_is_the_last_choice_unless_the_members_have_it() {
    let node = Node::start();
    let [ordinary, wide] = ["ordinary", "wide"].map(|id| node.call(id, json!({})));

    assert_eq!(formats(&join(&ordinary, "first", PHONE).1), "8 96");
    refused(&node, &ordinary, "RTP/AVP 9", &["G722/8000", "`pcma`", "cannot transcode"]);

    let (first, _) = join(&wide, "first", "RTP/AVP 9 13");
    let (second, answer) = join(&wide, "second", PHONE);
    assert_eq!((&*formats(&answer), &wide.leg(&second)["codec"]), ("9 96", &json!("other")));
    wide.act("request", &first);
    assert_eq!(first.speak_as(9)[12..], second.media.receive()[12..]);
    refused(&node, &wide, "RTP/AVP 8 18", &["PCMA/8000", "G722/8000", "cannot transcode"]);
    refused(&node, &wide, "RTP/AVP 18", &["G729/8000", "G722/8000"]);
    let by_address = |codec| json!({"user": "desk", "media": format!("{}:4000", wide.ip), "codec": codec});
    node.api.put(&wide.leg_path("desk"), by_address("pcma")).assert_problem(409, "conflict", Some("codec"));
    node.api.put(&wide.leg_path("desk"), by_address("other")).assert_problem(400, "invalid", Some("codec"));
    node.api.patch(&wide.path, json!({"mix": true})).assert_problem(409, "conflict", Some("mix"));
    let offer = invite(&node, &wide, "invited");
    assert_eq!(formats(&offer), "9 101");
    assert_mentions(&offer, &["a=rtpmap:9 G722/8000\r\n"]);
}

#[test]
fn a_shared_codec_passes_untouched_by_each_listeners_number_also_after_a_restart() {
    let state = crate::state::State::new();
    let mut node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({}));
    let (alice, _) = join(&call, "alice", &evs(110, "br=9.6-13.2; bw=wb; max-red=0"));
    let (bob, for_bob) = join(&call, "bob", &evs(115, "br=5.9-24.4"));
    assert_mentions(&for_bob, &["a=fmtp:115 br=9.6-13.2;bw=wb\r\n"]);
    node.kill_and_restart();
    let call = node.existing_call("fire");

    let offer = invite(&node, &call, "carol");
    assert_mentions(&offer, &["a=rtpmap:110 EVS/16000\r\n", "a=fmtp:110 br=9.6-13.2"]);
    let mut carol = Client::bind("carol", call.ip);
    carol.follow(&offer);
    call.reoffer(&carol, &carol.phone_sdp(&evs(120, "br=9.6-13.2;bw=wb")));
    refused(&node, &call, &evs(110, "br=24.4"), &["EVS/16000", "`br`"]);
    refused(&node, &call, &evs(110, "hf-only=1"), &["`hf-only`"]);

    call.act("request", &carol);
    let sent = carol.speak_as(110);
    for (listener, number) in [(&alice, 110), (&bob, 115)] {
        let heard = listener.media.receive();
        assert_eq!((heard[1] & 0x7f, &heard[12..]), (number, &sent[12..]));
    }
    // What a client has been told stays as it is, even when its reason has left the call.
    [&alice, &carol].into_iter().for_each(|member| call.remove(member));
    assert_eq!(call.change_leg(&bob, json!({"priority": 2}))["local_sdp"], for_bob);
}

#[test]
fn an_invited_phone_finds_a_codec_and_is_taken_at_the_first_of_its_answer() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    join(&call, "alice", AMR_WB);
    let offer = invite(&node, &call, "phone");
    assert_eq!(formats(&offer), "97 98 96 0 8 101 102 103");
    let rates = ["101 telephone-event/16000", "102 telephone-event/48000", "103 telephone-event/8000"];
    assert_mentions(&offer, &[&["96 opus/48000/2", "0 PCMU/8000", "8 PCMA/8000"][..], &rates].concat());

    let phone = Client::bind("phone", call.ip);
    let answer = phone.phone_sdp("RTP/AVP 9 8 96 103\r\na=rtpmap:96 opus/48000/2\r\na=rtpmap:103 telephone-event/8000");
    let leg = call.change_leg(&phone, json!({"sdp": answer}));

    assert_has(&leg, json!({"codec": "pcma", "payload_type": 8, "dtmf_payload_type": 103, "local_sdp": offer}));
}

#[test]
fn a_mode_set_is_passed_to_a_joiner_without_one_and_refused_where_it_cannot_be_kept() {
    let node = Node::start();
    let limited = |modes| format!("{AMR_WB}\r\na=fmtp:97 mode-set={modes}");
    let call = node.call("fire", json!({}));
    join(&call, "alice", &limited("0,1,2"));

    assert_mentions(&join(&call, "bob", AMR_WB).1, &["a=fmtp:97 mode-set=0,1,2\r\n"]);
    assert_mentions(&join(&call, "carol", &limited("2,8")).1, &["a=fmtp:97 mode-set=2,8\r\n"]);
    refused(&node, &call, &limited("0,1"), &["mode-set=0,1", "mode-set=2", "no mode"]);

    let secret = node.call("secret", json!({"end_to_end": true}));
    join(&secret, "alice", &AMR_WB.replace("AVP", "SAVP"));
    refused(&node, &secret, &limited("0,1").replace("AVP", "SAVP"), &["mode-set=0,1", "end_to_end"]);
}

#[test]
fn a_caller_whose_packing_is_converted_gets_the_callees_modes_and_key_tones() {
    let node = Setup::Epoll.start_with_ng();
    let ng = node.ng();
    let [alice, bob] = ["alice", "bob"].map(|name| Client::bind(name, own_loopback()));
    let audio = |parameters| {
        format!(
            "RTP/AVP 107 111\r\na=rtpmap:107 AMR-WB/16000/1\r\na=fmtp:107 {parameters}\r\na=rtpmap:111 telephone-event/16000"
        )
    };
    let keys = json!({"call-id": "modes", "from-tag": "alice"});

    ng.sdp("offer", merged(keys.clone(), json!({"sdp": alice.sdp_with(&audio("octet-align=1"), "")})));
    let answer =
        ng.sdp("answer", merged(keys, json!({"to-tag": "bob", "sdp": bob.sdp_with(&audio("mode-set=1,2"), "")})));

    assert_eq!(formats(&answer), "107 111");
    assert_mentions(&answer, &["a=fmtp:107 mode-set=1,2;octet-align=1\r\n", "a=rtpmap:111 telephone-event/16000\r\n"]);
}
