//! The `location` of a leg, which goes with its implicit floor request.

use crate::state::{State, await_saved};
use crate::support::*;

const CELL: &str = "0001001000110100010101100111";

#[test]
fn floor_taken_has_the_legs_location_as_far_as_its_rights_allow() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({}));
    let [bob] = call.members(["bob"]);
    let location = json!({"latitude": 0x44_77_c9, "longitude": 0xf8_3b_b8, "ecgi": format!("310410{CELL}")});

    let alice = call.add("alice", json!({"location": location, "request_floor": true}));

    alice.expect(GRANTED);
    assert_eq!(bob.expect_taken_by(&alice).value(field::LOCATION), [6, 0x44, 0x77, 0xc9, 0xf8, 0x3b, 0xb8]);
    alice.free_floor(&[&bob]);
    tshark::read(&[&bob]).assert_got(&bob, "Floor Taken", json!({"location_type": 6}));
    for (change, shown) in [
        (
            json!({"location": {"latitude": null, "longitude": null}}),
            Some(&[1, 0x13, 0x00, 0x14, 1, 0x23, 0x45, 0x67][..]),
        ),
        (json!({"location": {"ecgi": format!("26201{CELL}")}}), Some(&[1, 0x62, 0xf2, 0x10, 1, 0x23, 0x45, 0x67])),
        (json!({"hide_location": true}), None),
        (json!({"hide_location": false, "privacy": true}), None),
        (json!({"privacy": false, "location": null}), None),
    ] {
        call.change_leg(&alice, merged(change, json!({"request_floor": true})));
        alice.expect(GRANTED);
        assert_eq!(bob.expect(TAKEN).get(field::LOCATION), shown);
        alice.free_floor(&[&bob]);
    }

    let leg = call.change_leg(&alice, json!({"location": location}));
    let path = call.leg_path("alice");
    await_saved(&node);
    node.kill_and_restart();
    assert_has(
        &node.api.put(&path, leg.clone()).expect(200),
        json!({"location": location, "revision": leg["revision"]}),
    );
}

#[test]
fn bad_location_is_refused_with_its_field() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [alice] = call.members(["alice"]);

    for (location, code, field) in [
        (json!("here"), "invalid", "location"),
        (json!({"latitude": 48.1, "longitude": 11}), "invalid", "location.latitude"),
        (json!({"latitude": 1}), "invalid", "location.longitude"),
        (json!({"latitude": 1, "longitude": 1 << 24}), "invalid", "location.longitude"),
        (json!({"ecgi": CELL}), "invalid", "location.ecgi"),
        (json!({"ecgi": format!("26201{}2", &CELL[1..])}), "invalid", "location.ecgi"),
        (json!({"ecgi": format!("2620ä{CELL}"), "latitude": 1, "longitude": 1}), "invalid", "location.ecgi"),
        (json!({"altitude": 1}), "unknown_field", "location.altitude"),
    ] {
        node.api.patch(&call.leg_path("alice"), json!({"location": location})).assert_problem(400, code, Some(field));
    }
    assert_eq!(call.leg(&alice)["location"], Value::Null);
}
