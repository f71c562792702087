//! Private calls by ng, set up in the way that a proxy script written for rtpengine does.

mod commands;
mod forks;
mod other_lines;
mod re_offers;

use crate::support::ng::{NG, Ng};
use crate::support::sdp::*;
use crate::support::*;

on_each_setup!(two_mcptt_clients_get_floor_control, two_phones_behind_nat_are_relayed_untouched);

const PHONE: &str = "RTP/AVP 111 0 101\r\nb=AS:80\r\na=rtpmap:111 opus/48000/2\r\na=fmtp:111 useinbandfec=1\r\n\
                     a=rtpmap:101 telephone-event/8000\r\na=fmtp:101 0-15\r\na=ptime:20";

/// Sends the ng commands of one call. The parties' names are used as their SIP tags.
struct Proxy {
    ng: Ng,
    keys: Value,
}

impl Proxy {
    fn new(node: &Node, call: &str) -> Self {
        let steady = json!({"call-id": call, "mc-counters.c7": 1, "mc-timers-ms.t1": 120_000, "replace": ["origin"]});
        Self { ng: node.ng(), keys: steady }
    }

    fn keys(&self, from: &Client, to: Option<&Client>, more: Value) -> Value {
        merged(merged(self.keys.clone(), json!({"from-tag": from.name, "to-tag": to.map(|to| &to.name)})), more)
    }

    #[track_caller]
    fn offer(&self, from: &Client, to: Option<&Client>, sdp: &str) -> String {
        self.ng.sdp("offer", self.keys(from, to, json!({"sdp": sdp})))
    }

    #[track_caller]
    fn answer(&self, from: &Client, to: &Client, sdp: &str) -> String {
        self.ng.sdp("answer", self.keys(from, Some(to), json!({"sdp": sdp})))
    }

    /// Returns whether the `delete` has ended the call.
    #[track_caller]
    fn delete(&self, from: &Client, to: Option<&Client>, branch: Option<&str>) -> bool {
        self.ng.delete(self.keys(from, to, json!({"via-branch": branch})))
    }

    /// Sends an offer and an answer. Returns the rewritten SDP for the callee and for the caller.
    #[track_caller]
    fn connect(&self, caller: &mut Client, callee: &mut Client, [offer, answer]: [String; 2]) -> [String; 2] {
        let sent = [self.offer(caller, None, &offer), self.answer(caller, callee, &answer)];
        callee.follow(&sent[0]);
        caller.follow(&sent[1]);
        sent
    }

    #[track_caller]
    fn phones(&self, names: [&str; 2]) -> [Client; 2] {
        let [mut caller, mut callee] = clients(names);
        let sdps = [caller.phone_sdp(PHONE), callee.phone_sdp(PHONE)];
        self.connect(&mut caller, &mut callee, sdps);
        [caller, callee]
    }
}

fn clients<const N: usize>(names: [&str; N]) -> [Client; N] {
    names.map(|name| {
        let mut client = Client::bind(name, own_loopback());
        client.user = name.into();
        client
    })
}

#[track_caller]
fn converse(one: &Client, other: &Client) {
    one.talk_to(&[other]);
    other.talk_to(&[one]);
}

fn two_mcptt_clients_get_floor_control(setup: Setup) {
    let node = setup.start_with_ng();
    let proxy = Proxy::new(&node, "ab");
    let [mut alice, mut bob] = clients(["alice", "bob"]);
    let sdps = [alice.sdp("mc_queueing;mc_granted;mc_implicit_request"), bob.sdp("mc_queueing")];

    let sent = proxy.connect(&mut alice, &mut bob, sdps.clone());

    let ssrc = alice.expect_grant(&[&bob]).audio_ssrc();
    assert_eq!(floor_parameters(&sent[0]), "mc_queueing");
    assert_eq!(floor_parameters(&sent[1]), format!("mc_queueing;mc_granted;mc_implicit_request;mc_ssrc={ssrc}"));
    assert_has(&node.api.read("/v1/calls/ab"), json!({"kind": "private", "idle_expiry_s": 3600}));
    // When an INVITE or a 200 OK is retransmitted, the proxy repeats the command with a new cookie.
    assert_eq!(proxy.connect(&mut alice, &mut bob, sdps), sent);
    // Bob offers to go on without floor control. The offer is never answered, so it must change nothing.
    proxy.offer(&bob, Some(&alice), &bob.phone_sdp(AMR_WB));
    alice.talk_to(&[&bob]);
    bob.expect_ssrc_of(&alice);
    bob.request();
    bob.expect_position(1);
    alice.release();
    bob.expect_grant(&[&alice]);
    bob.talk_to(&[&alice]);
    assert_eq!(node.api.read("/v1/calls/ab/floor")["talkers"], json!(["bob"]));
    assert!(proxy.delete(&alice, None, None));
    node.assert_holds(0, 0);
}

