//! The ng protocol as real proxies send it, and group calls that are set up by its `mc-` keys.

use crate::support::arrival::receive_datagram;
use crate::support::ng::{NG, datagram};
use crate::support::node::command;
use crate::support::sdp::*;
use crate::support::*;

on_each_setup!(members_join_are_called_talk_and_leave);

/// The SDP offer that is used in the captured requests below.
const CAPTURED: &str = "v=0\r\no=ue 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
                        m=audio 15500 RTP/AVP 99\r\ni=speech\r\na=rtpmap:99 AMR-WB/16000\r\n\
                        a=fmtp:99 mode-change-capability=2;max-red=0\r\nm=application 15502 udp MCPTT\r\n\
                        a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_implicit_request\r\n";

pub(crate) fn join(client: &Client, keys: Value) -> Value {
    let sdp = client.sdp("mc_queueing;mc_priority=5");
    let base =
        json!({"call-id": "fire", "from-tag": client.name, "flags": ["mc-join"], "mc-user": client.user, "sdp": sdp});
    merged(base, keys)
}

fn members_join_are_called_talk_and_leave(setup: Setup) {
    let node = setup.start_with_ng();
    let ng = node.ng();
    let ip = own_loopback();
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| Client::bind(name, ip));
    let steady = json!({"mc-counters.c7": 1, "mc-timers-ms.t1": "120000", "mc-priority": "3", "mc-dispatcher": 1});

    let answer = ng.sdp("offer", join(&alice, steady));
    let invitation =
        json!({"call-id": "fire", "from-tag": "bob", "flags": ["mc-invite", format!("mc-user={}", bob.user)]});
    let offer = ng.sdp("offer", invitation.clone());
    ng.sdp("answer", json!({"call-id": "fire", "from-tag": "bob", "to-tag": "his-own", "sdp": bob.sdp("")}));

    assert_eq!(floor_parameters(&answer), "mc_queueing;mc_priority=3");
    assert_has(&node.api.read("/v1/calls/fire/legs/alice"), json!({"dispatcher": true, "nat_ip": null}));
    assert_eq!(ng.sdp("offer", invitation), offer);
    for (client, sdp) in [(&mut alice, answer), (&mut bob, offer)] {
        client.follow(&sdp);
        client.expect(IDLE);
    }
    alice.burst(&[&bob]);
    bob.take_floor(&[&alice]);
    bob.talk_to(&[&alice]);
    let state = ng.send("query", json!({"call-id": "fire", "mc-leg": "bob"}));
    assert_has(&state, json!({"mc-legs": 2, "mc-talkers": ["bob"], "tags": {"bob": {"mc-received": 3, "mc-sent": 3}}}));

    assert!(!ng.delete(json!({"call-id": "fire"})));
    assert!(!ng.delete(json!({"call-id": "fire", "from-tag": "alice", "mc-leg": "nobody"})));
    assert!(ng.delete(json!({"call-id": "fire", "from-tag": "his-own", "to-tag": "bob"})));
    alice.expect(IDLE);
    node.assert_holds(1, 1);
    assert!(ng.delete(json!({"call-id": "fire", "from-tag": "alice"})));
    node.assert_holds(0, 0);
}

