//! How a standby follows the active node's changes, and what it does when it gets the address.

use rustix::process::Signal;

use super::etcd::*;
use crate::state::world::World;
use crate::state::{assert_same, await_saved, boot_id, everything};
use crate::support::client::Port;
use crate::support::session::ACCEPTED;
use crate::support::*;

/// Makes the client send to the standby's own address. In a real pair, both nodes use the same address.
fn turn_to_standby(client: &mut Client) {
    for Port { node, .. } in [&mut client.media, &mut client.floor] {
        node.set_ip([192, 0, 2, 100].into());
    }
}

#[test]
fn standby_has_every_kind_of_resource_after_random_changes_and_refuses_its_own() {
    with_etcd(&[], |_| {
        let mut active = start_active(&[]);
        let standby = start_standby(&[("--workers", "3")]);
        let mut worlds = [1, 2].map(World::new);
        for _ in 0..60 {
            worlds.iter_mut().for_each(|world| world.step(&active.api).unwrap());
        }
        let booted = boot_id(&active);
        let last = active.call("last", json!({})).path;
        wait_until("the last change", || standby.api.get(&last).status == 200);

        worlds.iter_mut().for_each(|world| world.check(&standby.api));
        assert_has(&standby.api.read("/healthz"), json!({"role": "standby", "loaded": true, "store": "up"}));
        let refused = [
            standby.api.get("/readyz"),
            standby.api.delete(&last),
            standby.api.post(&format!("{last}/floor"), json!({"action": "clear_queue"})),
        ];
        refused.iter().for_each(|reply| reply.assert_problem(503, "standby", None));
        active.api.patch("/v1/node", active.api.read("/v1/node")).expect(200);
        assert_eq!((standby.metric("packets_sent_total", ""), standby.metric("active", "")), (0, 0));

        active.kill();
        give_address(&standby);
        for _ in 0..20 {
            worlds.iter_mut().for_each(|world| world.step(&standby.api).unwrap());
        }
        worlds.iter_mut().for_each(|world| world.check(&standby.api));
        assert_eq!(boot_id(&standby), booted);
    });
}

#[test]
fn node_that_is_demoted_goes_silent_though_it_has_its_address_and_serves_when_the_other_lets_go() {
    with_etcd(&[], |_| {
        let first = start_active(&[]);
        let second = start_standby(&[]);
        let [alice, bob] = first.call("fire", json!({})).members(["alice", "bob"]);
        alice.take_floor(&[&bob]);
        let epoch = await_node(&second, json!({"legs": 2}))["epoch"].take();

        give_address(&second);
        second.call("later", json!({}));
        let demoted = await_node(&first, json!({"role": "standby", "calls": 2}));
        assert!(demoted["epoch"].as_u64() > epoch.as_u64());
        alice.speak();
        first.await_drops("standby", 1);
        bob.media.assert_empty();

        take_address(&second);
        await_node(&first, json!({"role": "active", "calls": 2}));
        first.call("last", json!({}));
        await_node(&second, json!({"role": "standby", "calls": 3}));
    });
}

#[test]
fn failover_tells_idle_calls_repeats_an_unanswered_connect_and_starts_expiry_anew() {
    with_etcd(&[], |_| {
        let mut active = start_active(&[]);
        let standby = start_standby(&[]);
        let call = active.call("fire", json!({}));
        let mut alice = call.join("alice", json!({}));
        let mut ringing = active.session("ringing", json!({}));
        call.ring(&ringing, json!({}));
        ringing.expect_connect("fire");
        let mut events = active.api.events("", None);
        call.add("brief", json!({"expires_s": 2}));
        call.act("request", &alice);
        events.find("floor.granted");
        alice.expect(GRANTED);
        ringing.expect(IDLE);
        ringing.expect(TAKEN);
        await_node(&standby, json!({"legs": 3}));
        active.kill();
        // This is a fixed wait on purpose: the leg's expiry time must pass while the node is still a standby.
        std::thread::sleep(std::time::Duration::from_millis(2100));

        give_address(&standby);
        let mut resumed = standby.api.events("", Some(events.last_id));
        resumed.last_id = events.last_id;
        assert_eq!(resumed.next()["type"], "events.lost");
        [&mut alice, &mut ringing].into_iter().for_each(turn_to_standby);
        alice.expect(IDLE);
        ringing.expect_connect("fire");
        ringing.acknowledge(ACCEPTED);
        assert_eq!(resumed.find("session.connected")["leg"], "ringing");
        assert_eq!(resumed.find("leg.expired")["leg"], "brief");
    });
}