fn two_phones_behind_nat_are_relayed_untouched(setup: Setup) {
    let node = setup.start_with_ng();
    let proxy = Proxy::new(&node, "ab");
    let [mut alice, mut bob] = clients(["alice", "bob"]);
    let nats = [own_loopback(), own_loopback()];
    let keys = |phone: &Client, nat: usize| {
        let ice = "a=rtcp:9 IN IP4 0.0.0.0\r\na=ice-ufrag:x\r\na=candidate:1 1 UDP 1 127.0.0.9 9 typ host";
        let sdp = phone.phone_sdp(&format!("{PHONE}\r\n{ice}\r\nm=message 4000 TCP/MSRP *\r\na=path:msrp://x"));
        json!({"sdp": sdp, "received-from": ["IP4", nats[nat]]})
    };

    let offer = proxy.ng.sdp("offer", proxy.keys(&alice, None, keys(&alice, 0)));
    let answer = proxy.ng.sdp("answer", proxy.keys(&alice, Some(&bob), keys(&bob, 1)));

    for (phone, sdp) in [(&mut bob, offer), (&mut alice, answer)] {
        phone.follow(&sdp);
        let ip = node.ip();
        let port = phone.media.node.port();
        let head = format!("v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\n");
        assert_eq!(sdp, format!("{head}m=audio {port} {PHONE}\r\na=sendrecv\r\nm=message 0 TCP/MSRP *\r\n"));
    }
    let alice = alice.double(nats[0]);
    let bob = bob.double(nats[1]);
    bob.media.send(&[]);
    wait_until("the callee's port", || {
        node.api.read("/v1/calls/ab/legs/bob")["remote"]["media"] == json!(bob.media.address())
    });
    for payload_type in [111, 101, 0] {
        bob.hear(&alice.speak_as(payload_type));
        alice.hear(&bob.speak_as(payload_type));
    }
}

#[test]
fn either_party_can_move_and_hold() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [alice, bob] = proxy.phones(["alice", "bob"]);
    let with = |phone: &Client, direction: &str| phone.phone_sdp(&format!("{PHONE}\r\na={direction}"));

    let bob = bob.double(own_loopback());
    let offer = proxy.offer(&bob, Some(&alice), &bob.phone_sdp(PHONE));
    let alice = alice.double(own_loopback());
    let answer = proxy.answer(&bob, &alice, &alice.phone_sdp(PHONE));
    assert_eq!([address(&offer, "audio"), address(&answer, "audio")], [alice.media.node, bob.media.node]);
    converse(&alice, &bob);

    // An offer to hold has no effect until it is answered.
    assert_mentions(&proxy.offer(&alice, Some(&bob), &with(&alice, "sendonly")), &["a=sendonly"]);
    converse(&alice, &bob);
    assert_mentions(&proxy.answer(&alice, &bob, &with(&bob, "recvonly")), &["a=recvonly"]);
    bob.speak();
    node.await_drops("no_floor", 1);
    alice.talk_to(&[&bob]);

    let nowhere = alice.phone_sdp(PHONE).replace(&alice.media.address().ip().to_string(), "0.0.0.0");
    assert_mentions(&proxy.offer(&alice, Some(&bob), &nowhere), &["a=sendonly", &node.ip().to_string()]);
    proxy.offer(&alice, Some(&bob), &alice.phone_sdp(PHONE));
    proxy.answer(&alice, &bob, &bob.phone_sdp(PHONE));
    converse(&alice, &bob);
    node.assert_holds(1, 2);
}

#[test]
fn a_delete_with_either_tag_or_none_leaves_nothing_whether_answered_or_not() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let tags = [[None, None], [Some("alice"), None], [Some("alice"), Some("bob")], [Some("bob"), Some("alice")]];

    for [from, to] in tags {
        let keys = json!({"call-id": "ab", "from-tag": from, "to-tag": to});
        let [alice, _] = proxy.phones(["alice", "bob"]);
        assert!(proxy.ng.delete(keys.clone()));
        node.assert_holds(0, 0);
        proxy.offer(&alice, None, &alice.phone_sdp(PHONE));
        assert!(proxy.ng.delete(keys.clone()));
        assert!(!proxy.ng.delete(keys));
        node.assert_holds(0, 0);
    }

    let [alice] = clients(["alice"]);
    let mut events = node.api.events("", None);
    proxy.ng.sdp("offer", proxy.keys(&alice, None, json!({"sdp": alice.sdp(""), "mc-idle-expiry-s": 1})));
    events.find("call.expired");
    node.assert_holds(0, 0);
}

