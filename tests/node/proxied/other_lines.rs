//! What the node relays in a private call without understanding it: video, fax, and the handshakes of DTLS and ZRTP.

use super::*;

on_each_setup!(video_passes_beside_speech_and_apart_from_it);

const VIDEO: &str = "RTP/AVP 96\r\nb=AS:512\r\na=rtpmap:96 VP8/90000\r\na=rtcp-fb:96 nack";
const FAX: &str = "udptl t38\r\na=T38FaxVersion:0";

/// A second socket of the client, and the media line for it.
fn line(client: &Client, kind: &str, rest: &str) -> (Client, String) {
    let socket = client.double(client.media.address().ip());
    let line = format!("m={kind} {} {rest}\r\n", socket.media.address().port());
    (socket, line)
}

#[track_caller]
fn exchange(one: &Client, other: &Client, packet: &[u8]) {
    for (from, to) in [(one, other), (other, one)] {
        from.media.send(packet);
        to.hear(packet);
    }
}

fn video_passes_beside_speech_and_apart_from_it(setup: Setup) {
    let node = setup.start_with_ng();
    let proxy = Proxy::new(&node, "ab");
    let [mut alice, mut bob] = clients(["alice", "bob"]);
    let [(mut her_video, her_line), (mut his_video, his_line)] =
        [&alice, &bob].map(|phone| line(phone, "video", VIDEO));
    let sdps = [alice.phone_sdp(PHONE) + &her_line, bob.phone_sdp(PHONE) + &his_line];

    let [offer, answer] = proxy.connect(&mut alice, &mut bob, sdps.clone());

    assert_mentions(&offer, &[VIDEO]);
    his_video.media.node = address(&offer, "video");
    her_video.media.node = address(&answer, "video");
    exchange(&her_video, &his_video, &her_video.rtp(1460));
    converse(&alice, &bob);
    exchange(&her_video, &his_video, &her_video.rtp(100));
    assert_eq!(proxy.connect(&mut alice, &mut bob, sdps), [offer, answer]);
    let totals = proxy.ng.send("query", json!({"call-id": "ab"}))["totals"].take();
    assert_eq!(totals["RTP"]["packets"], 10);

    let sdps = [alice.phone_sdp(PHONE) + &her_line, bob.phone_sdp(PHONE) + "m=video 0 RTP/AVP 96\r\n"];
    let [_, answer] = proxy.connect(&mut alice, &mut bob, sdps);
    assert_eq!(media_line(&answer, "video")[1], "0");
    node.assert_holds(1, 2);
}

#[test]
fn a_call_changes_to_fax_and_back_and_a_refused_change_leaves_speech() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [mut alice, mut bob] = proxy.phones(["alice", "bob"]);
    let fax_sdp = |phone: &Client| phone.phone_sdp(FAX).replace("m=audio", "m=image");

    proxy.offer(&bob, Some(&alice), &fax_sdp(&bob));
    assert!(!proxy.delete(&bob, None, None));
    converse(&alice, &bob);
    node.assert_holds(1, 2);

    let offer = proxy.offer(&bob, Some(&alice), &fax_sdp(&bob));
    assert!(offer.ends_with(&format!("{FAX}\r\n")), "{offer}");
    alice.media.node = address(&offer, "image");
    bob.media.node = address(&proxy.answer(&bob, &alice, &fax_sdp(&alice)), "image");
    for packet in [&[0, 0, 1, 2, 0, 0][..], &[0x80, 0xc8, 1, 2, 0, 0], &[0x80; 12]] {
        exchange(&alice, &bob, packet);
    }

    let sdps = [alice.phone_sdp(PHONE), bob.phone_sdp(PHONE)];
    proxy.connect(&mut alice, &mut bob, sdps);
    converse(&alice, &bob);
    node.assert_holds(1, 2);
}

#[test]
fn a_call_may_begin_as_fax_from_behind_a_nat() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [alice, mut bob] = clients(["alice", "bob"]);
    let fax_sdp = |phone: &Client| phone.phone_sdp(FAX).replace("m=audio", "m=image");
    let mut outside = alice.double(own_loopback());
    let keys = json!({"sdp": fax_sdp(&alice), "received-from": ["IP4", outside.media.address().ip()]});

    bob.media.node = address(&proxy.ng.sdp("offer", proxy.keys(&alice, None, keys)), "image");
    outside.media.node = address(&proxy.answer(&alice, &bob, &fax_sdp(&bob)), "image");

    exchange(&outside, &bob, &[0, 0, 1, 2, 0, 0]);
    assert!(proxy.delete(&bob, None, None));
    node.assert_holds(0, 0);
}

#[test]
fn the_handshakes_of_dtls_and_zrtp_pass_on_the_audio_port_and_junk_does_not() {
    let node = Node::start_with(&[NG]);
    let client_hello = [&[22, 0xfe, 0xfd][..], &[7; 1450]].concat();
    let zrtp_hello = [&[0x10, 0, 0, 1][..], b"ZRTP", &[7; 120]].concat();
    let dtls = "UDP/TLS/RTP/SAVP 0\r\na=setup:actpass\r\na=fingerprint:sha-256 AB:CD";
    for (number, (audio, handshake)) in [(dtls, client_hello), ("RTP/AVP 0", zrtp_hello)].into_iter().enumerate() {
        let proxy = Proxy::new(&node, &number.to_string());
        let [mut alice, mut bob] = clients(["alice", "bob"]);
        let sdps = [alice.phone_sdp(audio), bob.phone_sdp(audio)];

        for sent in proxy.connect(&mut alice, &mut bob, sdps) {
            assert_mentions(&sent, &[audio]);
        }

        alice.media.send(b"junk");
        exchange(&alice, &bob, &handshake);
        // In SRTP, the last byte is not the length of the padding, and a report is followed by its index and its tag.
        exchange(&alice, &bob, &[&[0xa0][..], &[0; 11], &[0xff; 30]].concat());
    }
}

#[test]
fn either_of_two_audio_lines_may_be_chosen_unless_the_call_has_floor_control() {
    let node = Node::start_with(&[NG]);
    let srtp = "RTP/SAVP 0\r\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:d0RmdmcmVCspeEc3QGZiNWpVLFJhQX1cfHAwJSoj";
    let ports = |sdp: &str| -> Vec<u16> {
        sdp.lines().filter_map(|line| line.strip_prefix("m=audio ")?.split(' ').next()?.parse().ok()).collect()
    };
    for chosen in [0, 1] {
        let proxy = Proxy::new(&node, &chosen.to_string());
        let [alice, mut bob] = clients(["alice", "bob"]);
        let (in_clear, second_line) = line(&alice, "audio", "RTP/AVP 0");

        let offer = proxy.offer(&alice, None, &(alice.phone_sdp(srtp) + &second_line));
        let answer = proxy.answer(&alice, &bob, &bob.phone_sdp([srtp, "RTP/AVP 0"][chosen]));

        assert_mentions(&offer, &[srtp]);
        assert_eq!(ports(&answer)[1 - chosen], 0);
        let mut alice = if chosen == 0 { alice } else { in_clear };
        bob.media.node = (node.ip(), ports(&offer)[chosen]).into();
        alice.media.node = (node.ip(), ports(&answer)[chosen]).into();
        converse(&alice, &bob);
    }

    let [alice] = clients(["alice"]);
    let offer = Proxy::new(&node, "mcptt").offer(&alice, None, &(alice.sdp("") + &line(&alice, "audio", AMR_WB).1));
    assert_eq!(ports(&offer)[1], 0);
}
