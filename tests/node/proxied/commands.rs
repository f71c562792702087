//! rtpengine's further commands and flags, and host names in SDP.

use super::*;
use crate::media::Recordings;

const KEYS: &str = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:d0RmdmcmVCspeEc3QGZiNWpVLFJhQX1cfHAwJSoj";

#[test]
fn calls_are_listed_and_counted_and_a_delete_reports_their_traffic() {
    let node = Node::start_with(&[NG]);
    let [proxy, other] = ["ab", "cd"].map(|call| Proxy::new(&node, call));
    let [alice, bob] = proxy.phones(["alice", "bob"]);
    let [carol, _] = other.phones(["carol", "dave"]);
    converse(&alice, &bob);
    alice.talk_to(&[&bob]);

    assert_eq!(proxy.ng.send("list", json!({}))["calls"], json!(["ab", "cd"]));
    assert_eq!(proxy.ng.send("list", json!({"limit": 1}))["calls"], json!(["ab"]));
    let counted = json!({"currentstatistics": {"sessionstotal": 2}, "totalstatistics": {"relayedpackets": 9}});
    assert_has(&proxy.ng.send("statistics", json!({}))["statistics"], counted);
    let reply = proxy.ng.send("delete", proxy.keys(&bob, None, json!({})));
    assert_eq!(reply["totals"]["RTP"], json!({"packets": 9, "bytes": 9 * 46, "errors": 0}));
    let endpoint = json!({"family": "IPv4", "address": bob.media.address().ip(), "port": bob.media.address().port()});
    let stream = json!({"local port": bob.media.node.port(), "endpoint": endpoint, "stats": {"packets": 3}});
    assert_has(&reply["tags"]["bob"]["medias"][0]["streams"][0], stream);

    assert_eq!(other.ng.send("delete", other.keys(&carol, None, json!({"flags": ["fast"]}))), json!({"result": "ok"}));
    other.ng.refused("delete", other.keys(&carol, None, json!({"flags": ["fatal"]})), &["no such call"]);
}

#[test]
fn a_call_is_recorded_by_rtpengines_key_flag_and_commands() {
    let recordings = Recordings::new();
    let node = Node::start_with(&[NG, recordings.option()]);
    let mut events = node.api.events("", None);
    for (call, keys) in
        [("key", json!({"record call": "yes"})), ("flag", json!({"flags": ["record-call"]})), ("command", json!({}))]
    {
        let mut proxy = Proxy::new(&node, call);
        proxy.keys = merged(proxy.keys, keys);
        let [mut alice, mut bob] = clients(["alice", "bob"]);
        let sdps = [&alice, &bob].map(|phone| phone.phone_sdp("RTP/AVP 8"));
        proxy.connect(&mut alice, &mut bob, sdps);
        if call == "command" {
            bob.hear(&alice.speak_as(8));
            assert_eq!(proxy.ng.send("start recording", json!({"call-id": call}))["result"], "ok");
        }

        bob.hear(&alice.speak_as(8));
        assert_eq!(proxy.ng.send("stop recording", json!({"call-id": call}))["result"], "ok");
        bob.hear(&alice.speak_as(8));

        let (file, sidecar) = recordings.of(&events.find("recording.saved"));
        assert_eq!(file.extension().unwrap(), "wav");
        assert_has(&sidecar, json!({"call": call, "packets": 1}));
    }

    let node = Node::start_with(&[NG]);
    Proxy::new(&node, "ab").phones(["alice", "bob"]);
    node.ng().refused("start recording", json!({"call-id": "ab"}), &["--record-dir"]);
    node.ng().refused("start recording", json!({"call-id": "cd"}), &["no call"]);
}