#[test]
fn a_recorder_joins_and_leaves_a_call_that_goes_on() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [mut alice, mut bob] = clients(["alice", "bob"]);
    let [mut recorder] = clients(["recorder"]);
    let sdps = [&alice, &bob].map(|phone| phone.phone_sdp("RTP/AVP 0"));
    proxy.connect(&mut alice, &mut bob, sdps);

    let keys = json!({"flags": ["mc-join", "mc-receive-only"], "sdp": recorder.phone_sdp("RTP/AVP 0")});
    recorder.follow(&proxy.ng.sdp("offer", proxy.keys(&recorder, None, keys)));

    alice.talk_to(&[&bob, &recorder]);
    assert!(proxy.ng.delete(proxy.keys(&recorder, None, json!({}))));
    converse(&alice, &bob);
    node.assert_holds(1, 2);
}

#[test]
fn a_refused_answer_or_re_offer_changes_nothing() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [alice, bob] = proxy.phones(["alice", "bob"]);
    let [carol] = clients(["carol"]);
    let state = || ["/v1/calls/ab", "/v1/calls/ab/legs"].map(|path| node.api.read(path));
    let before = state();

    let chat = bob.phone_sdp("TCP/MSRP *").replace("audio", "message");
    let mut at_the_node = carol.phone_sdp(PHONE);
    at_the_node = at_the_node.replace(&carol.media.address().ip().to_string(), &node.ip().to_string());
    at_the_node = at_the_node.replace(&format!("audio {}", carol.media.address().port()), "audio 20002");
    proxy.ng.refused("offer", proxy.keys(&bob, None, json!({"call-id": "gh", "sdp": chat})), &["m=audio"]);
    proxy.ng.refused(
        "answer",
        proxy.keys(&alice, Some(&carol), json!({"sdp": at_the_node, "mc-urgency": "emergency"})),
        &["own ports"],
    );
    proxy.ng.refused("answer", proxy.keys(&carol, Some(&alice), json!({"sdp": alice.phone_sdp(PHONE)})), &["from-tag"]);
    proxy.ng.refused("offer", proxy.keys(&alice, None, json!({"sdp": alice.sdp(""), "mc-kind": "group"})), &["kind"]);
    // This call has been recreated by the controller, and has no leg yet. A refused offer must not delete it.
    node.api.put("/v1/calls/cd", json!({"kind": "private", "ends_with_last_leg": true})).expect(201);
    for call in ["cd", "ef"] {
        proxy.ng.refused(
            "offer",
            proxy.keys(&carol, None, json!({"call-id": call, "sdp": at_the_node})),
            &["own ports"],
        );
    }

    node.assert_holds(2, 2);
    assert_eq!(state(), before);
    for leg in before[1]["items"].as_array().unwrap() {
        assert_eq!(
            &node.api.put(&format!("/v1/calls/ab/legs/{}", leg["id"].as_str().unwrap()), leg.clone()).expect(200),
            leg
        );
    }
    converse(&alice, &bob);
}

#[test]
fn floor_control_needs_both_parties_and_can_come_later() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [mut alice, mut bob] = clients(["alice", "bob"]);
    let sdps = [alice.sdp("mc_implicit_request"), bob.phone_sdp(AMR_WB)];

    let [_, answer] = proxy.connect(&mut alice, &mut bob, sdps);

    assert!(answer.ends_with("m=application 0 udp MCPTT\r\n"), "{answer}");
    converse(&alice, &bob);
    let sdps = [alice.sdp("mc_no_floor_ctrl"), bob.sdp("mc_no_floor_ctrl")];
    assert_eq!(
        proxy.connect(&mut alice, &mut bob, sdps).each_ref().map(|sdp| floor_parameters(sdp)),
        ["mc_no_floor_ctrl"; 2]
    );
    converse(&alice, &bob);
    let sdps = [alice.sdp(""), bob.sdp("")];
    proxy.connect(&mut alice, &mut bob, sdps);
    alice.speak();
    node.await_drops("no_floor", 1);
    assert_eq!(
        node.api.post("/v1/calls/ab/floor", json!({"action": "request", "leg": "bob"})).expect(200)["talkers"][0],
        "bob"
    );
    bob.talk_to(&[&alice]);
}

#[test]
fn mcptt_clients_keep_their_own_payload_types_unless_media_is_protected() {
    let node = Node::start_with(&[NG]);
    for (protocol, told, heard) in [("RTP/AVP", "97", 99), ("RTP/SAVP", "99", 97)] {
        let proxy = Proxy::new(&node, told);
        let [mut alice, mut bob] = clients(["alice", "bob"]);
        let audio = |number| format!("{protocol} {number}\r\na=rtpmap:{number} AMR-WB/16000\r\na=key-mgmt:mikey AQ==");
        let sdps = [alice.sdp_with(&audio(97), "mc_implicit_request"), bob.sdp_with(&audio(99), "")];

        let [offer, answer] = proxy.connect(&mut alice, &mut bob, sdps);

        assert_mentions(&offer, &[&audio(97)]);
        assert_mentions(&answer, &[&audio(told.parse().unwrap())]);
        alice.expect_grant(&[&bob]);
        let mut packet = alice.speak();
        packet[1] = heard;
        bob.hear(&packet);
    }
}

