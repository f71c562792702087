//! What the node accepts from a phone with keys, and what it sends to it.

use super::*;
use crate::media::sound::{Codec, Sound};
use crate::media::{RATE, Recordings, amr_wb, hear, say};

on_each_setup!(every_suite_carries_speech_and_reports_both_ways);

fn every_suite_carries_speech_and_reports_both_ways(setup: Setup) {
    let node = setup.start();
    let (call, bob) = open_call(&node);
    let mut phones = Vec::new();
    for (suite, with_mki) in SUITES.into_iter().flat_map(|suite| [(suite, false), (suite, true)]) {
        // Each phone has a call to itself, so that all can wait for their reports together.
        let call = node.call(&format!("{}-{with_mki}", suite.0), json!({"floor": {"mode": "none"}}));
        let bob = call.add("bob", json!({"codec": "pcmu", "payload_type": 0}));
        let phone = Phone::join(&call, Key::new(suite, with_mki), json!({"keepalive_s": 1}));

        phone.converse(&bob);
        phone.converse(&bob);
        let report = [0x80c9_0001, phone.ssrc.get()].map(u32::to_be_bytes).concat();
        phone.client.media.send(&phone.own.protect(&report));
        wait_until("the report", || call.leg(&phone.client)["stats"]["rtcp_packets_received"] == 1);
        phones.push(phone);
    }
    for phone in phones {
        assert!(is_rtcp(&phone.receive()) && is_rtcp(&phone.receive()));
    }

    let phone = Phone::join(&call, Key::new(SUITES[5], true), json!({}));
    let mut largest = pcmu(bob.ssrc, 1);
    largest.resize(1400, 7);
    bob.media.send(&largest);
    assert_eq!(next_rtp(|| phone.receive())[12..], largest[12..]);
    phone.client.media.send(&phone.own.protect(&largest));
    assert_eq!(next_rtp(|| bob.media.receive())[12..], largest[12..]);
    assert_eq!(node.drops("not_authentic") + node.drops("no_index"), 0);
}

#[test]
fn clear_changed_replayed_and_reflected_packets_are_dropped_and_counted() {
    for suite in [SUITES[0], SUITES[4]] {
        let node = Node::start();
        let (call, bob) = open_call(&node);
        let phone = Phone::join(&call, Key::new(suite, false), json!({}));
        let port = &phone.client.media;
        let too_old = phone.packet(1).1;
        let (late, protected_late) = phone.packet(1);
        let heard = phone.say_to(&bob, 63);
        let report = [0x80c9_0001, phone.ssrc.get()].map(u32::to_be_bytes).concat();
        let protected_report = phone.own.protect(&report);
        let (clear, protected) = phone.packet(1);
        let changed = |packet: &[u8], at: usize| [&packet[..at], &[packet[at] ^ 1], &packet[at + 1..]].concat();
        bob.media.send(&pcmu(bob.ssrc, 1));
        let reflected = next_rtp(|| port.receive());

        let forged = [
            changed(&protected, 5),
            changed(&protected, 20),
            changed(&protected, protected.len() - 1),
            changed(&protected_report, 5),
            protected[..30].to_vec(),
            clear,
            report,
            reflected,
        ];
        forged.iter().for_each(|packet| port.send(packet));
        node.await_drops("not_authentic", forged.len() as u64);
        for packet in [&heard, &too_old, &protected_report, &protected_report, &protected_late, &protected_late] {
            port.send(packet);
        }
        node.await_drops("replayed", 4);

        assert_eq!(next_rtp(|| bob.media.receive())[12..], late[12..]);
        let expected = json!({"media_packets_received": 2, "drops": {"not_authentic": 8, "replayed": 4}});
        assert_has(&call.leg(&phone.client)["stats"], expected);
    }
}

