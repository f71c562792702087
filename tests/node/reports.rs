//! RTCP reports that pass through the node's ports, and the loss and jitter in a leg's `stats`.

use crate::support::client::Port;
use crate::support::*;

on_each_setup!(reports_pass_between_two_parties);

const REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 7];

fn reports_pass_between_two_parties(setup: Setup) {
    let node = setup.start();
    let call = node.call("private", json!({"kind": "private"}));
    let mut rtcp = Port::bind("alice's RTCP port".into(), call.ip);
    let alice = call.join("alice", json!({"rtcp_port": rtcp.address().port()}));
    let bob = call.join("bob", json!({"rtcp_mux": true}));
    rtcp.node = (alice.media.node.ip(), alice.media.node.port() + 1).into();

    rtcp.send(&REPORT);
    bob.hear(&REPORT);
    bob.media.send(&REPORT);
    assert_eq!(rtcp.receive(), REPORT);

    alice.take_floor(&[&bob]);
    alice.talk_to(&[&bob]);
    let _never_sent = [alice.rtp(34), alice.rtp(34)];
    alice.talk_to(&[&bob]);
    let stats = &call.leg(&alice)["stats"];
    assert_has(
        stats,
        json!({"rtcp_packets_received": 1, "rtcp_packets_sent": 1, "media_packets_received": 6, "media_packets_lost": 2}),
    );
    // The packets were not sent 20 ms apart, so there must be some jitter.
    assert!(stats["jitter_us"].as_u64() > Some(0), "{stats}");
    assert_eq!(node.metric("drops_total", ""), 0);
}