#[test]
fn a_re_invite_keeps_what_was_set_since_and_may_raise_an_emergency() {
    let node = Node::start_with(&[NG]);
    let ng = node.ng();
    let call = node.call("fire", json!({"timers_ms": {"t3": 0}}));
    let [bob] = call.members(["bob"]);
    let mut alice = Client::bind("alice", call.ip);
    let behind_nat = json!({"mc-nat": 1, "received-from": ["IP4", "127.0.0.7"]});
    alice.follow(&ng.sdp("offer", join(&alice, behind_nat)));
    alice.expect(IDLE);
    call.change_leg(&alice, json!({"alias": "sip:chief@example.org"}));
    bob.take_floor(&[&alice]);

    let upgrade = join(&alice, json!({"mc-urgency": "emergency", "sdp": alice.sdp("mc_implicit_request")}));
    let answer = ng.sdp("offer", upgrade.clone());

    assert_mentions(floor_parameters(&answer), &["mc_implicit_request"]);
    bob.expect(REVOKE);
    assert!(alice.expect_grant(&[&bob]).indicates(indicator::EMERGENCY));
    assert_has(&call.leg(&alice), json!({"alias": "sip:chief@example.org", "nat_ip": "127.0.0.7"}));
    alice.free_floor(&[&bob]);
    assert_eq!(ng.sdp("offer", upgrade), answer);
    call.assert_floor(&[], &[]);
    assert!(ng.delete(json!({"call-id": "fire", "flags": ["mc-end"]})));
    node.assert_holds(0, 0);
}

#[test]
fn kamailios_forms_are_understood() {
    isolated(|| {
        let node = Node::start_with(&[NG]);
        let ng = node.ng();
        let boot_id = node.api.read("/v1/node")["boot_id"].take();
        let send = |text: &str| ng.raw(text.replace("<SDP>", CAPTURED));
        let ids = "7:call-id10:alice-call13:received-froml3:IP49:127.0.0.1e8:from-tag9:alice-tag";
        let answer = CAPTURED.replace("1550", "1560");

        assert_eq!(send("0_9440_0 d7:command4:pinge"), json!({"result": "pong", "mc-boot-id": boot_id}));
        let offered = send(&format!(
            "0_9441_0 d8:supportsl10:load limite3:sdp263:<SDP>5:group21:sip:fire1@example.org\
             8:mcptt-id25:sip:alice@example.org;a=b8:priority1:53:ICE6:remove3:TOSi184e12:delete delayi0e\
             12:delete-delay1:04:name5:Alice1:x1:11:x1:25:empty0:5:flagsl9:emergency5:Smithe7:replacel6:origine\
             {ids}7:command5:offere"
        ));
        assert!(!offered["sdp"].as_str().unwrap().contains("127.0.0.1\r"), "{offered}");
        let to = "6:to-tag14:9445SIPpTag011";
        let answered =
            send(&format!("0_9441_1 d8:supportsl10:load limite3:sdp263:{answer}{ids}{to}7:command6:answere"));
        assert_mentions(answered["sdp"].as_str().unwrap(), &["a=fmtp:99 mode-change-capability=2;max-red=0\r\n"]);
        let state = send(&format!("0_9441_2 d8:supportsl10:load limite{ids}{to}7:command5:querye"));
        assert_has(&state, json!({"result": "ok", "mc-kind": "private", "mc-talkers": ["alice-tag"]}));
        assert_eq!(state["tags"]["9445SIPpTag011"]["mc-remote"], "127.0.0.1:15600");
        let deleted = send(&format!("0_9441_4 d8:supportsl10:load limite{ids}7:command6:deletee"));
        assert_has(&deleted, json!({"result": "ok", "totals": {"RTP": {"packets": 0}}}));
        node.assert_holds(0, 0);

        let leg = "32:1dfa64cc8382b15865851c7150e847fa";
        let ids = format!(
            "7:call-id21:sip:fire1@example.org10:via-branch{leg}13:received-froml3:IP49:127.0.0.1e8:from-tag{leg}"
        );
        let joined = send(&format!(
            "0_10469_0 d8:supportsl10:load limite3:sdp263:<SDP>7:mc-user21:sip:alice@example.org11:mc-priority1:5\
             5:flagsl7:mc-joine{ids}7:command5:offere"
        ));
        assert_mentions(joined["sdp"].as_str().unwrap(), &["mc_queueing;mc_priority=5;mc_implicit_request"]);
        assert_eq!(send(&format!("0_10468_3 d8:supportsl10:load limite{ids}7:command6:deletee"))["result"], "ok");
        node.assert_holds(0, 0);
    });
}

