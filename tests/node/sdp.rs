//! Legs and sessions that are set up by offer and answer, over HTTP.

use crate::support::sdp::*;
use crate::support::*;

on_each_setup!(members_who_offer_and_members_who_are_invited_hear_each_other);

const BOTH_PACKINGS: &str = "RTP/AVP 0 104 105 101\r\na=rtpmap:104 AMR-WB/16000\r\na=fmtp:104 octet-align=1\r\n\
                             a=rtpmap:105 AMR-WB/16000\r\na=rtpmap:101 telephone-event/16000";

fn members_who_offer_and_members_who_are_invited_hear_each_other(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Client::bind(name, call.ip));
    let offer = alice.sdp("mc_queueing");
    call.offer(&mut alice, &offer, json!({}));
    alice.expect(IDLE);

    let invited =
        node.api.put(&call.leg_path("bob"), json!({"user": bob.user, "invite": true, "priority": 4})).expect(201);
    let ours = invited["local_sdp"].as_str().unwrap();
    bob.follow(ours);
    let answered = call.change_leg(&bob, json!({"sdp": bob.sdp("mc_queueing;mc_priority=4")}));

    assert_eq!(media_line(ours, "audio")[2..], ["RTP/AVP", "97", "98", "96", "0", "8", "101", "102", "103"]);
    assert_eq!(
        floor_parameters(ours),
        format!("mc_queueing;mc_priority=4;mc_floor_ssrc={}", invited["local"]["floor_ssrc"])
    );
    assert_has(&answered, json!({"local_sdp": ours, "remote": bob.addresses(), "codec": "amr-wb", "payload_type": 97}));
    bob.expect(IDLE);
    alice.burst(&[&bob]);
    bob.burst(&[&alice]);
}

#[test]
fn an_answer_has_the_offers_lines_in_their_order() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let offer = "v=0\r\no=ue 7 7 IN IP4 127.0.0.9\r\ns=-\r\nc=IN IP4 127.0.0.9\r\nt=0 0\r\n\
                 m=video 15504 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\n\
                 m=application 15502 udp MCPTT\r\nc=IN IP4 127.0.0.8\r\na=fmtp:MCPTT mc_queueing;mc_priority=9\r\n\
                 m=audio 15500 RTP/AVP 8 98 99\r\na=rtpmap:98 AMR-WB/16000\r\na=fmtp:98 octet-align=1;crc=1\r\n\
                 a=rtpmap:99 AMR-WB/16000\r\na=fmtp:99 mode-set=0,2;max-red=0\r\na=rtcp:15777\r\na=ssrc:4711 cname:ue\r\n\
                 m=audio 15506 RTP/AVP 0\r\n";

    let leg = node.api.put(&call.leg_path("ue"), json!({"user": "ue", "sdp": offer, "priority": 5})).expect(201);

    let answer = leg["local_sdp"].as_str().unwrap();
    let ip = node.ip();
    let port = address(answer, "audio").port();
    let id = &leg["local"]["floor_ssrc"];
    let expected = format!(
        "v=0\r\no=- {id} 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\n\
         m=application {} udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5\r\n\
         m=audio {port} RTP/AVP 99\r\ni=speech\r\na=rtpmap:99 AMR-WB/16000\r\na=fmtp:99 mode-set=0,2;max-red=0\r\n\
         a=sendrecv\r\nm=audio 0 RTP/AVP 0\r\n",
        port + 2
    );
    assert_eq!(answer, expected);
    let remote = json!({"media": "127.0.0.9:15500", "floor": "127.0.0.8:15502"});
    assert_has(&leg, json!({"remote": remote, "sdp": offer, "ssrc": 4711, "rtcp_port": 15777, "payload_type": 99}));
    assert_eq!(node.api.put(&call.leg_path("ue"), leg.clone()).expect(200)["revision"], leg["revision"]);
}