#[test]
fn sequence_numbers_roll_over_in_both_directions_and_the_ssrc_may_change() {
    let node = Node::start_with(&[RATE]);
    let (call, bob) = open_call(&node);
    let phone = Phone::join(&call, Key::new(SUITES[4], false), json!({}));
    let first = phone.say_to(&bob, 1);
    for _ in 0..8 {
        phone.say_to(&bob, 30_000);
    }
    // The node sees none of these, so it must search for the rollover counter.
    (0..80).for_each(|_| _ = phone.packet(30_000));
    phone.say_until_heard(&bob);

    phone.ssrc.set(!phone.ssrc.get());
    phone.say_to(&bob, 1);
    let dropped = node.metric("drops_total", "");
    phone.client.media.send(&first);
    wait_until("the old packet to be dropped", || node.metric("drops_total", "") > dropped);
    phone.say_to(&bob, 1);

    let mut sequences = Vec::new();
    for batch in 0..66_000_u32 / 50 {
        (0..50).for_each(|at| bob.media.send(&pcmu(bob.ssrc, (batch * 50 + at) as u16)[..16]));
        sequences.extend((0..50).map(|_| header(&next_rtp(|| phone.receive())).0));
    }
    assert!(sequences.windows(2).all(|pair| pair[1] == pair[0].wrapping_add(1)));

    // The phone restarts its RTP session with the same keys, and so forgets the node's rollover counter.
    let phone = Phone { nodes: Key::start(phone.nodes.suite, phone.nodes.bytes, false), ..phone };
    phone.ssrc.set(phone.ssrc.get() ^ 1);
    phone.say_to(&bob, 1);
    while arrival::try_receive(&phone.client.media.socket).is_some() {}
    phone.hear_from(&bob);
}

#[test]
fn only_the_newest_authentic_packet_moves_a_port_behind_a_nat() {
    let node = Node::start();
    let (call, bob) = open_call(&node);
    let nat_ip = own_loopback();
    let mut phone = Phone::join(&call, Key::new(SUITES[0], false), json!({"nat_ip": nat_ip}));
    let neighbour = phone.client.double(nat_ip);
    let send_without_the_key = |phone: &Phone| {
        let dropped = node.metric("drops_total", "");
        neighbour.media.send(&[]);
        (1..=10).for_each(|step| neighbour.media.send(&pcmu(phone.ssrc.get(), phone.sequence.get() + step)));
        wait_until("the drops", || node.metric("drops_total", "") >= dropped + 10);
    };

    send_without_the_key(&phone);
    assert_eq!(call.leg(&phone.client)["remote"]["media"], json!(phone.client.media.address()));
    for _ in 0..2 {
        let delayed = phone.packet(1).1;
        phone.client = phone.client.double(nat_ip);
        let heard = phone.say_to(&bob, 1);
        neighbour.media.send(&heard);
        neighbour.media.send(&delayed);
        send_without_the_key(&phone);
        phone.hear_from(&bob);
        while arrival::try_receive(&bob.media.socket).is_some() {}
    }
    neighbour.media.assert_empty();
}

#[test]
fn forged_packets_do_not_use_up_the_rate_limit() {
    let node = Node::start_with(&[("--max-talker-pps", "50")]);
    let (call, bob) = open_call(&node);
    let phone = Phone::join(&call, Key::new(SUITES[0], false), json!({}));

    for round in 1..=10 {
        (0..50).for_each(|sequence| phone.client.media.send(&pcmu(phone.ssrc.get(), sequence)));
        node.await_drops("not_authentic", 50 * round);
    }

    phone.say_to(&bob, 1);
    assert_eq!(node.drops("rate_limit"), 0);
}