/// These requests follow OpenSIPS's source code; OpenSIPS itself has not been run against the node. From version 3.6
/// on, its `delete` has no `from-tag`.
#[test]
fn opensips_forms_are_understood() {
    isolated(|| {
        let node = Node::start_with(&[NG]);
        let ng = node.ng();
        let from = "13:received-froml3:IP49:127.0.0.1e";
        for (number, leg) in ["leg-1", "leg-2"].into_iter().enumerate() {
            let sdp = CAPTURED.replace("1550", &format!("155{number}"));
            let keys = format!("5:flagsl13:trust-address7:mc-join12:mc-leg={leg}e7:call-id4:fire{from}8:from-tag1:a");
            assert_eq!(ng.raw(format!("4711_812_{number} d3:sdp263:{sdp}{keys}7:command5:offere"))["result"], "ok");
        }
        assert_eq!(
            ng.raw(format!("4711_812_2 d3:sdp263:{CAPTURED}7:call-id4:call{from}8:from-tag1:a7:command5:offere"))["result"],
            "ok"
        );
        node.assert_holds(2, 4);

        for (number, keys) in
            ["7:call-id4:fire", "6:mc-leg5:leg-17:call-id4:fire", "7:call-id4:call"].iter().enumerate()
        {
            assert_eq!(ng.raw(format!("4711_813_{number} d{keys}{from}7:command6:deletee"))["result"], "ok");
        }

        node.assert_holds(1, 1);
        node.api.read("/v1/calls/fire/legs/leg-2");
    });
}

#[test]
fn rtpengine_client_drives_a_group_and_a_private_call() {
    isolated(|| {
        let node = Node::start_with(&[NG]);
        let private =
            json!({"call-id": "ab", "from-tag": "a", "replace": ["origin", "session-connection"], "ICE": "remove"});
        let commands = json!([
            ["ping", {}],
            ["offer", {"call-id": "fire", "from-tag": "a", "flags": ["mc-join"], "mc-priority": 4, "mc-privacy": true, "sdp": CAPTURED}],
            ["offer", merged(private.clone(), json!({"sdp": CAPTURED}))],
            ["answer", merged(private.clone(), json!({"to-tag": "b", "sdp": CAPTURED.replace("1550", "1560")}))],
            ["query", private],
            ["delete", private],
            ["query", private],
            ["publish", private],
        ]);

        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/rtpengine-client/send.js");
        let port = node.ng_address().port().to_string();
        let replies: Vec<Value> = serde_json::from_str(&Process::output(tool("node").args([
            script,
            "127.0.0.1",
            &port,
            &commands.to_string(),
        ])))
        .unwrap();

        let results: Vec<_> = replies.iter().map(|reply| reply["result"].as_str().unwrap()).collect();
        assert_eq!(results, ["pong", "ok", "ok", "ok", "ok", "ok", "error", "error"]);
        assert_has(
            &node.api.read("/v1/calls/fire/legs/a"),
            json!({"priority": 4, "privacy": true, "local_sdp": replies[1]["sdp"]}),
        );
        assert_eq!(
            replies[4]["tags"]["a"]["mc-local"],
            address(replies[3]["sdp"].as_str().unwrap(), "audio").to_string()
        );
        node.assert_holds(1, 1);
    });
}