#[test]
fn the_floor_line_is_the_least_of_the_offer_the_leg_and_the_call() {
    let node = Node::start();
    let all = "mc_queueing;mc_priority=5";
    let cases = [
        (json!({}), json!({"priority": 9}), all, all),
        (json!({}), json!({}), all, "mc_queueing"),
        (json!({}), json!({"priority": 9}), "", ""),
        (json!({}), json!({"priority": 2, "queueing": false}), all, "mc_priority=2"),
        (json!({}), json!({"priority": 9, "receive_only": true}), "mc_priority=5;mc_implicit_request", ""),
        (json!({}), json!({"request_floor": false}), "mc_granted;mc_implicit_request", ""),
        (json!({}), json!({}), "mc_granted;mc_ssrc=5", ""),
        (json!({"floor": {"queue_depth": 0}}), json!({"priority": 9}), all, "mc_priority=5"),
        (json!({"floor": {"mode": "cut_in"}}), json!({"priority": 9}), all, ""),
        (json!({"floor": {"mode": "none"}}), json!({}), "mc_no_floor_ctrl", "mc_no_floor_ctrl"),
    ];
    for (number, (call, leg, offered, answered)) in cases.into_iter().enumerate() {
        let call = node.call(&number.to_string(), call);
        let mut client = Client::bind("alice", call.ip);
        let offer = client.sdp(offered);
        assert_eq!(floor_parameters(&call.offer(&mut client, &offer, leg)), answered, "case {number}");
    }
}

#[test]
fn what_was_agreed_holds_on_the_floor() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = [("alice", "mc_priority=3;mc_floor_ssrc=77"), ("bob", "mc_priority=3")].map(|(name, floor)| {
        let mut client = Client::bind(name, call.ip);
        let offer = client.sdp(floor);
        call.offer(&mut client, &offer, json!({"priority": 9}));
        client.expect(IDLE);
        client
    });

    alice.request_at(9);
    let granted = alice.expect_grant(&[&bob]);
    bob.request();

    assert_eq!((granted.value(field::PRIORITY)[0], granted.header_ssrc), (3, 77));
    bob.expect_cause(DENY, 1);
}

#[test]
fn an_implicit_request_is_granted_in_the_answer_and_made_only_once() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [bob] = call.members(["bob"]);
    let [mut alice, mut carol] = ["alice", "carol"].map(|name| Client::bind(name, call.ip));
    let [offer, late] = [&alice, &carol].map(|client| client.sdp("mc_queueing;mc_granted;mc_implicit_request"));

    let answer = call.offer(&mut alice, &offer, json!({}));
    let ssrc = alice.expect_grant(&[&bob]).audio_ssrc();
    let queued = call.offer(&mut carol, &late, json!({"ssrc": 9}));

    assert_eq!(floor_parameters(&answer), format!("mc_queueing;mc_granted;mc_implicit_request;mc_ssrc={ssrc}"));
    assert_eq!(floor_parameters(&queued), "mc_queueing;mc_implicit_request;mc_ssrc=9");
    assert_eq!(call.reoffer(&alice, &offer), answer);
    call.assert_floor(&["alice"], &["carol"]);
    call.remove(&carol);
    alice.free_floor(&[&bob]);
    assert!(!call.reoffer(&alice, &offer).contains("mc_granted"));
    assert_eq!(floor_parameters(&call.reoffer(&alice, &offer.replace("o=- 1 1", "o=- 1 2"))), "mc_queueing");
    call.assert_floor(&[], &[]);
}

#[test]
fn a_re_invite_moves_the_talker_and_changes_nothing_of_ours() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [bob] = call.members(["bob"]);
    let mut alice = Client::bind("alice", call.ip);
    let offer = alice.sdp("mc_queueing");
    let answer = call.offer(&mut alice, &offer, json!({}));
    alice.expect(IDLE);
    alice.take_floor(&[&bob]);

    let moved = alice.double(own_loopback());
    assert_eq!(call.reoffer(&alice, &moved.sdp("mc_queueing")), answer);

    moved.expect(GRANTED);
    moved.talk_to(&[&bob]);
    alice.speak();
    node.await_drops("unknown_source", 1);
    // A leg that was read can be put back with another offer. Giving it plain addresses ends its use of SDP.
    let back = node.api.put(&call.leg_path("alice"), merged(call.leg(&alice), json!({"sdp": offer}))).expect(200);
    assert_eq!(back["remote"], alice.addresses());
    assert_has(&call.change_leg(&alice, moved.addresses()), json!({"remote": moved.addresses()}));
    assert!(call.leg(&alice).get("local_sdp").is_none());
}

