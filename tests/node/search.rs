//! The `search` parameter of lists, and the count of a call's legs.

use crate::support::*;

#[test]
fn a_search_finds_ids_groups_and_users_in_either_case() {
    let node = Node::start();
    node.call("fire", json!({"group": "sip:Łódź@example"}));
    node.call("police", json!({}));
    for (leg, user) in [("a", "sip:Chief@example"), ("chief-2", "sip:b@example"), ("z", "sip:z@example")] {
        node.api.put(&format!("/v1/calls/fire/legs/{leg}"), json!({"user": user, "invite": true})).expect(201);
    }
    node.api.put("/v1/calls/fire/legs/up", json!({"user": "sip:hq@example", "link": "police"})).expect(201);
    node.api.put("/v1/sessions/s", json!({"user": "sip:chief@example", "invite": true})).expect(201);
    let found = |path: &str| -> Vec<_> {
        node.api.read(path)["items"].as_array().unwrap().iter().map(|item| item["id"].clone()).collect()
    };

    assert_eq!(found("/v1/calls?search=LIC"), ["police"]);
    assert_eq!(found("/v1/calls?search=%C5%82%C3%93d"), ["fire"]);
    assert_eq!(found("/v1/calls?search="), ["fire", "police"]);
    assert_eq!(found("/v1/calls/fire/legs?search=chief"), ["a", "chief-2"]);
    assert_eq!(found("/v1/calls/fire/legs?search=chief&after=a"), ["chief-2"]);
    assert_eq!(found("/v1/calls/fire/legs?search=hq"), ["up"]);
    assert_eq!(found("/v1/sessions?search=chief"), ["s"]);
    assert!(found("/v1/sessions?search=.*").is_empty());
    node.api.get(&format!("/v1/calls?search={}", "x".repeat(256))).assert_problem(400, "invalid", Some("search"));

    let counted = node.api.read("/v1/calls/fire?counts=true");
    assert_eq!(counted["leg_count"], 4);
    assert_eq!(node.api.read("/v1/calls?counts=true")["items"][0], counted);
    assert_eq!(node.api.put("/v1/calls/fire", counted).expect(200).get("leg_count"), None);
}
