//! Simultaneous sessions: one session in several calls.

use std::collections::BTreeSet;

use crate::pair::etcd::{await_node, give_address, start_active, start_standby, with_etcd};
use crate::protection::{Srtp, index_of};
use crate::state::{State, assert_same, await_saved, everything};
use crate::support::session::{ACCEPTED, CONNECT, DISCONNECT};
use crate::support::*;

on_each_setup!(one_session_is_in_two_calls_on_two_workers);

/// One call of a multiplexed session, as its client knows it.
struct Line<'a> {
    client: &'a Client,
    floor_ssrc: u32,
    local_ssrc: u32,
    audio_ssrc: u32,
}

impl<'a> Line<'a> {
    fn of(client: &'a Client, leg: &Value) -> Self {
        let [floor_ssrc, local_ssrc, audio_ssrc] =
            [&leg["floor_ssrc"], &leg["local"]["floor_ssrc"], &leg["ssrc"]].map(|ssrc| ssrc.as_u64().unwrap() as u32);
        Self { client, floor_ssrc, local_ssrc, audio_ssrc }
    }

    /// Adds a leg while the floor is idle, and has the client accept the Connect.
    #[track_caller]
    fn connect(call: &Call<'_>, client: &'a Client, settings: Value) -> Self {
        let mut events = call.events();
        let line = Self::of(client, &call.ring(client, settings));
        line.answer(CONNECT);
        line.expect(IDLE);
        assert_eq!(events.find("session.connected")["session"], client.name);
        line
    }

    /// Waits for a Connect or a Disconnect, and acknowledges it.
    #[track_caller]
    fn answer(&self, subtype: u8) {
        let message = self.client.next_mcpc();
        assert_eq!((message.subtype, message.header_ssrc), (subtype, self.floor_ssrc));
        self.client.floor.send(&self.acknowledgement());
    }

    fn acknowledgement(&self) -> Vec<u8> {
        Message::encode_as(b"MCPC", 2, self.local_ssrc, &[(6, &[0, ACCEPTED])])
    }

    fn send(&self, subtype: u8, fields: &[(u8, &[u8])]) {
        self.client.floor.send(&Message::encode(subtype, self.local_ssrc, fields));
    }

    #[track_caller]
    fn expect(&self, kind: u8) -> Message {
        let message = self.client.expect(kind);
        assert_eq!(message.header_ssrc, self.floor_ssrc, "the call of {message:?}");
        message
    }

    #[track_caller]
    fn take_floor(&self, other: &Client) {
        self.send(REQUEST, &[]);
        assert_eq!(self.expect(GRANTED).audio_ssrc(), other.expect_taken_by(self.client).audio_ssrc());
    }

    #[track_caller]
    fn talk_to(&self, other: &Client) {
        let mut packet = self.client.rtp(34);
        packet[8..12].copy_from_slice(&self.audio_ssrc.to_be_bytes());
        self.client.media.send(&packet);
        other.hear(&packet);
    }

    #[track_caller]
    fn free_floor(&self, other: &Client) {
        self.send(RELEASE, &[]);
        self.expect(IDLE);
        other.expect(IDLE);
    }

    #[track_caller]
    fn burst(&self, other: &Client) {
        self.take_floor(other);
        self.talk_to(other);
        self.free_floor(other);
    }
}

fn multiplexed() -> Value {
    json!({"multiplex": true})
}

