//! Debian's own `kamailio.cfg`. It uses the node only for calls with a party behind a NAT.

use std::fs;

use super::ROOT;
use super::agent::{Agent, Dialog};
use super::internet::{Host, Internet, converse};
use super::server::{Kamailio, PUBLIC, Release, public_node};
use crate::manual::blocks;
use crate::support::sdp::{address, version};
use crate::support::*;

on_each_release!(
    phones_behind_two_nats_talk,
    a_call_outlives_a_challenged_and_a_refused_re_invite,
    the_fork_that_takes_the_call_is_heard,
    the_manuals_additions_give_groups_beside_two_party_calls,
);

/// A registered user agent and its media ports.
struct Phone {
    agent: Agent,
    media: Client,
}

impl Phone {
    fn new(host: &Host, user: &str) -> Self {
        Self { agent: host.agent(user).registered(), media: host.client(user) }
    }

    fn sdp(&self) -> String {
        self.media.phone_sdp("RTP/AVP 0")
    }
}

fn start(release: Release) -> (Internet, Node, Kamailio) {
    let internet = Internet::new();
    (internet, public_node(), release.start_with_text(&release.stock_configuration(), PUBLIC))
}

/// Sets up a call to Bob, and checks that it carries speech. Returns the caller's and the callee's end of the dialog.
fn call<'a>(caller: &'a mut Phone, callee: &'a mut Phone) -> [(Dialog<'a>, &'a Agent, &'a Client); 2] {
    let sdp = [caller.sdp(), callee.sdp()];
    let mut outgoing = caller.agent.dial("bob");
    let [invite, ok] = outgoing.ask(&callee.agent, "INVITE", &sdp[0], (200, &sdp[1]));
    callee.media.follow(invite.body());
    caller.media.follow(ok.body());
    converse(&caller.media, &callee.media);
    [(outgoing, &caller.agent, &caller.media), (callee.agent.dialog_of(&invite), &callee.agent, &callee.media)]
}

fn phones_behind_two_nats_talk(release: Release) {
    let (internet, node, _kamailio) = start(release);
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Phone::new(&internet.host_behind_nat(), name));
    let [(_, caller, _), (mut incoming, ..)] = call(&mut alice, &mut bob);
    node.assert_holds(1, 2);
    incoming.ask(caller, "BYE", "", (200, ""));
    node.assert_holds(0, 0);
}

/// The configuration sends `delete` for every INVITE that fails, also within a dialog.
fn a_call_outlives_a_challenged_and_a_refused_re_invite(release: Release) {
    let (internet, node, _kamailio) = start(release);
    let mut alice = Phone::new(&internet.host_behind_nat(), "alice");
    let gateway = internet.public_host();
    let mut bob = Phone::new(&gateway, "bob");
    let [alice_sdp, bob_sdp] = [alice.sdp(), bob.sdp()];
    let [(mut outgoing, caller, alice), (mut incoming, callee, bob)] = call(&mut alice, &mut bob);

    let [challenged, _] = outgoing.ask(callee, "INVITE", &alice_sdp, (407, ""));
    converse(alice, bob);
    let [offer, answer] = outgoing.ask(callee, "INVITE", &alice_sdp, (200, &bob_sdp));
    assert_eq!(version(offer.body()), version(challenged.body()));
    assert_eq!([address(offer.body(), "audio"), address(answer.body(), "audio")], [bob.media.node, alice.media.node]);
    converse(alice, bob);

    let elsewhere = gateway.client("another port");
    incoming.ask(caller, "INVITE", &elsewhere.phone_sdp("RTP/AVP 8").replace("o=- 1 1", "o=- 1 2"), (488, ""));
    converse(alice, bob);
    elsewhere.media.assert_empty();

    outgoing.ask(callee, "BYE", "", (200, ""));
    node.assert_holds(0, 0);
}

