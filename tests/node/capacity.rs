//! A node that refuses new calls or legs, because it is draining or has no free ports.

use crate::resources::invited;
use crate::support::*;

#[test]
fn draining_refuses_only_new_calls() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [alice] = call.members(["alice"]);
    node.api.read("/readyz");

    assert_eq!(node.api.patch("/v1/node", json!({"draining": true})).expect(200)["draining"], true);

    node.api.get("/readyz").assert_problem(503, "draining", None);
    node.api.read("/healthz");
    node.api.put("/v1/calls/new", json!({})).assert_problem(503, "draining", None);
    node.api.put("/v1/calls/new/legs/a?create=true", invited()).assert_problem(503, "draining", None);
    node.api.put(&call.path, node.api.read(&call.path)).expect(200);
    let [bob] = call.members(["bob"]);
    alice.burst(&[&bob]);

    node.api.patch("/v1/node", json!({"draining": false})).expect(200);
    node.api.read("/readyz");
    node.api.put("/v1/calls/new", json!({})).expect(201);
}

#[test]
fn a_large_call_shares_ports_between_hosts_and_leaves_the_rest_free() {
    let node = Node::start_with(&[("--ports", "20000-20499"), ("--workers", "1")]);
    let one_host = own_loopback();
    let ports_of = |call: &str, body: &dyn Fn(u16) -> Value| {
        let join = |number| {
            let body = merged(json!({"user": format!("sip:{number}@example.org")}), body(number));
            node.api.put(&format!("/v1/calls/{call}/legs/{number}?create=true"), body).expect(201)["local"]["media"]
                .to_string()
        };
        (0..48).map(join).collect::<std::collections::BTreeSet<_>>().len()
    };

    assert_eq!(ports_of("apart", &|_| json!({"media": format!("{}:4000", own_loopback())})), 8 + 2);
    assert_eq!(ports_of("together", &|number| json!({"media": format!("{one_host}:{}", 4000 + number)})), 48);
    assert_eq!(ports_of("invited", &|_| json!({"invite": true})), 48);
}

#[test]
fn ports_run_out_only_for_one_address_or_one_nat() {
    let node = Node::start_with(&[("--ports", "20000-20007"), ("--workers", "1")]);
    let call = node.call("fire", json!({}));
    let one_address = json!({"user": "sip:gateway@example.org", "media": format!("{}:4000", own_loopback())});
    let one_nat = merged(invited(), json!({"nat_ip": own_loopback()}));

    for (name, body) in [("address", one_address), ("nat", one_nat)] {
        let put = |number: u8| node.api.put(&call.leg_path(&format!("{name}-{number}")), body.clone());
        assert_ne!(put(1).expect(201)["local"], put(2).expect(201)["local"]);
        put(3).assert_problem(503, "ports_exhausted", None);
        // A port that was just freed is normally left unused for a while, but the node reuses it rather than refuse a
        // join.
        node.api.delete(&call.leg_path(&format!("{name}-1"))).expect(204);
        put(3).expect(201);
    }

    let [alice, bob, carol] = call.members(["alice", "bob", "carol"]);
    alice.burst(&[&bob, &carol]);
    assert_eq!(node.api.read("/v1/node")["legs"], 7);
}
