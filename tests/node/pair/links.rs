//! Linked calls in a failover.

use super::etcd::*;
use crate::support::*;

#[test]
fn standby_follows_links_and_serves_them() {
    with_etcd(&[], |_| {
        let mut active = start_active(&[]);
        let standby = start_standby(&[]);
        let [[mut alice], [mut bob]] =
            [("fire", "alice"), ("police", "bob")].map(|(id, name)| active.call(id, json!({})).members([name]));
        let link = |call: &str, upstream: &str| {
            active.api.put(&format!("/v1/calls/{call}/legs/up"), json!({"link": upstream})).expect(201)
        };
        link("police", "fire");
        await_node(&standby, json!({"legs": 3}));
        active.api.delete("/v1/calls/police/legs/up").expect(204);
        let leg = link("fire", "police");
        alice.take_floor(&[&bob]);
        wait_until("the link to be turned round", || standby.api.get("/v1/calls/fire/legs/up").status == 200);

        active.kill();
        give_address(&standby);
        for client in [&mut alice, &mut bob] {
            [&mut client.media, &mut client.floor]
                .into_iter()
                .for_each(|port| port.node.set_ip([192, 0, 2, 100].into()));
            client.expect(IDLE);
        }

        assert_eq!(standby.api.read("/v1/calls/fire/legs/up"), leg);
        alice.burst(&[&bob]);
    });
}
