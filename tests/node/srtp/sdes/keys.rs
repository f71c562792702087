//! How keys are agreed and changed, and who gets to see them.

use super::*;
use crate::state::{State, await_saved};
use crate::support::ng::NG;
use crate::support::sdp::{media_line, version};

#[test]
fn the_first_line_that_can_be_honoured_is_answered_in_a_call_that_is_in_clear() {
    let node = Node::start();
    let client = Client::bind("phone", own_loopback());
    let [skipped, chosen] = [SUITES[0], SUITES[4]].map(|suite| Key::new(suite, false));
    let unpadded = chosen.line(7).replace('=', "").replacen('a', "a=", 1);
    let lines = format!("{} UNENCRYPTED_SRTCP\r\n{unpadded}|2^20 WSH=128 -X=1\r\n{}", skipped.line(1), skipped.line(8));
    let sdp = offer_of(&client, &lines).replace("SAVP", "SAVPF");

    let leg = node.api.put("/v1/calls/fire/legs/phone?create=true", json!({"user": "phone", "sdp": sdp})).expect(201);

    let answer = leg["local_sdp"].as_str().unwrap();
    assert_eq!(media_line(answer, "audio")[2], "RTP/SAVPF");
    assert_mentions(answer, &["a=crypto:7 AEAD_AES_128_GCM inline:"]);
    assert_eq!(node.api.read("/v1/calls/fire")["end_to_end"], false);
    let call = node.existing_call("fire");
    let bob = call.join("bob", json!({}));
    let phone = Phone::answered(client, chosen, answer);
    call.act("request", &phone.client);
    phone.say_to(&bob, 1);
}

#[test]
fn a_refusal_names_its_cause_and_no_key() {
    let node = Node::start();
    let (call, _bob) = open_call(&node);
    let client = Client::bind("phone", call.ip);
    let key = Key::new(SUITES[0], false);
    let (line, base64) = (key.line(1), key.base64());
    let cases = [
        (format!("{line} UNENCRYPTED_SRTP\r\n{line} KDR=10"), vec!["UNENCRYPTED_SRTP", "KDR"]),
        (format!("{line} UNAUTHENTICATED_SRTP"), vec!["UNAUTHENTICATED_SRTP"]),
        (format!("{line} FEC_KEY=inline:{base64}"), vec!["FEC"]),
        (format!("{line}|1:4;inline:{base64}|2:4"), vec!["several keys"]),
        (format!("{line}|1:32\r\n{line}|256:1"), vec!["MKI"]),
        (line.replace("AES_CM", "F8"), vec!["suite", "AEAD_AES_256_GCM"]),
        (line.replace("AES_CM_128", "AES_256_CM"), vec!["length"]),
        (format!("{line}!"), vec!["Base64"]),
        (line.replace(&base64, "*"), vec!["`*`"]),
        (format!("a=crypto:{base64}"), vec!["tag"]),
    ];
    for (lines, words) in cases {
        let reply = node.api.put(&call.leg_path("phone"), json!({"user": "phone", "sdp": offer_of(&client, &lines)}));
        reply.assert_problem(400, "invalid", Some("sdp"));
        assert_mentions(&reply.text, &words);
        key.assert_is_not_in(&reply.text);
    }

    let body = json!({"user": "phone", "sdp": offer_of(&client, &line)});
    let protected = node.call("protected", json!({"end_to_end": true}));
    node.api.put(&protected.leg_path("phone"), body).assert_problem(409, "conflict", Some("sdp"));
    let session = json!({"user": "phone", "sdp": client.sdp_with(&format!("RTP/SAVP 0\r\n{line}"), "")});
    node.api.put("/v1/sessions/phone", session).assert_problem(400, "invalid", Some("sdp"));
}

#[test]
fn no_change_but_the_phones_own_offer_makes_its_leg_clear() {
    let node = Node::start();
    let (call, bob) = open_call(&node);
    node.bearer("cell", 1, 1);
    let phone = Phone::join(&call, Key::new(SUITES[0], false), json!({}));
    let path = call.leg_path("phone");
    let ssrc = phone.converse(&bob);

    let moved = json!({"media": phone.client.floor.address()});
    let refused = [
        (moved, "sdp"),
        (json!({"sdp": null}), "sdp"),
        (json!({"bearer": "cell"}), "bearer"),
        (json!({"role": "downstream"}), "role"),
    ];
    for (change, field) in refused {
        node.api.patch(&path, change).assert_problem(409, "conflict", Some(field));
    }
    let by_address = json!({"user": "phone", "media": phone.client.media.address()});
    node.api.put(&path, by_address).assert_problem(409, "conflict", Some("sdp"));
    node.api.patch(&call.path, json!({"end_to_end": true})).assert_problem(409, "conflict", Some("end_to_end"));
    call.change_leg(&phone.client, json!({"priority": 5}));
    node.api.put(&path, call.leg(&phone.client)).expect(200);
    assert_eq!(phone.converse(&bob), ssrc);

    let answer = call.reoffer(&phone.client, &phone.client.phone_sdp("RTP/AVP 0"));
    assert!(!answer.contains("crypto"), "{answer}");
    let packet = pcmu(phone.ssrc.get(), 9);
    phone.client.media.send(&packet);
    assert_eq!(next_rtp(|| bob.media.receive())[12..], packet[12..]);
}

