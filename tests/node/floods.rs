//! A node that gets more valid floor messages than it can announce, and a node that has been stalled.

use std::net::Ipv4Addr;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::*;

on_each_setup!(own_network: an_emergency_request_does_not_wait_behind_outdated_announcements);

/// Adds members that have no sockets.
pub(crate) fn add_members_without_sockets(node: &Node, call: &Call<'_>, members: u32) {
    let leg = |number: u32| {
        let ip = Ipv4Addr::from_bits(0x7fff_0001 + number);
        let body = json!({"user": format!("sip:{number}@example.org"), "media": format!("{ip}:9"), "floor": format!("{ip}:11")});
        json!({"method": "PUT", "path": call.leg_path(&number.to_string()), "body": body})
    };
    let reply = node.api.post("/v1/batch", json!({"requests": Vec::from_iter((0..members).map(leg))})).expect(200);
    assert_eq!(crate::batch::statuses(&reply), vec![201; members as usize]);
}

fn an_emergency_request_does_not_wait_behind_outdated_announcements(setup: Setup) {
    let node = setup.start_with(&[("--workers", "1")]);
    let call = node.call("stadium", json!({}));
    let flooder = call.join("flooder", json!({}));
    add_members_without_sockets(&node, &call, 500);
    let chief = call.join("chief", json!({"class": "emergency"}));
    let listener = call.join("listener", json!({}));

    node.process.signal(Signal::STOP);
    for _ in 0..100 {
        flooder.request();
        flooder.release();
    }
    node.process.signal(Signal::CONT);
    wait_until("the flood to be read", || call.leg(&flooder)["stats"]["floor_packets_received"] == 200);
    chief.request();

    let until = |client: &Client, is_last: &dyn Fn(&Message) -> bool| {
        std::iter::repeat_with(|| client.next_message()).take_while(|message| !is_last(message)).count()
    };
    // The node reads the flood in batches, and after each batch it may announce the floor to a few members. So a few
    // outdated messages are allowed.
    assert!(until(&chief, &|message| message.kind() == GRANTED) < 10);
    assert!(
        until(&listener, &|message| message.kind() == TAKEN && message.text(field::GRANTED_PARTY) == chief.user) < 10
    );
    chief.talk_to(&[&listener]);
}

#[test]
fn a_talker_who_keeps_to_its_rate_loses_nothing_to_a_stall() {
    const RATE: u32 = 40;
    let node = Node::start_with(&[("--max-talker-pps", &RATE.to_string())]);
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    alice.take_floor(&[&bob]);

    node.process.signal(Signal::STOP);
    let speak = |_| {
        std::thread::sleep(Duration::from_secs(1) / RATE);
        alice.speak()
    };
    let packets: Vec<_> = (0..RATE * 3 / 2).map(speak).collect();
    node.process.signal(Signal::CONT);

    packets.iter().for_each(|packet| bob.hear(packet));
    assert_eq!([node.drops("rate_limit"), node.metric("events_total", "leg.misbehaving")], [0, 0]);
}