#[test]
fn a_member_on_hold_gets_no_media_until_it_resumes() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [bob, carol] = call.members(["bob", "carol"]);
    let mut alice = Client::bind("alice", call.ip);
    let offer = alice.sdp("");
    let mut last = call.offer(&mut alice, &offer, json!({}));
    alice.expect(IDLE);
    bob.take_floor(&[&alice, &carol]);
    let with = |direction: &str| alice.sdp_with(&format!("{AMR_WB}\r\na={direction}"), "");
    let holds = [
        (with("sendonly"), "a=recvonly"),
        (offer.replace("t=0 0", "t=0 0\r\na=inactive"), "a=inactive"),
        (offer.replace(&format!("c=IN IP4 {}", call.ip), "c=IN IP4 0.0.0.0"), "a=recvonly"),
    ];

    for (hold, direction) in holds {
        let held = call.reoffer(&alice, &hold);
        bob.talk_to(&[&carol]);
        call.assert_nothing_more(&[&alice]);
        let resumed = call.reoffer(&alice, &offer);
        bob.talk_to(&[&alice, &carol]);

        assert_mentions(&held, &[direction]);
        assert_eq!([version(&held), version(&resumed)], [version(&last) + 1, version(&last) + 2]);
        last = resumed;
    }
    assert_mentions(&call.reoffer(&alice, &with("recvonly")), &["a=sendonly"]);
    alice.request();
    alice.expect_cause(DENY, 5);
}

#[test]
fn ipv6_is_answered_in_ipv6() {
    isolated(|| {
        let node = Node::start_with(&[("--media-ip", "127.0.0.1,::1")]);
        let call = node.call("fire", json!({}));
        let [bob] = call.members(["bob"]);
        let mut alice = Client::bind("alice", "::1".parse().unwrap());
        let offer = alice.sdp("");

        let answer = call.offer(&mut alice, &offer, json!({}));

        assert_mentions(&answer, &["c=IN IP6 ::1\r\n"]);
        alice.expect(IDLE);
        alice.burst(&[&bob]);
        let in_ipv4 = call.reoffer(&alice, &alice.double(call.ip).sdp(""));
        assert_eq!((address(&in_ipv4, "audio").ip(), version(&in_ipv4)), (node.ip(), 2));
    });
}

#[test]
fn the_format_is_one_that_the_call_can_serve() {
    let node = Node::start();
    let chosen = |call: &Call<'_>, name: &str, audio: &str, settings| {
        let mut client = Client::bind(name, call.ip);
        let offer = client.sdp_with(audio, "");
        media_line(&call.offer(&mut client, &offer, settings), "audio")[2..].join(" ")
    };
    let [fire, phones] = ["fire", "phones"].map(|id| node.call(id, json!({})));
    let secret = node.call("secret", json!({"end_to_end": true}));

    assert_eq!(chosen(&fire, "a", BOTH_PACKINGS, json!({})), "RTP/AVP 104 101");
    assert_eq!(chosen(&fire, "b", BOTH_PACKINGS, json!({"codec": "amr-wb"})), "RTP/AVP 105 101");
    let invite = |name| node.api.put(&phones.leg_path(name), json!({"user": name, "invite": true})).text;
    let early = invite("early");
    assert_eq!(chosen(&phones, "a", "RTP/AVP 0 8", json!({})), "RTP/AVP 0");
    assert_mentions(&invite("late"), &["RTP/AVP 0 97 98 96 8 101 102 103\\r"]);
    assert_eq!(invite("early"), early);
    assert_eq!(chosen(&phones, "b", BOTH_PACKINGS, json!({})), "RTP/AVP 0 101");
    assert_eq!(chosen(&secret, "a", &AMR_WB.replace("AVP", "SAVP"), json!({})), "RTP/SAVP 97");
    assert_eq!(chosen(&secret, "b", &BOTH_PACKINGS.replace("AVP", "SAVP"), json!({})), "RTP/SAVP 105 101");
}

