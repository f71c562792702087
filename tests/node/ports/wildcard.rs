//! The source address of a node that is bound to a wildcard. A client checks the source of each packet that it gets.

use super::*;
use crate::support::host::ip;

on_each_setup!(own_network: packets_come_from_the_announced_address, announced_address_may_be_that_of_a_nat);

fn packets_come_from_the_announced_address(setup: Setup) {
    // Left to itself, the kernel would send to a local client from the client's own address.
    for (media_ip, client) in [("0.0.0.0=192.0.2.2", "192.0.2.1"), ("::=2001:db8::2", "2001:db8::1")] {
        isolated(|| {
            for address in ["192.0.2.1/32", "192.0.2.2/32", "2001:db8::1/128 nodad", "2001:db8::2/128 nodad"] {
                ip(&format!("address add {address} dev lo"));
            }
            let node = setup.start_with(&[("--media-ip", media_ip)]);
            let call = node.call("fire", json!({}));
            let [alice, bob] = ["alice", "bob"].map(|name| {
                let member = call.admit(Client::bind(name, client.parse().unwrap()), json!({}));
                member.expect(IDLE);
                member
            });

            alice.burst(&[&bob]);
        });
    }
}

fn announced_address_may_be_that_of_a_nat(setup: Setup) {
    isolated(|| {
        ip("address add 192.0.2.1/32 dev lo");
        let node = setup.start_with(&[("--media-ip", "0.0.0.0=203.0.113.1")]);
        let mut alice = node.call("fire", json!({})).admit(Client::bind("alice", [192, 0, 2, 1].into()), json!({}));

        alice.floor.node.set_ip([192, 0, 2, 1].into());
        alice.expect(IDLE);
    });
}
