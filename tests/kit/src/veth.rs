//! Two network namespaces joined by a veth pair: the node's, and its clients'.

use std::net::IpAddr;
use std::ops::Deref;

use crate::host::{Namespace, ip, serial};
use crate::wait::wait_until;

pub const NEAR_MAC: &str = "02:00:00:00:00:01";
pub const FAR_MAC: &str = "02:00:00:00:00:02";

#[derive(Debug)]
pub struct Veth {
    /// The end where the node usually runs.
    pub near: End,
    /// The end where the clients usually run.
    pub far: End,
}

/// One device of the pair. It dereferences to the namespace that it is in.
#[derive(Debug)]
pub struct End {
    pub name: String,
    pub namespace: Namespace,
}

impl Veth {
    /// Creates the two devices, and waits until the link is up. `near_options` are for `ip link add`.
    pub fn connect(near: End, near_options: &str, far: End) -> Self {
        let peer = format!("{} address {FAR_MAC} netns {}", far.name, far.path());
        near.ip(&format!("link add {} address {NEAR_MAC} up {near_options} type veth peer name {peer}", near.name));
        far.ip(&format!("link set {} up", far.name));
        let veth = Self { near, far };
        veth.await_link();
        veth
    }

    /// Connects the calling thread's namespace, which must be [`isolated`](crate::host::isolated), to a new one for
    /// the node. The node's device is called `near`, and has a queue for each of two workers.
    pub fn from_here() -> Self {
        let near = End { name: "near".into(), namespace: Namespace::create() };
        let far = End { name: format!("far{:x}", serial()), namespace: Namespace::current() };
        Self::connect(near, "numtxqueues 2 numrxqueues 2", far)
    }

    /// The reverse of [`Self::from_here`]: the device `near` is in the calling thread's namespace, and `far` in a new one.
    pub fn to_new_namespace() -> Self {
        let near = End { name: "near".into(), namespace: Namespace::current() };
        Self::connect(near, "", End { name: "far".into(), namespace: Namespace::create() })
    }

    /// Like [`Self::from_here`], and routes these addresses of 127.0.0.0/8 across the link to the node. The rest of
    /// that network stays with the clients, so a test that was written for loopback runs unchanged.
    pub fn with_loopback_addresses(addresses: &[IpAddr]) -> Self {
        let veth = Self::from_here();
        let far = &veth.far.name;
        let mut near_commands = String::from("address flush dev lo\n");
        let mut far_commands = String::new();
        for node in addresses {
            near_commands += &format!("address add {node}/32 dev near\n");
            far_commands += &format!("route add {node} dev {far} src 127.0.0.1 table local\n");
            far_commands += &format!("neighbour add {node} lladdr {NEAR_MAC} dev {far}\n");
        }
        near_commands += &format!("neighbour add 10.77.0.2 lladdr {FAR_MAC} dev near\n");
        near_commands += &format!("route add default via 10.77.0.2 dev near onlink src {}", addresses[0]);
        for (end, commands) in [(&veth.near, near_commands), (&veth.far, far_commands)] {
            end.set("ipv4/conf/all/route_localnet", "1");
            end.ip(&commands);
        }
        veth
    }

    pub fn await_link(&self) {
        for end in [&self.near, &self.far] {
            end.enter(|| wait_until(&end.name, || ip(&format!("link show {}", end.name)).contains("state UP")));
        }
    }
}

impl Deref for End {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}