#[test]
fn json_is_answered_in_json() {
    let node = Node::start_with(&[NG]);
    let ng = node.ng();
    let alice = Client::bind("alice", own_loopback());
    let cookie = "c".repeat(255);
    let send = |text: String| {
        let mut buffer = [0; 1401];
        ng.socket.send(format!("{cookie} {text}").as_bytes()).unwrap();
        let length = receive_datagram(&ng.socket, &mut buffer).unwrap();
        assert!(length <= 1400);
        serde_json::from_slice::<Value>(&buffer[cookie.len()..length]).unwrap()
    };
    let keys = json!({"command": "offer", "mc-priority": 3, "mc-dispatcher": true, "ICE": null});

    let answer = send(join(&alice, keys).to_string());

    assert_has(&node.api.read("/v1/calls/fire/legs/alice"), json!({"dispatcher": true, "local_sdp": answer["sdp"]}));
    assert_eq!(floor_parameters(answer["sdp"].as_str().unwrap()), "mc_queueing;mc_priority=3");
    assert_eq!(send(json!({"command": "query", "call-id": "fire"}).to_string())["mc-legs"], 1);
    for bad in [json!({"command": "\"".repeat(2000)}).to_string(), "{\"a\":".repeat(10_000)] {
        assert_eq!(send(bad)["result"], "error");
    }
}

#[test]
fn sdp_is_found_in_a_multipart_body() {
    let node = Node::start_with(&[NG]);
    let ng = node.ng();
    let alice = Client::bind("alice", own_loopback());
    let body = format!("A preamble\r\n--b\r\nContent-Type: application/sdp\r\n\r\n{}--b--", alice.sdp(""));

    let answer = ng.sdp("offer", join(&alice, json!({"sdp": body})));

    assert_eq!(ng.sdp("offer", join(&alice, json!({"sdp": alice.sdp("")}))), answer);
    assert_eq!(node.api.patch("/v1/calls/fire/legs/alice", json!({"sdp": body})).expect(200)["local_sdp"], answer);
}

#[test]
fn one_who_answers_with_a_number_of_its_own_is_heard_under_either() {
    let node = Node::start_with(&[NG]);
    let ng = node.ng();
    let call = node.call("fire", json!({}));
    let alice = call.add("alice", json!({"payload_type": 110, "codec": "amr-wb"}));
    let [bob, carol] = ["bob", "carol"].map(|name| {
        let mut client = Client::bind(name, call.ip);
        client.follow(&ng.sdp("offer", join(&client, json!({"flags": ["mc-invite"]}))));
        ng.sdp("answer", join(&client, json!({"sdp": client.phone_sdp(&AMR_WB.replace("97", "104"))})));
        client
    });

    call.act("request", &bob);
    for (sent, heard) in [(97, [110, 104]), (104, [110, 104]), (101, [101, 101])] {
        let mut packet = bob.speak_as(sent);
        packet[1] = heard[0];
        alice.hear(&packet);
        // Carol's phone gets the packet with the numbers and the marker bit of its own stream.
        let renumbered = carol.media.receive();
        assert_eq!((renumbered[1] & 0x7f, &renumbered[12..]), (heard[1], &packet[12..]));
    }
}

#[test]
fn a_group_that_is_replayed_keeps_its_origin_and_ends_with_its_last_leg() {
    let mut node = Node::start_with(&[NG]);
    let alice = Client::bind("alice", own_loopback());
    let holding = json!({"sdp": alice.sdp_with(&format!("{AMR_WB}\r\na=sendonly"), "")});
    let [_, held] = [json!({}), holding].map(|keys| node.ng().sdp("offer", join(&alice, keys)));
    let kept = ["/v1/calls/fire", "/v1/calls/fire/legs/alice"].map(|path| (path, node.api.read(path)));

    node.kill_and_restart();
    for (path, body) in kept {
        node.api.put(path, body).expect(201);
    }
    let resumed = node.ng().sdp("offer", join(&alice, json!({})));

    let origin = |sdp: &str| sdp.split(' ').nth(1).unwrap().to_owned();
    assert_eq!((origin(&resumed), address(&resumed, "audio")), (origin(&held), address(&held, "audio")));
    assert!(version(&resumed) > version(&held));
    assert!(node.ng().delete(json!({"call-id": "fire", "from-tag": "alice"})));
    node.assert_holds(0, 0);
}