/// Waits for one Floor Idle in each call, in any order.
#[track_caller]
fn expect_idle(lines: &[Line<'_>]) {
    let got: BTreeSet<_> = lines.iter().map(|line| line.client.expect(IDLE).header_ssrc).collect();
    assert_eq!(got, lines.iter().map(|line| line.floor_ssrc).collect());
}

fn one_session_is_in_two_calls_on_two_workers(setup: Setup) {
    let node = setup.start_two_workers();
    let (fire, alice) = node.call_on(0, "fire", json!({}), "alice");
    let (police, bob) = node.call_on(1, "police", json!({}), "bob");
    let desk = node.on_worker(1, |preferred| node.session("desk", merged(preferred, multiplexed())));
    let first = Line::connect(&fire, &desk, json!({}));
    let second = Line::connect(&police, &desk, json!({"floor_ssrc": 77}));
    assert_eq!((first.floor_ssrc, second.floor_ssrc), (first.local_ssrc, 77));
    assert_ne!(first.local_ssrc, second.local_ssrc);
    let legs = json!([{"call": "fire", "leg": "desk"}, {"call": "police", "leg": "desk"}]);
    assert_has(&node.api.read(&desk.session_path()), json!({"state": "connected", "call": null, "legs": legs}));

    first.take_floor(&alice);
    second.take_floor(&bob);
    desk.speak();
    desk.request();
    node.await_drops("unknown_call", 2);
    first.talk_to(&alice);
    second.talk_to(&bob);
    first.free_floor(&alice);
    second.free_floor(&bob);

    for (talker, line) in [(&alice, &first), (&bob, &second)] {
        talker.take_floor(&[]);
        assert_eq!(line.expect(TAKEN).audio_ssrc(), talker.ssrc);
        talker.talk_to(&[&desk]);
    }
    first.send(FLOW_CONTROL | ASK_ACK, &[(field::MEDIA_FLOW, &[0, 0])]);
    first.expect(ACK);
    alice.speak();
    bob.talk_to(&[&desk]);
    assert_eq!([&fire, &police].map(|call| call.leg(&desk)["path"].take()), ["none", "unicast"]);

    node.api.delete(&fire.path).expect(204);
    first.answer(DISCONNECT);
    bob.talk_to(&[&desk]);
    node.api.delete(&desk.session_path()).expect(204);
    node.api.get(&police.leg_path("desk")).expect(404);
    desk.media.assert_empty();
    desk.floor.assert_empty();
}

#[test]
fn emergency_takes_the_place_of_the_call_that_is_heard() {
    let node = Setup::Auto.start_two_workers();
    let (fire, alice) = node.call_on(0, "fire", json!({}), "alice");
    let (police, bob) = node.call_on(1, "police", json!({}), "bob");
    let desk = node.session("desk", json!({"multiplex": true, "max_heard": 1}));
    let lines = [(&fire, 9), (&police, 0)]
        .map(|(call, priority)| Line::connect(call, &desk, json!({"hearing_priority": priority})));
    for (talker, line) in [&alice, &bob].into_iter().zip(&lines) {
        talker.take_floor(&[]);
        line.expect(TAKEN);
    }
    // A call loses its place after half a second of silence, which a slow machine may cause. So this goes on trying.
    let await_withheld = |heard: &Client, (call, other): (&Call<'_>, &Client)| {
        wait_until("speech to be withheld", || {
            heard.speak();
            other.speak();
            call.leg(&desk)["stats"]["media_packets_withheld"] != 0
        });
    };

    await_withheld(&alice, (&police, &bob));
    assert_eq!(fire.leg(&desk)["stats"]["media_packets_withheld"], 0);
    police.change(json!({"urgency": "emergency"}));
    await_withheld(&bob, (&fire, &alice));

    let ctl = |words: &[&str]| Process::output(floorplane().args(["ctl", "--target", &node.api.url]).args(words));
    assert_mentions(&ctl(&["sessions"]), &["desk", "connected", "hears 1", "fire, police"]);
    assert_mentions(&ctl(&["leg", "fire", "desk"]), &["`max_heard`", &lines[0].local_ssrc.to_string()]);
}

#[test]
fn what_would_make_calls_indistinguishable_is_refused() {
    let node = Node::start();
    let desk = node.session("desk", multiplexed());
    let plain = node.session("plain", json!({}));
    let [fire, police] = ["fire", "police"].map(|id| node.call(id, json!({})));
    let leg = fire.ring(&desk, json!({"floor_ssrc": 1, "local": {"floor_ssrc": 2}}));
    let on_desk = |more| merged(json!({"session": "desk"}), more);
    let refused = |reply: http::Response, status, field: &str| assert_eq!(reply.expect(status)["field"], field);

    refused(node.api.put(&fire.leg_path("again"), on_desk(json!({}))), 409, "session");
    refused(node.api.put(&police.leg_path("desk"), on_desk(json!({"floor_ssrc": 1}))), 409, "floor_ssrc");
    let same_local = on_desk(json!({"local": {"floor_ssrc": 2}}));
    refused(node.api.put(&police.leg_path("desk"), same_local), 409, "local.floor_ssrc");
    refused(node.api.patch(&fire.leg_path("desk"), json!({"floor_ssrc": 3})), 409, "floor_ssrc");
    refused(node.api.patch(&desk.session_path(), json!({"multiplex": false})), 409, "multiplex");
    refused(node.api.patch(&desk.session_path(), json!({"max_heard": 0})), 400, "max_heard");
    refused(node.api.patch(&plain.session_path(), json!({"max_heard": 1})), 400, "max_heard");
    for body in [on_desk(json!({})), leg.clone()] {
        let again = node.api.put(&fire.leg_path("desk"), body).expect(200);
        assert!(["revision", "local", "floor_ssrc", "ssrc"].iter().all(|&field| again[field] == leg[field]), "{again}");
    }
    node.api.put(&desk.session_path(), node.api.read(&desk.session_path())).expect(200);

    for number in 1..32 {
        node.call(&format!("call-{number}"), json!({})).ring(&desk, json!({}));
    }
    refused(node.api.put(&police.leg_path("desk"), on_desk(json!({}))), 409, "session");
    fire.remove(&desk);
    police.ring(&desk, json!({}));
    node.api.patch(&plain.session_path(), multiplexed()).expect(200);
    [&fire, &police].into_iter().for_each(|call| _ = call.ring(&plain, json!({})));
}

#[test]
fn new_offer_moves_every_call() {
    let node = Node::start();
    let mut desk = Client::bind("desk", own_loopback());
    let path = format!("{}?user={}&multiplex=true&max_heard=2", desk.session_path(), desk.user);
    let answer =
        node.api.send("PUT", &path, &[("Content-Type", "application/sdp")], desk.sdp("mc_floor_ssrc=5").as_bytes());
    assert_eq!(answer.status, 201, "{}", answer.text);
    let session = node.api.read(&desk.session_path());
    assert_mentions(&answer.text, &[&format!("mc_floor_ssrc={}", session["local"]["floor_ssrc"])]);
    desk.connect(&session);
    let calls = ["fire", "police"].map(|id| node.call(id, json!({})));
    let others = calls.each_ref().map(|call| call.join("other", json!({})));
    calls.iter().for_each(|call| _ = Line::connect(call, &desk, json!({})));

    let moved = desk.double(own_loopback());
    node.api.patch(&desk.session_path(), json!({"sdp": moved.sdp("mc_floor_ssrc=5")})).expect(200);

    let lines = calls.each_ref().map(|call| Line::of(&moved, &call.leg(&desk)));
    expect_idle(&lines);
    lines.iter().zip(&others).for_each(|(line, other)| line.burst(other));
    desk.floor.assert_empty();
}

#[test]
fn call_that_is_joined_by_sip_has_its_own_sdp_and_no_connect() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let desk = node.session("desk", multiplexed());
    let plain = node.session("plain", json!({}));
    let [fire, police] = ["fire", "police"].map(|id| node.call(id, json!({})));
    let [alice, bob] = [&fire, &police].map(|call| call.join("other", json!({})));
    let first = Line::connect(&fire, &desk, json!({}));
    let (path, offer) = (police.leg_path("desk"), desk.sdp("mc_implicit_request;mc_floor_ssrc=77"));
    for (session, sdp, status) in [
        ("desk", desk.sdp("mc_queueing"), 400),
        ("desk", plain.sdp("mc_floor_ssrc=77"), 409),
        ("plain", plain.sdp("mc_floor_ssrc=77"), 400),
    ] {
        assert_eq!(node.api.put(&path, json!({"session": session, "sdp": sdp})).expect(status)["field"], "sdp");
    }
    assert_eq!(node.api.patch(&fire.leg_path("desk"), json!({"sdp": offer})).expect(409)["field"], "sdp");

    let leg = police.ring(&desk, json!({"sdp": offer}));

    let second = Line::of(&desk, &leg);
    let answer = leg["local_sdp"].as_str().unwrap();
    assert_eq!(["audio", "application"].map(|line| sdp::address(answer, line)), [desk.media.node, desk.floor.node]);
    let parameters = format!("mc_implicit_request;mc_ssrc={};mc_floor_ssrc={}", second.audio_ssrc, second.local_ssrc);
    assert_eq!((sdp::floor_parameters(answer), second.floor_ssrc), (&*parameters, 77));
    second.expect(GRANTED);
    bob.expect_taken_by(&desk);
    second.talk_to(&bob);
    second.free_floor(&bob);
    assert_eq!(node.api.put(&path, leg.clone()).expect(200)["revision"], leg["revision"]);
    assert_eq!(police.change_leg(&desk, json!({"hearing_priority": 1}))["local_sdp"], leg["local_sdp"]);
    let held = police.change_leg(&desk, json!({"sdp": offer.replace("m=application", "a=sendonly\r\nm=application")}));
    assert!(sdp::version(held["local_sdp"].as_str().unwrap()) > sdp::version(answer));
    assert_eq!([held["path"].clone(), fire.leg(&desk)["path"].take()], ["none", "unicast"]);

    await_saved(&node);
    node.kill_and_restart();
    let lines = [first, second];
    expect_idle(&lines);
    [&alice, &bob].into_iter().for_each(|other| _ = other.expect(IDLE));
    lines[1].burst(&bob);
    node.api.delete(&path).expect(204);
    lines[0].burst(&alice);
}