#[test]
fn standby_whose_changes_were_compacted_loads_anew() {
    with_etcd(&[], |etcd| {
        let active = start_active(&[]);
        let standby = start_standby(&[]);
        active.call("ended", json!({})).members(["alice", "bob"]);
        await_node(&standby, json!({"legs": 2}));

        standby.process.signal(Signal::STOP);
        etcd.kill();
        etcd.restart();
        await_saved(&active);
        active.api.delete("/v1/calls/ended").expect(204);
        active.call("fire", json!({})).members(["carol"]);
        await_saved(&active);
        etcd.compact();
        standby.process.signal(Signal::CONT);

        await_node(&standby, json!({"legs": 1, "loaded": true}));
        standby.await_log("the store must be loaded anew");
        assert_same(&everything(&standby.api), &everything(&active.api));
    });
}

#[test]
fn standby_that_lacks_a_port_says_so_and_serves_the_rest() {
    with_etcd(&[], |etcd| {
        let mut active = start_active(&[]);
        let standby = start_standby(&[("--ports", "20000-20031")]);
        let call = active.call("fire", json!({}));
        let booted = boot_id(&active);
        call.add("kept", json!({"local": {"media": format!("{ADDRESS}:20000")}}));
        call.add("lost", json!({"local": {"media": format!("{ADDRESS}:20060")}}));
        wait_until("the leg to be counted", || standby.metric("standby_unservable_records", "") == 1);

        active.kill();
        give_address(&standby);
        await_saved(&standby);

        assert_ne!(await_node(&standby, json!({"legs": 1}))["boot_id"], booted);
        assert_mentions(
            &etcd.ctl("get --prefix --keys-only /floorplane/north/records/set-aside/"),
            &["calls/fire/legs/lost"],
        );
    });
}

#[test]
fn standby_binds_both_families_and_its_links_before_it_has_the_addresses_and_needs_them_all() {
    with_etcd(&[], |_| {
        host::ip("link add near numtxqueues 2 numrxqueues 2 up type veth peer name far");
        host::ip("link set far up");
        host::ip("address add 192.0.2.11/24 dev near");
        let active = start_active(&[]);
        let bearer = json!({"tmgi": "000002", "subchannels": [{"media": "232.0.1.2:9002"}]});
        active.api.put("/v1/bearers/lan", bearer).expect(201);

        let addresses = format!("192.0.2.100={ADDRESS},2001:db8::100");
        let standby = Node::start_with(&[STATE, ("--media-ip", &addresses), ("--egress", "xdp")]);
        assert_has(&standby.api.read("/v1/node"), json!({"role": "standby", "bearers": 1, "egress": "xdp"}));

        host::ip("address add 192.0.2.100/24 dev near");
        active.call("fire", json!({}));
        await_node(&standby, json!({"role": "standby", "calls": 1}));
        host::ip("address add 2001:db8::100/64 dev near nodad");
        await_node(&standby, json!({"role": "active", "store": "up"}));
        let call = standby.existing_call("fire");
        let [alice, bob] =
            ["alice", "bob"].map(|name| call.admit(Client::bind(name, "::1".parse().unwrap()), json!({})));
        [&alice, &bob].iter().for_each(|client| _ = client.expect(IDLE));
        alice.burst(&[&bob]);
    });
}