#[test]
fn bare_and_multipart_bodies_get_the_same_bare_answer() {
    let node = Node::start();
    let alice = Client::bind("alice", own_loopback());
    let path = "/v1/calls/sip:fire%40example.org/legs/alice";
    let post = |content_type: &str, body: &str| {
        let path = format!("{path}?create=true&user=sip:alice%40example.org&priority=7&dispatcher=true&expires_s=600");
        node.api.send("POST", &path, &[("Content-Type", content_type)], body.as_bytes())
    };
    let offer = alice.sdp("mc_queueing;mc_priority=5");
    let first = post("application/sdp", &offer);
    first.assert_status(201);
    let part = |boundary: &str| {
        format!(
            "--{boundary}\r\nContent-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n<mcpttinfo/>\r\n\
             --{boundary}\r\nContent-Type: application/sdp\r\n\r\n{offer}--{boundary}--\r\n"
        )
    };

    for (content_type, body) in [
        ("Application/SDP; charset=utf-8", offer.replace("\r\n", "\n")),
        ("application/sdp", offer.trim_end().into()),
        ("application/x-www-form-urlencoded", format!("\u{feff}{offer}\r\n")),
        (
            "application/sdp",
            offer.replace("udp", "UDP").replace("mc_queueing;", "MCPTT mc_queing:") + "a=floorid:0\r\n",
        ),
        ("multipart/mixed;boundary=b1", part("b1")),
        ("multipart/mixed; boundary=\"a b\"", format!("A preamble\r\n{}", part("a b"))),
        ("application/sdp", part("unlabelled")),
    ] {
        let again = post(content_type, &body);
        assert_eq!(
            (again.status, again.header("content-type"), &again.text),
            (200, "application/sdp", &first.text),
            "{body}"
        );
    }
    assert_has(
        &node.api.read(path),
        json!({"user": alice.user, "dispatcher": true, "expires_s": 600, "local_sdp": first.text}),
    );
    let sdp = [("Content-Type", "application/sdp")];
    let invitation = node.api.send("POST", "/v1/calls/a/legs/b?create=true&user=b&invite=true&codec=pcma", &sdp, b"");
    assert_eq!(media_line(&invitation.text, "audio")[2..], ["RTP/AVP", "8", "101"]);
    for (query, code, field) in [("prio=1", "unknown_field", "prio"), ("priority=high", "invalid", "priority")] {
        node.api.send("POST", &format!("{path}?user=a&{query}"), &sdp, offer.as_bytes()).assert_problem(
            400,
            code,
            Some(field),
        );
    }
    post("multipart/mixed", &part("b").replace("application/sdp", "text/plain")).assert_problem(
        400,
        "invalid",
        Some("sdp"),
    );
    post("application/sdp", "").assert_problem(400, "invalid", Some("sdp"));
    node.api.send("POST", &format!("{path}?method=DELETE"), &sdp, offer.as_bytes()).assert_status(204);
}