#[test]
fn calls_share_the_sessions_key_and_never_an_index() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let srtp = Srtp::new(1);
    let desk = node.session("desk", merged(multiplexed(), srtp.field()));
    let mut indices = BTreeSet::new();
    let mut open = || {
        let packet = desk.floor.receive();
        assert!(indices.insert(index_of(&packet)), "an index is used again");
        srtp.open(&packet)
    };
    let lines = [(0, "fire"), (1, "police")].map(|(worker, id)| {
        let (call, _) = node.call_on(worker, id, json!({}), "other");
        let mut events = call.events();
        let line = Line::of(&desk, &call.ring(&desk, json!({})));
        assert_eq!(Message::decode_as(b"MCPC", &open()).header_ssrc, line.floor_ssrc);
        desk.floor.send(&srtp.ask('p', &line.acknowledgement()));
        assert_eq!(Message::decode(&open()).kind(), IDLE);
        events.find("session.connected");
        line
    });

    for _ in ["before a restart", "after it"] {
        let mut last = Vec::new();
        for (line, (kind, answer)) in
            lines.iter().flat_map(|line| [(line, (REQUEST, GRANTED)), (line, (RELEASE, IDLE))])
        {
            last = srtp.ask('p', &Message::encode(kind, line.local_ssrc, &[]));
            desk.floor.send(&last);
            let message = Message::decode(&open());
            assert_eq!((message.kind(), message.header_ssrc), (answer, line.floor_ssrc));
        }
        desk.floor.send(&last);
        node.await_drops("replayed", 1);
        lines[0].send(REQUEST, &[]);
        node.await_drops("not_authentic", 1);
        await_saved(&node);
        node.kill_and_restart();
        assert_eq!([open(), open()].map(|bytes| Message::decode(&bytes).kind()), [IDLE; 2]);
    }
}

