//! Private calls by ng, in which the node gives the callee a port before it knows the callee's NAT.

use std::collections::BTreeSet;

use super::*;
use crate::support::ng::NG;
use crate::support::node::DEFAULT_PORTS;

pub(super) fn plain() -> Party {
    Party { media: (own_loopback(), 4000).into(), source: None }
}

pub(super) fn start_with_blocks(blocks: u16) -> Node {
    Node::start_with(&[NG, ("--workers", "1"), ("--ports", &format!("20000-{}", 19_999 + 4 * blocks))])
}

#[test]
fn two_callees_behind_one_nat_get_the_two_blocks_that_there_are() {
    let node = start_with_blocks(2);
    let ng = node.ng();
    let nat = own_loopback();

    let calls = [1, 2].map(|number| {
        let call = format!("call-{number}");
        let mut caller = Client::bind("caller", own_loopback());
        let ports = connect(&ng, &call, [Party::at(caller.media.address()), Party::behind(nat, number)]);
        caller.media.node = ports[0];
        (call, caller, phone(nat, ports[1]))
    });

    // The second callee sends first, while the node has not yet learned the first callee's port.
    for (call, caller, callee) in calls.iter().rev() {
        converse(&node, call, [caller, callee]);
    }
}

#[test]
fn callee_that_could_be_taken_for_another_is_refused_and_never_heard() {
    let node = start_with_blocks(1);
    let ng = node.ng();
    let nat = own_loopback();
    let mut caller = Client::bind("caller", own_loopback());
    let ports = connect(&ng, "first", [Party::at(caller.media.address()), Party::behind(nat, 1)]);
    caller.media.node = ports[0];
    let refused = phone(nat, plain().offer(&ng, "second").unwrap());

    assert_mentions(&Party::behind(nat, 2).answer(&ng, "second").unwrap_err(), &["nat_ip"]);

    refused.speak();
    node.await_drops("unknown_source", 1);
    assert!(ng.delete(json!({"call-id": "second"})));
    converse(&node, "first", [&caller, &phone(nat, ports[1])]);
    refused.media.assert_empty();
}

#[test]
fn callees_with_one_private_address_behind_different_nats_share_a_block() {
    let node = start_with_blocks(1);
    let ng = node.ng();

    let calls = ["first", "second"].map(|call| {
        let nat = own_loopback();
        let mut caller = Client::bind("caller", own_loopback());
        let callee = Party { media: ([192, 0, 0, 4], 4000).into(), source: Some(nat) };
        let ports = connect(&ng, call, [Party::at(caller.media.address()), callee]);
        caller.media.node = ports[0];
        (call, caller, phone(nat, ports[1]))
    });

    for (call, caller, callee) in &calls {
        converse(&node, call, [caller, callee]);
    }
}

#[test]
fn a_thousand_calls_fit_behind_one_address() {
    let node = Node::start_with(&[NG, DEFAULT_PORTS]);
    let ng = node.ng();
    let nat = own_loopback();
    let parties = |number: u16| [Party::behind(nat, 2 * number), Party::behind(nat, 2 * number + 1)];

    let ports: Vec<_> = (0..1000).map(|number| connect(&ng, &number.to_string(), parties(number))).collect();

    assert_eq!(ports.as_flattened().iter().collect::<BTreeSet<_>>().len(), 2000);
    assert!(ports[..125].as_flattened().iter().all(|port| DEFAULT_POOL.contains(&port.port())));
    assert_eq!(node.metric("port_blocks", ""), 2000);
    for number in (0..1000).step_by(111) {
        converse(&node, &number.to_string(), ports[number].map(|port| phone(nat, port)).each_ref());
    }
}

#[test]
fn a_thousand_calls_behind_one_address_ring_at_once() {
    let node = Node::start_with(&[NG, DEFAULT_PORTS]);
    let ng = node.ng();
    let nat = own_loopback();
    let party = |number: u16, side| (Party::behind(nat, 2 * number + side), number.to_string());

    let offer = |(caller, call): (Party, String)| caller.offer(&ng, &call).unwrap();
    let for_callees: Vec<_> = (0..1000).map(|number| offer(party(number, 0))).collect();
    let answer = |(callee, call): (Party, String)| callee.answer(&ng, &call).unwrap();
    let for_callers: Vec<_> = (0..1000).map(|number| answer(party(number, 1))).collect();

    for number in (0..1000).step_by(333) {
        let phones = [for_callers[number], for_callees[number]].map(|port| phone(nat, port));
        converse(&node, &number.to_string(), phones.each_ref());
    }
}