#[test]
fn a_retransmission_is_answered_again_and_not_carried_out_again() {
    let node = Node::start_with(&[NG]);
    let ng = node.ng();
    let alice = Client::bind("alice", own_loopback());
    let offer = datagram("offer", join(&alice, json!({})));
    let leave = datagram("delete", json!({"call-id": "fire", "from-tag": "alice"}));
    let first = ng.raw(&offer);
    let left = ng.raw(&leave);

    assert_eq!(ng.raw(&offer), first);
    node.assert_holds(0, 0);
    // The same cookie from another proxy, or with another request, is not a retransmission.
    assert_eq!(node.ng().raw(&offer)["result"], "ok");
    assert_eq!(ng.raw(&leave), left);
    node.assert_holds(1, 1);
    ng.raw(offer.replace("5:alice", "5:carol"));
    node.assert_holds(1, 2);
    assert_eq!(node.metric("ng_requests_total", "result=\"repeated\""), 2);
}

#[test]
fn what_cannot_be_done_is_refused_with_a_reason_and_changes_nothing() {
    let node = Node::start_with(&[NG]);
    let ng = node.ng();
    let alice = Client::bind("alice", own_loopback());
    let cases = [
        (json!({"ICE": "force"}), "ICE"),
        (json!({"DTLS": "passive"}), "DTLS"),
        (json!({"transport protocol": "UDP/TLS/RTP/SAVPF"}), "DTLS"),
        (json!({"transport-protocol": "RTP/SAVP"}), "convert"),
        (json!({"rtpp-flags": "replace-origin"}), "rtpp-flags"),
        (json!({"codec": {"transcode": ["PCMA"]}}), "transcodes"),
        (json!({"record call": "yes"}), "record"),
        (json!({"mc-prio": "5"}), "mc-prio"),
        (json!({"mc-priority": "high"}), "priority"),
        (json!({"mc-priority": 256}), "priority"),
        (json!({"mc-urgency": "é".repeat(900)}), "urgency"),
        (json!({"mc-user": "a\r\nb"}), "control"),
        (json!({"mc-record": 1}), "record"),
        (json!({"mc-nat": 1}), "received-from"),
        (json!({"direction": ["inside", "inside"]}), "network"),
        (json!({"sdp": "v=0"}), "m=audio"),
        (json!({"sdp": null}), "sdp"),
        (json!({"call-id": null}), "call-id"),
        (json!({"from-tag": null}), "from-tag"),
    ];

    for (keys, word) in cases {
        ng.refused("offer", join(&alice, keys.clone()), &[word]);
        ng.refused("offer", merged(join(&alice, json!({"flags": []})), keys), &[word]);
    }
    let dtls = alice.phone_sdp("RTP/SAVPF 0\r\na=fingerprint:sha-256 AA:BB");
    ng.refused("offer", join(&alice, json!({"sdp": dtls})), &["DTLS"]);
    let addressed = json!({"flags": ["mc-invite"], "mc-media": alice.media.address()});
    ng.refused("offer", join(&alice, addressed), &["in place of SDP"]);
    ng.refused("answer", join(&alice, json!({})), &["no call"]);
    ng.refused("delete", json!({"call-id": "fire", "flags": ["mc-ned"]}), &["mc-ned"]);
    ng.refused("play media", json!({}), &["play media"]);
    for body in ["d7:command4:ping", "le", &"l".repeat(60_000)] {
        assert_eq!(ng.raw(format!("{} {body}", "c".repeat(255)))["result"], "error");
    }
    node.assert_holds(0, 0);

    let harmless = json!({"ICE": "remove", "DTLS": "off", "record-call": "no", "transport-protocol": "RTP/AVP"});
    ng.sdp("offer", join(&alice, harmless));
    let before = node.api.read("/v1/calls/fire");
    ng.refused("offer", join(&alice, json!({"mc-urgency": "emergency", "mc-bearer": "none"})), &["bearer"]);
    ng.refused("offer", join(&alice, json!({"flags": []})), &["mc-join"]);
    assert_eq!(node.api.read("/v1/calls/fire"), before);
    assert!(ng.delete(join(&alice, json!({"ICE": "force"}))));
}