#[test]
fn a_flag_that_would_change_the_result_is_carried_out_or_refused() {
    let node = Node::start_with(&[NG]);
    let [alice] = clients(["alice"]);
    let keys = |audio: &str, flags: Value| {
        let ids = json!({"call-id": host::serial().to_string(), "from-tag": "a", "sdp": alice.phone_sdp(audio)});
        merged(ids, flags)
    };
    let srtp = format!("RTP/SAVP 0\r\n{KEYS}");
    let both = format!("{srtp}\r\na=fingerprint:sha-256 AB:CD");

    for (flags, name) in [
        (json!({"flags": ["SDES-off"]}), "SDES"),
        (json!({"SDES": ["only-AEAD_AES_128_GCM"]}), "SDES"),
        (json!({"address family": "IP6"}), "address-family"),
        (json!({"flags": ["mc-join"], "address family": "IP6", "sdp": alice.sdp("")}), "address-family"),
        (json!({"TOS": 32}), "TOS 184"),
        (json!({"ptime": 40}), "ptime"),
        (json!({"flags": ["single codec"]}), "single-codec"),
        (json!({"sdp-attr": {"audio": {"remove": ["ptime"]}}}), "sdp-attr"),
        (json!({"flags": ["OSRTP-accept"]}), "OSRTP"),
    ] {
        node.ng().refused("offer", keys(&srtp, flags), &[name]);
    }
    node.assert_holds(0, 0);
    for (audio, flags, kept, gone) in [
        (format!("RTP/AVP 0\r\n{KEYS}"), json!({"SDES": "off"}), "RTP/AVP 0", "crypto"),
        (both.clone(), json!({"flags": ["SDES-off"]}), "fingerprint", "crypto"),
        (both, json!({"DTLS": "off", "TOS": 184}), KEYS, "fingerprint"),
        ("RTP/AVP 0".into(), json!({"rtcp-mux": ["offer"], "flags": ["strict-source"]}), "a=rtcp-mux", "crypto"),
        ("RTP/AVP 0\r\na=rtcp-mux".into(), json!({"flags": ["rtcp-mux-reject"]}), "RTP/AVP 0", "rtcp-mux"),
    ] {
        let offer = node.ng().sdp("offer", keys(&audio, flags));
        assert!(offer.contains(kept) && !offer.contains(gone), "{offer}");
    }
}

#[test]
fn one_party_multiplexes_rtcp_and_the_other_does_not() {
    let node = Node::start_with(&[NG]);
    let mut proxy = Proxy::new(&node, "ab");
    proxy.keys["rtcp-mux"] = json!(["demux"]);
    let [mut alice, mut bob] = clients(["alice", "bob"]);
    let his_rtcp = format!("RTP/AVP 0\r\na=rtcp:{}", bob.floor.address().port());
    let sdps = [alice.phone_sdp("RTP/AVP 0\r\na=rtcp-mux"), bob.phone_sdp(&his_rtcp)];

    let sent = proxy.connect(&mut alice, &mut bob, sdps);

    assert_eq!(sent.map(|sdp| sdp.contains("rtcp-mux")), [false, true]);
    bob.floor.node = (node.ip(), bob.media.node.port() + 1).into();
    let report = [0x80, 201, 0, 1, 0, 0, 0, 7];
    alice.media.send(&report);
    assert_eq!(bob.floor.receive(), report);
    bob.floor.send(&report);
    alice.hear(&report);
}

#[test]
fn the_node_keeps_the_origin_steady_if_it_is_asked_to() {
    let node = Node::start_with(&[NG]);
    let mut proxy = Proxy::new(&node, "ab");
    proxy.keys["replace"] = json!(["origin", "username", "session name", "SDP version"]);
    let [alice, bob] = proxy.phones(["alice", "bob"]);
    let other = |audio| alice.phone_sdp(audio).replace("o=- 1 1", "o=other 1 70").replace("s=-", "s=other");

    let offers = [PHONE, "RTP/AVP 8"].map(|audio| proxy.offer(&alice, Some(&bob), &other(audio)));

    assert_eq!(offers.each_ref().map(|sdp| (version(sdp), sdp.contains("other"))), [(1, false), (2, false)]);
}

#[test]
fn a_host_name_stands_for_the_source_of_its_message() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [mut alice, mut bob] = clients(["alice", "bob"]);
    let ip = bob.media.address().ip();
    let named = bob.phone_sdp("RTP/AVP 8").replace(&ip.to_string(), "gateway-2.example.org");

    bob.follow(&proxy.offer(&alice, None, &alice.phone_sdp("RTP/AVP 8")));
    let keys = proxy.keys(&alice, Some(&bob), json!({"sdp": named, "received-from": ["IP4", ip]}));
    alice.follow(&proxy.ng.sdp("answer", keys));

    converse(&alice, &bob);
    let path = "/v1/calls/fire/legs/bob?create=true";
    let refusal = node.api.put(path, json!({"user": "bob", "sdp": named})).expect(400);
    assert_mentions(refusal["detail"].as_str().unwrap(), &["gateway-2.example.org", "nat_ip"]);
    let leg = node.api.put(path, json!({"user": "bob", "sdp": named, "nat_ip": ip})).expect(201);
    assert_eq!(leg["media"], json!(bob.media.address()));
}