#[test]
fn a_phone_on_another_worker_is_transcoded_mixed_and_recorded() {
    for mix in [false, true] {
        let recordings = Recordings::new();
        let node = Setup::Uring.start_with(&[recordings.option(), RATE]);
        let (call, alice) = node.call_on(0, "fire", json!({"record": true, "mix": mix}), "alice");
        call.change_leg(&alice, amr_wb());
        let phone = node.on_worker(1, |preferred| Phone::join(&call, Key::new(SUITES[0], false), preferred));
        let mut events = call.events();

        let spoken = Sound::tone(500, 25).packets(Codec::Pcmu, 20);
        say(&call, &phone.client, &Vec::from_iter(spoken.iter().map(|packet| phone.own.protect(packet))));
        assert!(Sound::of(&hear(&alice, 25), Codec::AmrWb).frames_with(500) >= 20);
        let (file, _) = recordings.of(&events.find("recording.saved"));
        assert!(Sound::from_bytes(&std::fs::read(file).unwrap()[44..], 8000).frames_with(500) >= 20);

        say(&call, &alice, &Sound::tone(1300, 25).packets(Codec::AmrWb, 20));
        let heard = Vec::from_iter((0..25).map(|_| next_rtp(|| phone.receive())));
        assert!(Sound::of(&heard, Codec::Pcmu).frames_with(1300) >= 20);
    }
}

/// In such calls the node would otherwise pass on the other party's SSRC and its reports.
#[test]
fn a_party_of_a_private_or_relay_call_gets_nothing_in_clear() {
    let node = Node::start();
    for settings in [json!({"kind": "private", "floor": {"mode": "none"}}), json!({"kind": "relay"})] {
        let call = node.call(settings["kind"].as_str().unwrap(), settings.clone());
        let bob = call.add("bob", json!({"rtcp_mux": true}));
        let phone = Phone::join(&call, Key::new(SUITES[0], false), json!({}));

        bob.media.send(&[0x80c9_0001, bob.ssrc].map(u32::to_be_bytes).concat());

        assert_ne!(phone.converse(&bob), bob.ssrc);
    }
    assert_eq!(node.drops("no_index"), 0);
}

#[test]
fn a_client_with_keys_and_a_floor_port_hears_the_others_while_it_talks() {
    let node = Node::start();
    let (call, bob) = open_call(&node);
    let _listener = Phone::join(&call, Key::new(SUITES[0], false), json!({}));
    let mut client = Client::bind("radio", call.ip);
    let own = Key::new(SUITES[0], false);
    let offer = client.sdp_with(&format!("RTP/SAVP 0\r\na=rtcp-mux\r\n{}", own.line(1)), "");
    let answer = call.offer(&mut client, &offer, json!({}));
    let radio = Phone::answered(client, own, &answer);

    // Both talk 20 ms at a time, until the client has been sent half a second of speech.
    let has_heard = (0..250).any(|sequence| {
        radio.client.media.send(&radio.packet(1).1);
        bob.media.send(&pcmu(bob.ssrc, sequence));
        std::thread::sleep(std::time::Duration::from_millis(20));
        call.leg(&radio.client)["stats"]["media_packets_sent"].as_u64() >= Some(25)
    });

    assert!(has_heard);
    assert_eq!(next_rtp(|| radio.receive()).len(), 12 + 160);
}

#[test]
fn taken_names_the_ssrc_of_the_protected_stream() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let bob = call.join("bob", json!({"codec": "pcmu", "payload_type": 0}));
    let (mut client, own) = (Client::bind("radio", call.ip), Key::new(SUITES[0], false));
    let offer = client.sdp_with(&format!("RTP/SAVP 0\r\na=rtcp-mux\r\n{}", own.line(1)), "");
    let answer = call.offer(&mut client, &offer, json!({}));
    let radio = Phone::answered(client, own, &answer);
    radio.client.expect(IDLE);

    bob.request();
    let named = radio.client.expect_taken_by(&bob).audio_ssrc();
    bob.media.send(&pcmu(bob.ssrc, 1));

    let heard = radio.nodes.open(&next_rtp(|| radio.client.media.receive()));
    assert_eq!(header(&heard).2, named);
}