#[test]
fn only_a_call_that_is_not_here_is_sent_to_another_node() {
    let node = Node::start_with(&[NG, ("--max-legs", "2")]);
    let ng = node.ng();
    let ip = own_loopback();
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| Client::bind(name, ip));
    let kamailio = || json!({"supports": ["load limit"]});
    let private = |keys| merged(join(&carol, json!({"call-id": "private", "flags": []})), keys);
    ng.sdp("offer", join(&alice, kamailio()));

    // The node has room for only one of the private call's two legs.
    assert_eq!(ng.send("offer", private(kamailio()))["result"], "load limit");
    assert_eq!(ng.send("offer", private(json!({})))["error-reason"], "Parallel session limit reached");
    node.assert_holds(1, 1);
    node.api.patch("/v1/node", json!({"draining": true})).expect(200);
    assert_eq!(ng.send("offer", join(&bob, merged(kamailio(), json!({"call-id": "other"}))))["result"], "load limit");
    ng.sdp("offer", join(&bob, kamailio()));
    ng.refused("offer", join(&carol, kamailio()), &["--max-legs"]);
}

#[test]
fn a_query_fits_in_a_datagram_however_long_the_names() {
    let node = Node::start_with(&[NG]);
    let call = node.call("fire", json!({"floor": {"mode": "multi_talker", "max_talkers": 8}}));
    let consoles: Vec<_> =
        (0..8).map(|number| call.add(&number.to_string().repeat(255), json!({"user": "u", "floor": null}))).collect();
    for console in &consoles {
        call.act("request", console);
    }

    let state = node.ng().send("query", json!({"call-id": "fire", "from-tag": consoles[0].name}));

    assert_has(&state, json!({"result": "ok", "mc-legs": 8}));
}

#[test]
fn strangers_and_noise_get_no_reply() {
    let node = Node::start_with(&[NG, ("--ng-allow", "127.0.1.0/24,127.0.0.3")]);
    let stranger = node.ng_from("127.0.0.1");
    let proxy = node.ng_from("127.0.1.9");

    stranger.socket.send(b"1 d7:command4:pinge").unwrap();
    for noise in [&b""[..], b"d7:command4:pinge", b" d7:command4:pinge", b"1 d6:result4:ponge"] {
        proxy.socket.send(noise).unwrap();
    }

    assert_eq!(proxy.send("ping", json!({}))["result"], "pong");
    assert_eq!(node.ng_from("127.0.0.3").send("ping", json!({}))["result"], "pong");
    assert_eq!(["not_allowed", "malformed"].map(|reason| node.metric("ng_drops_total", reason)), [1, 4]);
    stranger.socket.set_nonblocking(true).unwrap();
    assert!(receive_datagram(&stranger.socket, &mut [0; 64]).is_err());
    node.await_log("--ng-allow");
}

#[test]
fn its_options_are_checked() {
    let node = Node::start_with(&[NG]);
    let taken = node.ng_address().to_string();

    Process::run(&mut command("serve", &[("--ng", &taken)])).assert_refused(&["--ng", &taken]);
    Process::run(&mut command("serve", &[("--ng-allow", "127.0.0.0/8")])).assert_refused(&["without --ng"]);
    Process::run(&mut command("serve", &[NG, ("--ng-allow", "127.0.0.0/33")])).assert_refused(&["--ng-allow"]);
    let report = Process::run(&mut command("check", &[("--ng", &taken), ("--webhook", "http://127.0.0.1:9/secret")]));
    assert_mentions(&report.stdout, &["FAIL  ng", "ok    webhook  http://127.0.0.1:9,"]);
}
