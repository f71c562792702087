//! A client sends media before the node knows its address. On the same port there is another leg behind the same NAT,
//! which has sent nothing yet. The node must not take the one for the other.

use super::private_calls::{plain, start_with_blocks};
use super::*;

/// Connects the call `first`, whose callee is behind `nat` and stays silent. Returns the callee's port, which is the
/// node's only one.
fn connect_silent_callee(ng: &Ng, nat: IpAddr) -> SocketAddr {
    connect(ng, "first", [plain(), Party::behind(nat, 1)])[1]
}

#[track_caller]
fn assert_is_not_taken_for_the_silent_callee(node: &Node, stranger: &Client) {
    let before = node.metric("packets_received_total", "");
    stranger.speak();
    wait_until("the node to read it", || node.metric("packets_received_total", "") > before);
    assert_eq!(node.api.read("/v1/calls/first/legs/answerer")["remote"]["media"], "10.1.0.1:4000");
}

fn tags(to: &str) -> Value {
    json!({"call-id": "second", "from-tag": "caller", "to-tag": to})
}

#[test]
fn callee_whose_media_overtakes_its_answer() {
    let node = start_with_blocks(1);
    let nat = own_loopback();
    let ng = node.ng();
    connect_silent_callee(&ng, nat);

    let early = phone(nat, plain().offer(&ng, "second").unwrap());

    assert_is_not_taken_for_the_silent_callee(&node, &early);
}

#[test]
fn callee_of_a_caller_behind_another_nat() {
    let node = start_with_blocks(1);
    let nat = own_loopback();
    let ng = node.ng();
    connect_silent_callee(&ng, nat);

    let early = phone(nat, Party::behind(own_loopback(), 2).offer(&ng, "second").unwrap());

    assert_is_not_taken_for_the_silent_callee(&node, &early);
}

#[test]
fn second_fork_before_and_after_its_refusal() {
    let node = start_with_blocks(1);
    let nat = own_loopback();
    let ng = node.ng();
    let caller = plain();
    let fork = phone(nat, connect_silent_callee(&ng, nat));
    for branch in ["a", "b"] {
        caller.signal(&ng, "offer", json!({"call-id": "second", "from-tag": "caller", "via-branch": branch})).unwrap();
    }
    plain().signal(&ng, "answer", tags("one")).unwrap();

    assert_is_not_taken_for_the_silent_callee(&node, &fork);
    Party::behind(nat, 2).signal(&ng, "answer", tags("two")).unwrap_err();
    assert_is_not_taken_for_the_silent_callee(&node, &fork);
}

#[test]
fn party_that_answers_a_re_invite_from_elsewhere() {
    let node = start_with_blocks(1);
    let nat = own_loopback();
    let ng = node.ng();
    let caller = plain();
    let moved = phone(nat, connect_silent_callee(&ng, nat));
    connect(&ng, "second", [caller, plain()]);

    caller.signal(&ng, "offer", tags("answerer")).unwrap();

    assert_is_not_taken_for_the_silent_callee(&node, &moved);
}

#[test]
fn party_whose_move_is_refused() {
    let node = start_with_blocks(1);
    let nat = own_loopback();
    let ng = node.ng();
    let moved = phone(nat, connect_silent_callee(&ng, nat));
    connect(&ng, "second", [plain(), plain()]);

    Party::behind(nat, 2).signal(&ng, "offer", tags("answerer")).unwrap_err();

    assert_is_not_taken_for_the_silent_callee(&node, &moved);
}

#[test]
fn member_that_is_invited_to_a_group() {
    let node = start_with_blocks(1);
    let nat = own_loopback();
    let invited = phone(nat, connect_silent_callee(&node.ng(), nat));

    node.api
        .put("/v1/calls/fire/legs/bob?create=true", json!({"user": "sip:bob@example.org", "invite": true}))
        .expect(201);

    assert_is_not_taken_for_the_silent_callee(&node, &invited);
}

#[test]
fn member_that_answers_a_second_invitation_from_elsewhere() {
    let node = start_with_blocks(1);
    let nat = own_loopback();
    let ng = node.ng();
    let moved = phone(nat, connect_silent_callee(&ng, nat));
    let member = json!({"call-id": "fire", "from-tag": "bob"});
    plain().signal(&ng, "offer", merged(member.clone(), json!({"flags": ["mc-join"]}))).unwrap();

    assert_eq!(ng.send("offer", merged(member, json!({"flags": ["mc-invite"]})))["result"], "ok");

    assert_is_not_taken_for_the_silent_callee(&node, &moved);
}

/// A leg whose port must still be learned could not be heard while a callee rings on the same port, so the node keeps
/// them on different ports.
#[test]
fn legs_that_must_be_learned_and_those_that_ring_keep_apart() {
    let node = start_with_blocks(2);
    let ng = node.ng();
    let ringing = plain().offer(&ng, "ringing").unwrap();
    let member = |number: usize| {
        let body = json!({"user": "sip:a@example.org", "media": "10.1.0.1:4000", "nat_ip": own_loopback()});
        node.api.put(&format!("/v1/calls/group-{number}/legs/a?create=true"), body).expect(201)["local"]["media"].take()
    };

    assert!((0..4).all(|number| member(number) != json!(ringing)));
}
