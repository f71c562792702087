//! Packets that the node drops, and the metrics that count packets and delays.

use std::io::Write;

use crate::support::*;

on_each_setup!(
    bad_packets_are_counted_by_reason,
    random_packets_do_not_disturb_a_burst,
    a_talker_beyond_its_rate_is_limited,
    traffic_and_delays_are_measured,
);

fn bad_packets_are_counted_by_reason(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    alice.take_floor(&[&bob]);
    let release = Message::encode(RELEASE, alice.ssrc, &[(field::INDICATOR, &[0x80, 0])]);
    let altered = |mut bytes: Vec<u8>, at: usize, value: u8| {
        bytes[at] = value;
        bytes
    };
    let stranger = alice.double(own_loopback());

    let cases = [
        ("malformed", &alice.media, alice.rtp(34)[..7].to_vec()),
        // The first of these has RTP version 1. The second announces more contributing sources than it has room for.
        ("malformed", &alice.media, altered(alice.rtp(34), 0, 0x40)),
        ("malformed", &alice.media, altered(alice.rtp(34), 0, 0x8f)),
        ("malformed", &alice.floor, release[..10].to_vec()),
        // This message has a field that runs past its end.
        ("malformed", &alice.floor, altered(release.clone(), 13, 200)),
        ("oversized", &alice.media, alice.rtp(1401 - 12)),
        ("oversized", &alice.media, alice.rtp(60_000)),
        ("oversized", &alice.floor, [&release[..], &[0; 9000]].concat()),
        ("unknown_message", &alice.floor, Message::encode(12, alice.ssrc, &[])),
        ("unknown_message", &alice.floor, Message::encode(REQUEST | ASK_ACK, alice.ssrc, &[])),
        ("unknown_message", &alice.floor, altered(release.clone(), 8, b'X')),
        ("unexpected", &alice.floor, alice.rtp(34)),
        ("unexpected", &alice.media, release.clone()),
        ("rtcp_report", &alice.media, vec![0x80, 201, 0, 1, 0, 0, 0, 7]),
        ("unknown_source", &stranger.media, stranger.rtp(34)),
        ("unknown_source", &stranger.floor, release.clone()),
    ];
    for (reason, port, packet) in &cases {
        let before = node.drops(reason);
        port.send(packet);
        node.await_drops(reason, before + 1);
    }

    assert_eq!(node.metric("drops_total", ""), cases.len() as u64);
    let largest = alice.rtp(1400 - 12);
    alice.media.send(&largest);
    bob.hear(&largest);
    call.assert_floor(&["alice"], &[]);
    call.assert_nothing_more(&[&alice, &bob]);
    assert_eq!(call.leg(&alice)["stats"]["dropped"], cases.len() - 2);
}

fn random_packets_do_not_disturb_a_burst(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob, broken] = call.members(["alice", "bob", "broken"]);
    alice.take_floor(&[&bob, &broken]);
    let mut state = 0x9e37_79b9_7f4a_7c15_u64;
    let mut random = move || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 56) as u8
    };

    for _ in 0..20 {
        for _ in 0..25 {
            let noise: Vec<_> = (0..random()).map(|_| random()).collect();
            broken.media.send(&noise);
            // The message starts out valid, so that the noise reaches the parser of the fields.
            let mut message = Message::encode(random() % 32, broken.ssrc, &[(random() % 26, &noise)]);
            let at = usize::from(random()) % message.len();
            message[at] = random();
            broken.floor.send(&message);
        }
        alice.talk_to(&[&bob]);
    }

    let accounted = || node.metric("packets_received_total", "") + node.drops("receive_buffer_full");
    wait_until("every packet to be counted", || accounted() == 1 + 20 * (50 + 3));
    assert_eq!(node.api.read(&format!("{}/floor", call.path))["talkers"], json!(["alice"]));
    call.assert_nothing_more(&[&alice, &bob]);
}

fn a_talker_beyond_its_rate_is_limited(setup: Setup) {
    let node = setup.start_with(&[("--max-talker-pps", "5")]);
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    alice.take_floor(&[&bob]);

    let packets: Vec<_> = (0..150).map(|_| alice.speak()).collect();

    bob.hear(&packets[0]);
    let copies = || node.metric("packets_sent_total", "channel=\"media\"");
    wait_until("each packet to be sent or dropped", || copies() + node.drops("rate_limit") == 150);
    assert!(node.drops("rate_limit") > 0);
    call.assert_floor(&["alice"], &[]);
}

fn traffic_and_delays_are_measured(setup: Setup) {
    let node = setup.start();
    assert_has(&node.api.read("/v1/node/latency"), json!({"access_us": {"count": 0}, "forward_us": {"count": 0}}));
    let call = node.call("fire", json!({}));
    let [alice, bob, carol] = call.members(["alice", "bob", "carol"]);

    alice.burst(&[&bob, &carol]);

    let counts = [("received", "media"), ("sent", "media"), ("received", "floor"), ("sent", "floor")]
        .map(|(way, channel)| node.metric(&format!("packets_{way}_total"), &format!("channel=\"{channel}\"")));
    assert_eq!(counts, [3, 6, 2, 9]);
    assert_eq!(node.metric("sent_bytes_total", "channel=\"media\""), 6 * 46);
    assert_has(&call.leg(&alice)["stats"], json!({"media_packets_received": 3, "media_bytes_received": 3 * 46}));
    let latency = node.api.read("/v1/node/latency");
    for (name, histogram, count) in [("access_us", "floor_access", 1), ("forward_us", "forward_delay", 3)] {
        assert_eq!(latency[name]["count"], count);
        let values = ["p50", "p95", "p99", "p99_9", "max"].map(|field| latency[name][field].as_u64().unwrap());
        assert!(values.is_sorted(), "{latency}");
        assert_eq!(node.metric(&format!("{histogram}_seconds_bucket"), "le=\"+Inf\""), count);
    }

    let page = node.api.get("/metrics");
    assert!(page.header("content-type").starts_with("text/plain; version=0.0.4"));
    assert!(page.text.lines().all(|line| line.starts_with('#') || line.starts_with("floorplane_")));
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(page.text.as_bytes()).unwrap();
    Process::spawn_reading(tool("promtool").args(["check", "metrics"]), file.reopen().unwrap()).succeed();
}