#[test]
fn an_offer_that_cannot_be_served_gets_the_reason_and_changes_nothing() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [mut alice, bob] = ["alice", "bob"].map(|name| Client::bind(name, call.ip));
    let offer = alice.sdp("");
    let ip = call.ip.to_string();
    call.join("carol", json!({"codec": "amr-wb"}));
    call.offer(&mut alice, &offer, json!({}));
    alice.expect(IDLE);
    let before = call.leg(&alice);

    for (sdp, status, reason) in [
        ("hello".into(), 400, "not SDP"),
        (offer.replace("m=audio", "m=video"), 400, "m=audio"),
        (offer.replace("c=IN", "x=IN"), 400, "c="),
        (offer.replace(&ip, "ue.example"), 400, "ue.example"),
        (offer.replace(&ip, "232.0.0.1"), 400, "unicast"),
        (alice.sdp("mc_priority=256"), 400, "mc_priority"),
        (alice.sdp("mc_no_floor_ctrl"), 409, "floor.mode"),
        (alice.sdp_with("RTP/AVP 111", ""), 400, "no codec"),
        (offer.replace("RTP/AVP", "UDP/TLS/RTP/SAVPF"), 400, "DTLS"),
        (offer.replace("RTP/AVP", "RTP/SAVP"), 409, "end_to_end"),
        (alice.sdp_with("RTP/SAVP 0\r\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:AAAA", ""), 400, "a=crypto"),
        (format!("{offer}a={}", "x".repeat(20_000)), 413, "bytes"),
    ] {
        for name in ["alice", "new"] {
            let problem = node.api.put(&call.leg_path(name), json!({"user": name, "sdp": sdp})).expect(status);
            assert_eq!(problem["field"], "sdp");
            assert_mentions(problem["detail"].as_str().unwrap(), &[reason]);
        }
    }
    let both = merged(bob.addresses(), json!({"user": "bob", "sdp": offer}));
    node.api.put(&call.leg_path("bob"), both).assert_problem(400, "invalid", Some("media"));
    assert_eq!(call.leg(&alice), before);
    node.assert_holds(1, 2);
}

#[test]
fn a_session_is_set_up_by_sdp_and_its_calls_keep_to_it() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [bob] = call.members(["bob"]);
    let mut alice = Client::bind("alice", call.ip);
    let put = |sdp: String| {
        let path = format!("{}?user={}", alice.session_path(), alice.user);
        node.api.send("PUT", &path, &[("Content-Type", "application/sdp")], sdp.as_bytes())
    };
    put(alice.phone_sdp(AMR_WB)).assert_problem(400, "invalid", Some("sdp"));

    let answer = put(alice.sdp("mc_queueing;mc_priority=3;mc_implicit_request")).text;

    assert_eq!(floor_parameters(&answer), "mc_queueing;mc_priority=3");
    alice.follow(&answer);
    call.ring(&alice, json!({"priority": 9}));
    alice.expect_connect("fire");
    alice.acknowledge(0);
    alice.expect(IDLE);
    alice.request_at(9);
    assert_eq!(alice.expect_grant(&[&bob]).value(field::PRIORITY)[0], 3);
    alice.talk_to(&[&bob]);
    let session = node.api.read(&alice.session_path());
    assert_has(
        &node.api.put(&alice.session_path(), session.clone()).expect(200),
        json!({"local_sdp": answer, "revision": session["revision"]}),
    );
    let invited = node.api.put("/v1/sessions/b", json!({"user": "b", "invite": true})).expect(201);
    assert_eq!(address(invited["local_sdp"].as_str().unwrap(), "application").to_string(), invited["local"]["floor"]);
}

#[test]
fn legs_are_replayed_onto_their_ports_after_a_restart() {
    let mut node = Node::start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = ["alice", "bob"].map(|name| {
        let mut client = Client::bind(name, call.ip);
        let offer = client.sdp("mc_implicit_request");
        call.offer(&mut client, &offer, json!({"request_floor": false}));
        client.expect(IDLE);
        client
    });
    let legs = [&bob, &alice].map(|client| call.leg(client));
    let boot_id = node.api.read("/v1/node")["boot_id"].take();

    node.kill_and_restart();
    assert_ne!(node.api.read("/v1/node")["boot_id"], boot_id);
    let call = node.call("fire", json!({}));
    for leg in legs {
        let again = node.api.put(&call.leg_path(leg["id"].as_str().unwrap()), leg.clone()).expect(201);
        assert_eq!(again["local"]["media"], leg["local"]["media"]);
    }

    // Replaying a stored offer does not repeat its implicit floor request.
    alice.expect(IDLE);
    bob.expect(IDLE);
    alice.burst(&[&bob]);
}
