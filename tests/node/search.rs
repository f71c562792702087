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

#[test]
fn the_legs_of_all_calls_are_searched_in_bounded_steps_that_miss_none() {
    let node = Node::start();
    let put = |path: String, user| json!({"method": "PUT", "path": path, "body": {"user": user, "invite": true}});
    let crowd = (0..5_500).map(|number| put(format!("/v1/calls/crowd/legs/{number}?create=true"), "sip:other@example"));
    let chiefs = ["a%2Fb%252F/legs/x%2F1", "a%2Fb%252F/legs/x%2F2", "crowd/legs/z", "police/legs/a"];
    let chiefs = chiefs.map(|path| put(format!("/v1/calls/{path}?create=true"), "sip:Chief@example"));
    for requests in crowd.chain(chiefs).collect::<Vec<_>>().chunks(1_000) {
        node.api.post("/v1/batch", json!({"requests": requests})).expect(200);
    }
    let page = |after: &Value| {
        let cursor = after.as_str().map(|after| format!("&after={}", after.replace('%', "%25"))).unwrap_or_default();
        let page = node.api.read(&format!("/v1/legs?search=chief&limit=1{cursor}"));
        let names = page["items"].as_array().unwrap().iter().map(|leg| json!([leg["call"], leg["id"]]));
        (names.collect::<Value>(), page["next"].clone())
    };

    let mut after = Value::Null;
    let in_odd_call = |leg| json!([["a/b%2F", leg]]);
    for expected in [in_odd_call("x/1"), in_odd_call("x/2"), json!([]), json!([["crowd", "z"]])] {
        let (found, next) = page(&after);
        assert_eq!(found, expected);
        after = next;
    }
    node.api.delete("/v1/calls/crowd").expect(204);
    assert_eq!(page(&after), (json!([["police", "a"]]), Value::Null), "a cursor outlasts its call");
    node.api.get("/v1/legs?after=police").assert_problem(400, "invalid", Some("after"));
}
