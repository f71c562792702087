//! `POST /v1/batch`, which carries many requests in one.

use crate::resources::invited;
use crate::support::*;

pub(crate) fn statuses(reply: &Value) -> Vec<u64> {
    reply["responses"].as_array().unwrap().iter().map(|response| response["status"].as_u64().unwrap()).collect()
}

#[test]
fn requests_are_carried_out_in_order_and_each_on_its_own() {
    let Node { api, .. } = &Node::start();
    let leg = "/v1/calls/fire/legs/alice";
    let requests = json!([
        {"method": "PUT", "path": leg, "body": invited()},
        {"method": "PUT", "path": format!("{leg}?create=true"), "body": invited()},
        {"method": "PATCH", "path": leg, "body": {"priority": 999}},
        {"method": "GET", "path": leg},
        {"method": "POST", "path": format!("{leg}?method=PATCH"), "body": {"priority": 7}},
        {"method": "GET", "path": "/v1/calls/fire/legs?limit=5"},
        {"method": "DELETE", "path": leg},
        {"method": "GET", "path": "/v1/calls/fire"},
        {"path": "/v1/calls/fire"},
        {"method": "POST", "path": "/v1/batch", "body": {"requests": []}},
        {"method": "GET", "path": "/v1/events"},
        {"method": "PUT", "path": "/v1/calls/last"},
    ]);

    let reply = api.post("/v1/batch", json!({"requests": requests})).expect(200);

    assert_eq!(statuses(&reply), [404, 201, 400, 200, 200, 200, 204, 404, 400, 400, 400, 201]);
    let body = |index: usize| &reply["responses"][index]["body"];
    assert_has(body(2), json!({"code": "invalid", "field": "priority"}));
    assert_eq!([&body(3)["priority"], &body(5)["items"][0]["priority"]], [0, 7]);
    assert_has(&api.read("/v1/node"), json!({"calls": 1, "legs": 0}));
}
