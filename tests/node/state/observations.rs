//! What the workers find out reaches the store, whatever happens to events and to requests meanwhile.

use std::net::{Ipv4Addr, UdpSocket};

use rustix::process::Signal;

use super::store_down::on_a_disk_that_can_hang;
use super::supervision::while_stopped;
use super::{State, await_saved};
use crate::support::*;

fn stop_and_restart(node: &mut Node) {
    node.process.signal(Signal::TERM);
    node.process.succeed();
    node.restart(&[]);
}

#[test]
fn ports_whose_events_were_lost_come_back_after_a_restart() {
    // Each leg causes two events, and a worker's queue holds 8,192.
    const LEGS: u32 = 4400;
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), ("--workers", "1")]);
    let path = |leg: u32| format!("/v1/calls/{}/legs/{leg}", leg / 100);
    let nat_ip = |leg: u32| Ipv4Addr::from(u32::from(Ipv4Addr::new(127, 255, 0, 1)) + leg);
    let mut locals = Vec::new();
    for first in (0..LEGS).step_by(100) {
        let join = |leg| {
            let body = json!({"user": "u", "media": "127.0.0.1:9", "floor": "127.0.0.1:9", "nat_ip": nat_ip(leg)});
            json!({"method": "PUT", "path": format!("{}?create=true", path(leg)), "body": body})
        };
        let reply = node.api.post("/v1/batch", json!({"requests": Vec::from_iter((first..first + 100).map(join))}));
        locals
            .extend(reply.expect(200)["responses"].as_array().unwrap().iter().map(|one| one["body"]["local"].clone()));
    }

    let mut remotes = Vec::new();
    while_stopped(&node, "control", || {
        for (leg, local) in (0..LEGS).zip(&locals) {
            let [media, floor] = ["media", "floor"].map(|channel| {
                let socket = UdpSocket::bind((nat_ip(leg), 0)).unwrap();
                socket.send_to(&[], local[channel].as_str().unwrap()).unwrap();
                socket
            });
            // A client is told the state of the floor as soon as its port is known.
            floor.set_read_timeout(Some(TIMEOUT)).unwrap();
            arrival::receive_datagram(&floor, &mut [0; 256]).unwrap();
            remotes.push(json!({"media": media.local_addr().unwrap(), "floor": floor.local_addr().unwrap()}));
        }
    });
    assert!(node.metric("events_lost_total", "") > 0);
    await_saved(&node);

    stop_and_restart(&mut node);

    for (leg, remote) in (0..LEGS).zip(&remotes) {
        assert_eq!(node.api.read(&path(leg))["remote"], *remote, "leg {leg}");
    }
}

#[test]
fn a_port_that_is_learned_during_a_change_that_is_taken_back_comes_back_after_a_restart() {
    on_a_disk_that_can_hang(&[("--store-down", "refuse")], |node, disk| {
        let nat_ip = own_loopback();
        let call = node.call("fire", json!({}));
        let [alice] = call.members(["alice"]);
        let bob = call.join("bob", json!({"nat_ip": nat_ip})).double(nat_ip);

        let frozen = disk.freeze();
        std::thread::scope(|scope| {
            let api = http::Api::new(&node.api.url);
            let change = scope.spawn(move || api.patch("/v1/calls/fire/legs/bob", json!({"alias": "B"})));
            wait_until("the change to be applied", || call.leg(&bob)["alias"] == "B" || change.is_finished());
            bob.media.send(&[]);
            bob.floor.send(&[]);
            bob.expect(IDLE);
            change.join().unwrap().assert_problem(503, "store_down", None);
        });
        drop(frozen);
        await_saved(node);

        stop_and_restart(node);

        [&alice, &bob].iter().for_each(|member| _ = member.expect(IDLE));
        alice.burst(&[&bob]);
        assert_eq!(node.existing_call("fire").leg(&bob)["alias"], Value::Null);
    });
}
