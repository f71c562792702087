//! Two-party calls through `proxy.cfg`.

use super::agent::Agent;
use super::internet::Internet;
use super::server::{LOOPBACK, Release};
use crate::support::sdp::address;
use crate::support::*;

on_each_release!(
    a_call_follows_busy_late_offers_and_the_callees_requests,
    a_refused_offer_is_not_passed_on,
    a_refused_answer_is_not_passed_on_and_ends_the_call,
    the_proxys_own_byes_pass_nats,
);

fn agents() -> [Agent; 2] {
    ["alice", "bob"].map(|name| Agent::bind(name, LOOPBACK).registered())
}

fn phones() -> [Client; 2] {
    ["alice", "bob"].map(|name| Client::bind(name, own_loopback()))
}

fn sdp(phone: &Client) -> String {
    phone.phone_sdp("RTP/AVP 0")
}

/// SDP that Kamailio can read, and that the node refuses for its multicast address.
fn refused_sdp() -> &'static str {
    "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 233.252.0.1\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n"
}

fn a_call_follows_busy_late_offers_and_the_callees_requests(release: Release) {
    let (node, _kamailio) = release.start_on_loopback("proxy.cfg");
    let [caller, callee] = agents();
    let [mut alice, mut bob] = phones();

    let [ringing, _] = caller.dial("bob").ask(&callee, "INVITE", &sdp(&alice), (486, ""));
    assert_eq!(address(ringing.body(), "audio").ip(), node.ip());
    node.assert_holds(0, 0);

    // The offer is in the 200 OK, and the answer in the ACK.
    let mut outgoing = caller.dial("bob");
    let [invite, offer] = outgoing.ask(&callee, "INVITE", "", (200, &sdp(&bob)));
    alice.follow(offer.body());
    bob.follow(callee.expect(&outgoing.send("ACK", &sdp(&alice))).body());
    alice.talk_to(&[&bob]);

    let mut incoming = callee.dialog_of(&invite);
    let moved = bob.double(own_loopback());
    let passed = incoming.ask(&caller, "INVITE", &sdp(&moved), (200, &sdp(&alice)));
    assert_eq!(passed.map(|message| address(message.body(), "audio")), [alice.media.node, bob.media.node]);
    outgoing.ask(&callee, "INVITE", &(sdp(&alice) + "a=inactive\r\n"), (491, ""));
    alice.talk_to(&[&moved]);
    moved.talk_to(&[&alice]);
    incoming.ask(&caller, "BYE", "", (200, ""));
    node.assert_holds(0, 0);
}

fn a_refused_offer_is_not_passed_on(release: Release) {
    let (node, _kamailio) = release.start_on_loopback("proxy.cfg");
    let [caller, callee] = agents();
    let [mut alice, mut bob] = phones();

    let refused = [refused_sdp(), "This is not SDP.\r\n"].map(|body| {
        let mut dialog = caller.dial("bob");
        assert_eq!(dialog.status_of("INVITE", body), 488);
        dialog.call_id
    });
    node.assert_holds(0, 0);

    let mut outgoing = caller.dial("bob");
    let [offer, answer] = outgoing.ask(&callee, "INVITE", &sdp(&alice), (200, &sdp(&bob)));
    assert!(!refused.iter().any(|call_id| callee.has_been_sent(call_id)));
    bob.follow(offer.body());
    alice.follow(answer.body());
    for method in ["INVITE", "UPDATE"] {
        assert_eq!(outgoing.status_of(method, refused_sdp()), 488);
        alice.talk_to(&[&bob]);
        bob.talk_to(&[&alice]);
    }
    outgoing.ask(&callee, "BYE", "", (200, ""));
    node.assert_holds(0, 0);
}

fn expect_the_end(node: &Node, agents: [&Agent; 2]) {
    // Kamailio 5.6 can leave out its second BYE if the first is answered at once.
    for (agent, bye) in agents.map(|agent| (agent, agent.expect_request("BYE"))) {
        agent.reply(&bye, 200, "");
    }
    node.assert_holds(0, 0);
}

fn a_refused_answer_is_not_passed_on_and_ends_the_call(release: Release) {
    let (node, _kamailio) = release.start_on_loopback("proxy.cfg");
    let [caller, callee] = agents();
    let [alice, bob] = phones().map(|phone| sdp(&phone));

    // The answer is in a 183, which is dropped, and then in a 200 OK, which the callee repeats.
    let mut dialog = caller.dial("bob");
    let sent = dialog.send("INVITE", &alice);
    let invite = callee.expect(&sent);
    callee.reply(&invite, 183, refused_sdp());
    for _ in 0..2 {
        callee.reply(&invite, 200, refused_sdp());
        assert_eq!(dialog.expect(&sent, 200).body(), "");
    }
    dialog.send("ACK", "");
    expect_the_end(&node, [&caller, &callee]);

    let mut dialog = caller.dial("bob");
    dialog.ask(&callee, "INVITE", "", (200, &bob));
    assert_eq!(callee.expect(&dialog.send("ACK", refused_sdp())).body(), "");
    expect_the_end(&node, [&caller, &callee]);

    for method in ["INVITE", "UPDATE"] {
        let mut dialog = caller.dial("bob");
        dialog.ask(&callee, "INVITE", &alice, (200, &bob));
        assert_eq!(dialog.ask(&callee, method, &alice, (200, refused_sdp()))[1].body(), "");
        expect_the_end(&node, [&caller, &callee]);
    }
}

fn the_proxys_own_byes_pass_nats(release: Release) {
    let internet = Internet::new();
    let (node, _kamailio) = release.start_in_public("proxy.cfg");
    let home = internet.host_behind_nat();
    let caller = home.agent("alice");
    let callee = internet.host_behind_nat().agent("bob");
    let mut registration = callee.registration();
    registration.authenticate("REGISTER", "bob", "bob-password");
    assert_eq!(registration.status_of("REGISTER", ""), 200);

    let mut dialog = caller.dial("bob");
    dialog.authenticate("INVITE", "alice", "alice-password");
    dialog.ask(&callee, "INVITE", &sdp(&home.client("alice")), (200, refused_sdp()));
    expect_the_end(&node, [&caller, &callee]);
}
