//! A small network of namespaces, which leads nowhere else: the server, a router, public hosts, and hosts behind NATs.

use std::cell::RefCell;

use super::server::PUBLIC;
use crate::support::host::Namespace;
use crate::support::veth::{End, Veth};
use crate::support::*;

const ROUTER: &str = "192.0.2.1";
/// Every NAT's host has this address, as is common in homes.
const PRIVATE: &str = "192.168.1.20";

/// The NAT gives each flow a random port, and lets in only the replies to it.
const NAT_RULES: &str = "table ip nat {
    chain outward { type nat hook postrouting priority srcnat; oifname eth0 masquerade fully-random; }
    chain inward { type filter hook forward priority filter; iifname eth0 ct state new drop; }
    chain to_itself { type filter hook input priority filter; iifname eth0 drop; }
}";

pub(super) struct Internet {
    router: Namespace,
    links: RefCell<Vec<Veth>>,
}

/// A namespace for clients, and its address.
pub(super) struct Host {
    pub(super) namespace: Namespace,
    ip: String,
}

impl Internet {
    /// Makes the calling thread's namespace, which must be [`isolated`], the server.
    pub(super) fn new() -> Self {
        let internet = Self { router: Namespace::create(), links: RefCell::default() };
        internet.attach(&Namespace::current(), PUBLIC, &internet.router, ROUTER);
        internet
    }

    pub(super) fn public_host(&self) -> Host {
        self.host(&format!("203.0.113.{}", self.links.borrow().len()), &self.router, ROUTER)
    }

    /// A host behind a NAT of its own.
    pub(super) fn host_behind_nat(&self) -> Host {
        let nat = self.host(&format!("198.51.100.{}", 32 * self.links.borrow().len()), &self.router, ROUTER).namespace;
        nat.enter(|| Process::output(tool("nft").arg(NAT_RULES)));
        self.host(PRIVATE, &nat, "192.168.1.1")
    }

    fn host(&self, ip: &str, gateway: &Namespace, gateway_ip: &str) -> Host {
        let host = Host { namespace: Namespace::create(), ip: ip.into() };
        self.attach(&host.namespace, ip, gateway, gateway_ip);
        host
    }

    fn attach(&self, host: &Namespace, ip: &str, gateway: &Namespace, gateway_ip: &str) {
        let port = format!("port{}", self.links.borrow().len());
        let end = |name: &str, namespace: &Namespace| End {
            name: name.into(),
            namespace: namespace.enter(Namespace::current),
        };
        let link = Veth::connect(end("eth0", host), "", end(&port, gateway));
        host.ip(&format!("address add {ip}/32 dev eth0\nroute add default via {gateway_ip} dev eth0 onlink"));
        gateway.ip(&format!("address add {gateway_ip}/32 dev {port}\nroute add {ip} dev {port}"));
        gateway.set("ipv4/ip_forward", "1");
        self.links.borrow_mut().push(link);
    }
}

impl Host {
    pub(super) fn client(&self, name: &str) -> Client {
        self.namespace.enter(|| Client::bind(name, self.ip.parse().unwrap()))
    }
}

/// Checks that two parties hear each other. Both send for a while first, so that the node can learn their NATs' ports.
#[track_caller]
pub(super) fn converse(one: &Client, other: &Client) {
    let directions = [(one, other), (other, one)];
    let mut is_heard = [false; 2];
    wait_until("speech in both directions", || {
        for ((talker, listener), is_heard) in directions.iter().zip(&mut is_heard) {
            talker.speak();
            *is_heard |= arrival::try_receive(&listener.media.socket).is_some();
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
        is_heard == [true; 2]
    });
    for (talker, listener) in directions {
        let last = talker.speak();
        while listener.media.receive() != last {}
        talker.talk_to(&[listener]);
    }
}
