//! A node in a network namespace of its own, across a veth pair from its clients.

use std::fs::{self, File};
use std::net::IpAddr;
use std::os::fd::AsFd;

use rustix::thread::{LinkNameSpaceType, gettid, move_into_link_name_space};

use super::host::{ip, on_own_thread, serial};
use super::{Process, isolated, tool, wait_until};

pub(crate) const NEAR_MAC: &str = "02:00:00:00:00:01";
pub(crate) const FAR_MAC: &str = "02:00:00:00:00:02";

pub(crate) struct Veth {
    /// The node's end, with two queues.
    pub(crate) near: End,
    pub(crate) far: End,
}

/// It keeps its namespace alive.
pub(crate) struct End {
    pub(crate) name: String,
    namespace: File,
}

impl Veth {
    /// The far end is in the namespace of the calling thread, which must be [`isolated`].
    pub(crate) fn new() -> Self {
        let (clients, far) = (gettid().as_raw_nonzero(), End::here(format!("far{:x}", serial())));
        let peer = format!("{} address {FAR_MAC} netns {clients}", far.name);
        let near = isolated(|| End::here("near".into()));
        near.ip(&format!(
            "link add near address {NEAR_MAC} numtxqueues 2 numrxqueues 2 type veth peer name {peer}
             link set near up"
        ));
        far.ip(&format!("link set {} up", far.name));
        let veth = Self { near, far };
        veth.await_link();
        veth
    }

    /// Gives the node these addresses of 127.0.0.0/8, and leaves the rest of it to the clients.
    pub(crate) fn with_loopback_addresses(addresses: &[IpAddr]) -> Self {
        let veth = Self::new();
        let (far, first) = (&veth.far.name, addresses[0]);
        let (mut ours, mut theirs) = (String::new(), String::new());
        for node in addresses {
            ours += &format!("address add {node}/32 dev near\n");
            theirs += &format!("route add {node} dev {far} src 127.0.0.1 table local\n");
            theirs += &format!("neighbour add {node} lladdr {NEAR_MAC} dev {far}\n");
        }
        veth.near.set("ipv4/conf/all/route_localnet", "1");
        veth.near.ip(&format!(
            "address flush dev lo
             {ours}neighbour add 10.77.0.2 lladdr {FAR_MAC} dev near
             route add default via 10.77.0.2 dev near onlink src {first}"
        ));
        veth.far.set("ipv4/conf/all/route_localnet", "1");
        veth.far.ip(&theirs);
        veth
    }

    pub(crate) fn await_link(&self) {
        for end in [&self.near, &self.far] {
            end.enter(|| wait_until(&end.name, || ip(&format!("link show {}", end.name)).contains("state UP")));
        }
    }
}

impl End {
    fn here(name: String) -> Self {
        Self { name, namespace: File::open("/proc/thread-self/ns/net").unwrap() }
    }

    /// Runs `work` in its namespace.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            move_into_link_name_space(self.namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        })
    }

    /// One `ip` command on each line.
    pub(crate) fn ip(&self, lines: &str) {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, format!("{lines}\n")).unwrap();
        self.enter(|| Process::output(tool("ip").arg("-batch").arg(file.path())));
    }

    /// A sysctl under `net`.
    pub(crate) fn set(&self, name: &str, value: &str) {
        self.enter(|| fs::write(format!("/proc/sys/net/{name}"), value).unwrap());
    }
}
