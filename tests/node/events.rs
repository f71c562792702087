//! The event stream, and polling for events.

use std::io::Write;
use std::net::TcpStream;

use crate::state::State;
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
    dave.expect_connect("fire");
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

/// Returns the types of the events, and where the next poll begins.
#[track_caller]
fn poll(node: &Node, query: &str) -> (Vec<String>, u64) {
    let page = node.api.read(&format!("/v1/events/poll?{query}"));
    let types = page["items"].as_array().unwrap().iter().map(|event| event["type"].as_str().unwrap().into());
    (types.collect(), page["next"].as_u64().unwrap())
}

#[test]
fn a_poller_pages_filters_and_resumes() {
    let node = Node::start();
    let [fire, police] = ["fire", "police"].map(|id| node.call(id, json!({})));
    let [alice, _bob] = fire.members(["alice", "bob"]);
    let [carol, _dave] = police.members(["carol", "dave"]);
    let mut stream = node.api.events("", None);
    let (none, start) = poll(&node, "");
    assert_eq!(none, [""; 0]);

    fire.act("request", &alice);
    fire.act("release", &alice);
    police.act("request", &carol);
    let granted = merged(stream.find("floor.granted"), json!({"id": stream.last_id}));
    stream.find("floor.granted");
    let end = stream.last_id;

    assert_eq!(node.api.read("/v1/events/poll?after=0&limit=1")["items"], json!([granted]));
    let (first, next) = poll(&node, &format!("after={start}&limit=2"));
    assert_eq!(first, ["floor.granted", "floor.released"]);
    assert_eq!(poll(&node, &format!("after={next}&call=fire")), (vec!["floor.idle".into()], end));
    assert_eq!(poll(&node, &format!("after={start}&call=quiet")), (vec![], end));
    assert_eq!(poll(&node, ""), (vec![], end));
    for (query, field) in [("after=-1", "after"), ("limit=0", "limit"), ("wait_s=61", "wait_s"), ("call=", "call")] {
        node.api.get(&format!("/v1/events/poll?{query}")).assert_problem(400, "invalid", Some(field));
    }
    node.api.get("/v1/events/poll?since=1").assert_problem(400, "unknown_field", Some("since"));
}

#[test]
fn a_poller_that_is_too_far_behind_is_told_once_and_gets_bounded_pages() {
    let mut node = Node::start();
    let call = node.call("fire", json!({}));
    let [console, _recorder] = ["console", "recorder"].map(|name| call.add(name, json!({"floor": null})));
    let (_, start) = poll(&node, "");
    call.act("request", &console);
    flood(&node);
    wait_until("the last grant", || node.metric("events_total", "type=\"floor.granted\"") == 7001);

    let (first, next) = poll(&node, &format!("after={start}&limit=1"));
    assert_eq!(first, ["events.lost"]);
    let (second, next) = poll(&node, &format!("after={next}&limit=100000"));
    assert!(second.len() == 512 && !second.contains(&first[0]), "{second:?}");

    node.kill_and_restart();
    let (after_restart, next) = poll(&node, &format!("after={next}"));
    assert_eq!(after_restart, ["events.lost"]);
    assert_eq!(poll(&node, &format!("after={next}")), (vec![], next));
}

#[test]
fn a_waiting_poll_ends_with_an_event_and_does_not_hold_up_a_take_over() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({"timers_ms": {"max_duration": 300}}));
    let [alice, _bob] = call.members(["alice", "bob"]);
    assert_eq!(poll(&node, "after=0&wait_s=60").0, ["call.max_duration"]);

    let (_, next) = poll(&node, "call=quiet");
    let mut waiting = TcpStream::connect(node.ready["url"].as_str().unwrap().trim_start_matches("http://")).unwrap();
    waiting.set_read_timeout(Some(TIMEOUT)).unwrap();
    write!(waiting, "GET /v1/events/poll?call=quiet&wait_s=60 HTTP/1.0\r\n\r\n").unwrap();
    // The node has begun the poll by the time that it has answered a later request and a new process has started.
    node.api.read("/v1/node");
    node.take_over(&[]);

    assert_mentions(&std::io::read_to_string(waiting).unwrap(), &[" 200 ", r#""items":[]"#]);
    node.existing_call("fire").act("request", &alice);
    let (after, _) = poll(&node, &format!("after={next}&wait_s=60"));
    assert!(!after.is_empty() && !after.contains(&"events.lost".into()), "{after:?}");
}