#[test]
fn direction_picks_the_networks_and_the_callee_may_have_the_other_ip_family() {
    isolated(|| {
        let node = Node::start_with(&[NG, ("--media-ip", "core/127.0.0.2,access/127.0.0.3,core/::1")]);
        let mut proxy = Proxy::new(&node, "ab");
        let [mut alice] = clients(["alice"]);
        let mut bob = Client::bind("bob", "::1".parse().unwrap());
        let keys =
            json!({"direction": ["access", "core"], "address family": "IP6", "received-from": ["IP4", "127.0.0.1"]});
        proxy.keys = merged(proxy.keys, keys);
        let sdps = [alice.phone_sdp(PHONE), bob.phone_sdp(PHONE)];

        proxy.connect(&mut alice, &mut bob, sdps);
        // Proxy scripts seldom reverse `direction` for the callee's own offers, so the legs must keep their networks.
        proxy.offer(&bob, Some(&alice), &bob.phone_sdp(PHONE));

        assert_eq!([&alice, &bob].map(|phone| phone.media.node.ip().to_string()), ["127.0.0.3", "::1"]);
        converse(&alice, &bob);
    });
}

#[test]
fn far_more_calls_than_ports_can_come_from_one_address() {
    let node = Node::start_with(&[NG]);
    let host = own_loopback();
    // Some calls come from a PBX that handles the media itself. Others come through a proxy, from phones with their own
    // media addresses.
    let calls: Vec<_> = (0..60)
        .map(|number| {
            let mut proxy = Proxy::new(&node, &number.to_string());
            proxy.keys["received-from"] = json!(["IP4", host]);
            let ip = || if number < 30 || number % 2 == 0 { host } else { own_loopback() };
            let [alice, mut bob] = ["alice", "bob"].map(|name| Client::bind(name, ip()));
            bob.follow(&proxy.offer(&alice, None, &alice.phone_sdp(PHONE)));
            (proxy, alice, bob)
        })
        .collect();

    for (proxy, mut alice, bob) in calls {
        alice.follow(&proxy.answer(&alice, &bob, &bob.phone_sdp(PHONE)));
        converse(&alice, &bob);
    }
    node.assert_holds(60, 120);
}

#[test]
fn a_party_keeps_its_nat_when_a_callee_turns_out_to_have_that_address() {
    let node = Node::start_with(&[NG, ("--workers", "1"), ("--ports", "20000-20003")]);
    let proxy = Proxy::new(&node, "ab");
    let [mut alice, mut bob] = clients(["alice", "bob"]);
    let nat = bob.media.address().ip();
    let behind_nat = json!({"sdp": alice.phone_sdp(PHONE), "received-from": ["IP4", nat]});

    bob.follow(&proxy.ng.sdp("offer", proxy.keys(&alice, None, behind_nat)));
    alice.follow(&proxy.answer(&alice, &bob, &bob.phone_sdp(PHONE)));

    assert_eq!(alice.media.node, bob.media.node);
    converse(&alice.double(nat), &bob);
}

#[test]
fn a_call_that_is_replayed_after_a_restart_goes_on_with_its_proxy() {
    let mut node = Node::start_with(&[NG]);
    let [alice, bob] = Proxy::new(&node, "ab").phones(["alice", "bob"]);
    let paths = ["/v1/calls/ab", "/v1/calls/ab/legs/bob", "/v1/calls/ab/legs/alice"];
    let kept = paths.map(|path| node.api.read(path));
    let replay = |node: &Node| {
        for (path, body) in paths.into_iter().zip(&kept) {
            let again = node.api.put(path, body.clone()).expect(201);
            assert_eq!(["sdp", "local_sdp", "codec"].map(|field| again[field] == body[field]), [true; 3], "{again}");
        }
    };

    node.kill_and_restart();
    replay(&node);
    assert!(node.ng().delete(json!({"call-id": "ab"})));
    replay(&node);

    converse(&alice, &bob);
    let proxy = Proxy::new(&node, "ab");
    assert_eq!(address(&proxy.offer(&bob, Some(&alice), &bob.phone_sdp(PHONE)), "audio"), alice.media.node);
    assert_eq!(address(&proxy.answer(&bob, &alice, &alice.phone_sdp(PHONE)), "audio"), bob.media.node);
    converse(&alice, &bob);
    assert!(proxy.ng.delete(proxy.keys(&alice, None, json!({}))));
    node.assert_holds(0, 0);
}