#[test]
fn session_behind_a_nat_goes_on_after_a_restart_and_a_take_over() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let private = json!({"media": "127.99.0.1:4000", "floor": "127.99.0.1:4002"});
    let mut desk = Client::bind("desk", own_loopback());
    let body = json!({"user": desk.user, "multiplex": true, "nat_ip": desk.media.address().ip()});
    desk.connect(&node.api.put(&desk.session_path(), merged(private, body)).expect(201));
    desk.media.send(&[]);
    desk.floor.send(&[]);
    wait_until("the ports to be learned", || node.api.read(&desk.session_path())["remote"] == desk.addresses());
    let [(first, alice), (second, bob)] = [(0, "fire"), (1, "police")].map(|(worker, id)| {
        let (call, other) = node.call_on(worker, id, json!({}), "other");
        (Line::connect(&call, &desk, json!({})), other)
    });
    let lines = [first, second];
    await_saved(&node);
    let before = everything(&node.api);

    node.kill_and_restart();

    assert_same(&everything(&node.api), &before);
    expect_idle(&lines);
    [&alice, &bob].into_iter().for_each(|other| _ = other.expect(IDLE));
    lines[0].take_floor(&alice);
    bob.take_floor(&[]);
    lines[1].expect(TAKEN);
    for workers in ["1", "2"] {
        node.take_over(&[("--workers", workers)]);
        lines[0].talk_to(&alice);
        bob.talk_to(&[&desk]);
    }
    lines[0].free_floor(&alice);
    desk.floor.assert_empty();
}

#[test]
fn standby_serves_every_call_of_the_session() {
    with_etcd(&[], |_| {
        let mut active = start_active(&[]);
        let standby = start_standby(&[]);
        let mut desk = active.session("desk", multiplexed());
        let mut others = ["fire", "police"].map(|id| {
            let call = active.call(id, json!({}));
            Line::connect(&call, &desk, json!({}));
            call.join("other", json!({}))
        });
        await_saved(&active);
        active.call("last", json!({}));
        await_node(&standby, json!({"calls": 3, "legs": 4}));

        active.kill();
        give_address(&standby);
        for client in others.iter_mut().chain([&mut desk]) {
            client.media.node.set_ip([192, 0, 2, 100].into());
            client.floor.node.set_ip([192, 0, 2, 100].into());
        }

        let lines = ["fire", "police"].map(|id| Line::of(&desk, &standby.existing_call(id).leg(&desk)));
        expect_idle(&lines);
        for (line, other) in lines.iter().zip(&others) {
            other.expect(IDLE);
            line.burst(other);
        }
    });
}
