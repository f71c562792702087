//! The event stream.

use crate::support::http::Events;
use crate::support::*;

fn next_few<const N: usize>(events: &mut Events) -> [String; N] {
    [(); N].map(|()| {
        let event = events.next();
        let words = ["type", "call", "leg"].map(|name| event[name].as_str().unwrap_or_default());
        words.join(" ").trim().into()
    })
}

/// Makes the talker `console` of the call `fire` release and request the floor many times. Each round causes three
/// events, and the total is more than the node keeps.
pub(crate) fn flood(node: &Node) {
    let act = |action| json!({"method": "POST", "path": "/v1/calls/fire/floor", "body": {"action": action, "leg": "console"}});
    let requests: Vec<_> = ["release", "request"].map(act).into_iter().cycle().take(2000).collect();
    for _ in 0..7 {
        node.api.post("/v1/batch", json!({"requests": requests})).expect(200);
    }
}

#[test]
fn the_floor_is_told_as_it_happens() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let carol = call.join("carol", json!({"queueing": false}));
    let mut events = node.api.events("", None);

    alice.take_floor(&[&bob, &carol]);
    let granted = events.find("floor.granted");
    bob.request();
    bob.expect_position(1);
    carol.request();
    carol.expect(DENY);
    call.act("revoke", &alice);
    call.act("release", &alice);
    call.act("release", &bob);

    assert_has(&granted, json!({"call": "fire", "leg": "alice"}));
    let time = granted["time"].as_str().unwrap();
    let seconds: u64 = Process::output(tool("date").args(["+%s", "--date", time])).trim().parse().unwrap();
    assert!(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs().abs_diff(seconds) < 600, "{time} is not now");
    let expected = [
        "floor.queued fire bob",
        "floor.denied fire carol",
        "floor.revoked fire alice",
        "floor.released fire alice",
        "floor.granted fire bob",
        "floor.released fire bob",
        "floor.idle fire",
    ];
    assert_eq!(next_few(&mut events), expected);
}

#[test]
fn a_reader_can_filter_and_resume() {
    let node = Node::start();
    let [fire, police] = ["fire", "police"].map(|id| node.call(id, json!({})));
    let [alice, bob] = fire.members(["alice", "bob"]);
    let [carol, dave] = police.members(["carol", "dave"]);
    let mut all = node.api.events("", None);
    let mut filtered = police.events();

    alice.take_floor(&[&bob]);
    assert_eq!(all.find("floor.granted")["call"], "fire");
    let first = all.last_id;
    carol.take_floor(&[&dave]);
    assert_eq!(all.find("floor.granted")["call"], "police");
    alice.free_floor(&[&bob]);

    assert_eq!(next_few(&mut filtered), ["floor.granted police carol"]);
    assert_eq!(filtered.last_id, all.last_id);
    let missed = ["floor.granted police carol", "floor.released fire alice", "floor.idle fire"];
    assert_eq!(next_few(&mut node.api.events("", Some(first))), missed);
    assert_eq!(next_few::<2>(&mut node.api.events("?call=fire", Some(first))), missed[1..]);
    let refusal = node.api.send("GET", "/v1/events", &[("Last-Event-ID", "yesterday")], b"");
    refusal.assert_problem(400, "invalid", Some("Last-Event-ID"));
}

#[test]
fn ids_rise_across_a_restart_and_the_gap_is_told() {
    let grant = |node: &Node, events: &mut Events| {
        let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
        alice.take_floor(&[&bob]);
        events.find("floor.granted");
        events.last_id
    };
    let mut node = Node::start();
    let before = grant(&node, &mut node.api.events("", None));

    node.kill_and_restart();

    let mut resumed = node.api.events("", Some(before));
    assert_eq!(resumed.next()["type"], "events.lost");
    assert!(resumed.last_id > before);
    assert!(grant(&node, &mut resumed) > before);
}

#[test]
fn an_event_names_the_user_of_its_leg_even_if_the_leg_has_gone() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [first, _] = ["first", "second"].map(|leg| call.add(leg, json!({"user": "sip:ann@example", "floor": null})));
    let mut events = call.events();
    call.act("request", &first);
    assert_has(&events.find("floor.granted"), json!({"leg": "first", "user": "sip:ann@example"}));

    // Another user has the leg's name by the time that the worker reports the end of the burst.
    let path = call.leg_path("first");
    let body = json!({"user": "sip:ben@example", "media": format!("{}:4000", own_loopback())});
    let requests = json!([{"method": "DELETE", "path": path}, {"method": "PUT", "path": path, "body": body}]);
    node.api.post("/v1/batch", json!({"requests": requests})).expect(200);
    assert_has(&events.find("floor.released"), json!({"leg": "first", "user": "sip:ann@example", "reason": "left"}));
    assert_eq!(events.find("floor.idle").get("user"), None);

    node.api.patch(&path, json!({"expires_s": 1})).expect(200);
    assert_has(&events.find("leg.expired"), json!({"leg": "first", "user": "sip:ben@example"}));

    let dave = node.session("dave", json!({}));
    node.api.put(&call.leg_path("third"), json!({"session": "dave"})).expect(201);
    dave.expect_connect(&call.id);
    dave.acknowledge(session::ACCEPTED);
    assert_has(&events.find("session.connected"), json!({"leg": "third", "user": dave.user}));
}

#[test]
fn a_reader_from_zero_gets_the_oldest_event_and_no_loss() {
    let node = Node::start();
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    alice.take_floor(&[&bob]);

    assert_eq!(next_few(&mut node.api.events("", Some(0))), ["floor.granted fire alice"]);
}