#[test]
fn the_node_keeps_its_key_for_as_long_as_the_phone_does() {
    let node = Node::start();
    let (call, bob) = open_call(&node);
    let mut phone = Phone::join(&call, Key::new(SUITES[0], false), json!({}));
    let heard = phone.say_to(&bob, 1);
    let ssrc = phone.hear_from(&bob);
    let revision = call.leg(&phone.client)["revision"].clone();

    let same = call.reoffer(&phone.client, &phone.offer());
    assert_eq!(call.leg(&phone.client)["revision"], revision);
    assert_eq!(Key::of_node(&same).bytes, phone.nodes.bytes);
    let resumed = call.reoffer(&phone.client, &phone.offer().replace("o=- 1 1", "o=- 1 2"));
    assert_eq!(resumed, same);
    phone.client.media.send(&heard);
    node.await_drops("replayed", 1);
    assert_eq!(phone.converse(&bob), ssrc);

    for (round, suite) in [(1, SUITES[0]), (2, SUITES[5])] {
        let next = Key::new(suite, false);
        let answer = call.reoffer(&phone.client, &offer_of(&phone.client, &next.line(1)));
        assert_eq!(version(&answer), version(&same) + round);
        // The phone uses its old key until it has the answer.
        phone.say_to(&bob, 1);
        let old_key = phone.nodes.bytes;
        phone = Phone { sequence: phone.sequence, ..Phone::answered(phone.client, next, &answer) };
        assert_ne!(phone.nodes.bytes, old_key);
        // This phone keeps its rollover counter under the new key.
        (0..3).for_each(|_| _ = phone.packet(30_000));
        phone.say_until_heard(&bob);
        while arrival::try_receive(&phone.client.media.socket).is_some() {}
        assert_ne!(phone.hear_from(&bob), ssrc);
    }
}

#[test]
fn keys_appear_only_in_the_reply_to_an_offer_or_a_request_for_one() {
    let state = State::new();
    let node = Node::start_with(&[NG, state.option(), ("--log", "debug")]);
    let (client, own) = (Client::bind("phone", own_loopback()), Key::new(SUITES[0], false));
    let dialog = json!({"call-id": "fire", "from-tag": "phone"});
    let join = merged(dialog.clone(), json!({"flags": ["mc-join"], "sdp": offer_of(&client, &own.line(1))}));

    let answer = node.ng().sdp("offer", join.clone());
    let mut phone = Phone::answered(client, own, &answer);
    assert_eq!(node.ng().sdp("offer", join), answer);

    let call = node.existing_call("fire");
    let read = call.leg(&phone.client);
    assert_eq!(read["local_sdp"], answer.replace(&phone.nodes.base64(), "*"));
    await_saved(&node);
    let files =
        std::fs::read_dir(state.option().1).unwrap().filter_map(|entry| std::fs::read(entry.unwrap().path()).ok());
    let texts = [
        node.api.put(&call.leg_path("phone"), read.clone()).expect(200).to_string(),
        call.change_leg(&phone.client, json!({"priority": 1})).to_string(),
        read.to_string(),
        node.api.get("/v1/calls/fire/legs").text,
        node.ng().send("query", dialog.clone()).to_string(),
        node.process.stderr(),
        files.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).collect(),
    ];
    for text in &texts {
        phone.own.assert_is_not_in(text);
        phone.nodes.assert_is_not_in(text);
    }
    assert_eq!(node.process.proc_file("coredump_filter").trim(), "00000000");

    // A re-INVITE without SDP: the node offers its present key, and the phone answers with a new one.
    let offer = node.ng().sdp("offer", merged(dialog.clone(), json!({"flags": ["mc-invite"]})));
    assert_eq!(Key::of_node(&offer).bytes, phone.nodes.bytes);
    phone.own = Key::new(SUITES[0], false);
    node.ng().sdp("answer", merged(dialog, json!({"sdp": phone.offer()})));
    call.change(json!({"floor": {"mode": "none"}}));
    phone.converse(&call.add("bob", json!({})));
}