/// Bob has two phones. Both answer early, and each in turn takes the call.
fn the_fork_that_takes_the_call_is_heard(release: Release) {
    let (internet, node, _kamailio) = start(release);
    let mut alice = Phone::new(&internet.host_behind_nat(), "alice");
    let mut bobs = [internet.host_behind_nat(), internet.public_host()].map(|host| Phone::new(&host, "bob"));

    for (winner, loser) in [(0, 1), (1, 0)] {
        let offer = alice.sdp();
        let mut outgoing = alice.agent.dial("bob");
        let sent = outgoing.send("INVITE", &offer);
        let invites = bobs.each_mut().map(|bob| {
            let invite = bob.agent.expect(&sent);
            bob.media.follow(invite.body());
            bob.agent.reply(&invite, 183, &bob.sdp());
            outgoing.expect(&sent, 183);
            invite
        });
        let [bob, other] = [&bobs[winner], &bobs[loser]];
        bob.agent.reply(&invites[winner], 200, &bob.sdp());
        alice.media.follow(outgoing.expect(&sent, 200).body());
        bob.agent.expect(&outgoing.send("ACK", ""));
        other.agent.reply(&other.agent.expect_request("CANCEL"), 200, "");
        other.agent.reply(&invites[loser], 487, "");
        other.agent.expect_request("ACK");

        converse(&alice.media, &bob.media);
        other.media.media.assert_empty();
        bob.agent.dialog_of(&invites[winner]).ask(&alice.agent, "BYE", "", (200, ""));
        node.assert_holds(0, 0);
    }
}

/// Follows "From an existing Kamailio", with the command and the lines that the page gives.
fn the_manuals_additions_give_groups_beside_two_party_calls(release: Release) {
    const PAGE: &str = "docs/controllers.md";
    let internet = Internet::new();
    host::ip("address add 10.0.0.5 dev lo");
    let command = blocks(PAGE, "sh")[0].replace("10.1.0.5", PUBLIC);
    let mut serve = floorplane();
    serve.args(command.split_whitespace().skip(1));
    let node = Node::spawn(serve);

    let [socket, modules, call_of_the_route] = blocks(PAGE, "kamailio").try_into().unwrap();
    let script = fs::read_to_string(format!("{ROOT}/tools/kamailio/group-ng.cfg")).unwrap();
    let mut configuration = release.stock_configuration() + &script[script.find("route[GROUP]").unwrap()..];
    for (old, new) in [
        ("modparam(\"rtpengine\", \"rtpengine_sock\", \"udp:127.0.0.1:2223\")\n", socket + &modules),
        ("route(WITHINDLG);", call_of_the_route + "route(WITHINDLG);"),
    ] {
        assert_eq!(configuration.matches(old).count(), 1, "{old}");
        configuration = configuration.replace(old, &new);
    }
    let _kamailio = release.start_with_text(&configuration, PUBLIC);

    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Phone::new(&internet.host_behind_nat(), name));
    let [(mut outgoing, ..), (_, callee, _)] = call(&mut alice, &mut bob);
    outgoing.ask(callee, "BYE", "", (200, ""));

    let mut foreign = alice.agent.dial("fire");
    foreign.from = "<sip:alice@example.org>;tag=1".into();
    assert_eq!(foreign.status_of("INVITE", &alice.sdp()), 403);

    let dialogs = [&alice, &bob].map(|phone| {
        let mut dialog = phone.agent.dial("fire");
        let sent = dialog.send("INVITE", &phone.sdp());
        assert_eq!(address(dialog.expect(&sent, 200).body(), "audio").ip(), node.ip());
        dialog.send("ACK", "");
        dialog
    });
    let legs = node.api.read("/v1/calls/fire/legs")["items"].take();
    for user in ["alice", "bob"].map(|name| format!("sip:{name}@{PUBLIC}")) {
        assert!(legs.as_array().unwrap().iter().any(|leg| leg["user"] == user && leg["ptt"] == "dtmf"), "{legs}");
    }
    for mut dialog in dialogs {
        assert_eq!(dialog.status_of("BYE", ""), 200);
    }
    node.assert_holds(0, 0);
}