#[test]
fn callees_behind_a_few_nats_get_further_ports_only_when_the_pool_is_full_of_them() {
    let node = Node::start_with(&[NG, DEFAULT_PORTS]);
    let ng = node.ng();
    let nats = [(); 3].map(|()| own_loopback());
    let parties = |number: u16| [plain(), Party::behind(nats[usize::from(number % 7 % 3)], number)];

    let ports: Vec<_> = (0..400).map(|number| connect(&ng, &number.to_string(), parties(number))).collect();

    let is_in_pool = |port: &SocketAddr| DEFAULT_POOL.contains(&port.port());
    assert!(ports.iter().all(|[caller, _]| is_in_pool(caller)));
    assert_eq!(ports.iter().position(|[_, callee]| !is_in_pool(callee)), Some(250));
    // The freed port is not reused at once, so the last packets of a callee who has hung up cannot be taken for the
    // next callee's.
    assert!(ng.delete(json!({"call-id": "0"})));
    assert_ne!(connect(&ng, "again", parties(0))[1], ports[0][1]);
}

#[test]
fn no_callee_is_refused_where_many_nats_have_a_few_parties_each() {
    for (count, callers_too) in [(40, false), (100, true)] {
        let node = Node::start_with(&[NG, DEFAULT_PORTS]);
        let ng = node.ng();
        let nats = (0..count).map(|_| own_loopback()).collect::<Vec<_>>();
        let mut rng = oorandom::Rand32::new(count.into());
        let mut behind_any = |number| Party::behind(nats[rng.rand_range(0..count) as usize], number);

        for number in 0..600 {
            let caller = if callers_too { behind_any(2 * number) } else { plain() };
            connect(&ng, &number.to_string(), [caller, behind_any(2 * number + 1)]);
        }

        assert_eq!(node.metric("calls", ""), 600);
    }
}

/// This matters because a host's firewall may allow only the default pool.
#[test]
fn calls_that_need_no_further_ports_stay_in_the_default_pool() {
    let node = Node::start_with(&[NG, DEFAULT_PORTS]);
    let ng = node.ng();
    let gateway = own_loopback();
    let proxy = own_loopback();
    let carriers = [(); 2].map(|()| own_loopback());
    let parties = |number: u16| {
        let at_gateway = Party::at((gateway, 2000 + 4 * number).into());
        match number % 3 {
            0 => [(); 2].map(|()| Party { source: Some(proxy), ..plain() }),
            1 => [Party::behind(carriers[usize::from(number % 2)], number), at_gateway],
            _ => [at_gateway, Party::behind(own_loopback(), number)],
        }
    };

    // More calls ring at once than the node has port blocks.
    for first in [0, 400] {
        let calls: Vec<_> = (first..first + 400).map(|number| (number.to_string(), parties(number))).collect();
        calls.iter().for_each(|(call, [caller, _])| _ = caller.offer(&ng, call).unwrap());
        calls.iter().for_each(|(call, [_, callee])| _ = callee.answer(&ng, call).unwrap());
    }

    assert_eq!(node.metric("port_blocks", ""), 250);
    let mut phones = ["caller", "callee"].map(|name| Client::bind(name, gateway));
    let ports = connect(&ng, "last", phones.each_ref().map(|phone| Party::at(phone.media.address())));
    phones.iter_mut().zip(ports).for_each(|(phone, port)| phone.media.node = port);
    converse(&node, "last", phones.each_ref());
}

#[test]
fn source_that_looked_like_a_proxy_counts_as_a_nat_once_media_has_come_from_it() {
    let node = start_with_blocks(1);
    let ng = node.ng();
    let nat = own_loopback();
    let mut caller = Client::bind("caller", own_loopback());
    let reachable = || Party { source: Some(nat), ..plain() };
    let ports = connect(&ng, "first", [Party::at(caller.media.address()), reachable()]);
    caller.media.node = ports[0];
    let mut events = node.api.events("", None);

    converse(&node, "first", [&caller, &phone(nat, ports[1])]);

    while events.find("leg.learned")["leg"] != "answerer" {}
    assert_mentions(&reachable().offer(&ng, "second").unwrap_err(), &["--ports"]);
}
