//! Puts a link between the workers and their members.

use std::net::IpAddr;
use std::process::Command;

use rustix::thread::{UnshareFlags, gettid, unshare_unsafe};

use crate::wait::{wait_for, wait_until};

/// Runs `start` in a new network namespace that has `node`, an address of 127.0.0.0/8. The calling thread moves
/// to another, which has the rest of those addresses.
pub(crate) fn start_across<T: Send>(node: IpAddr, start: impl FnOnce() -> T + Send) -> T {
    isolate();
    let members = gettid().as_raw_nonzero();
    std::thread::scope(|scope| {
        let started = scope.spawn(|| {
            isolate();
            let peer = format!("far address 02:00:00:00:00:02 netns {members}");
            ip(&format!("link add near address 02:00:00:00:00:01 up numtxqueues 2 type veth peer name {peer}"));
            ip(&format!("address add {node}/32 dev near"));
            ip("neighbour add 10.77.0.2 lladdr 02:00:00:00:00:02 dev near");
            ip(&format!("route add default via 10.77.0.2 dev near onlink src {node}"));
            await_link("near");
            start()
        });
        wait_for("the link", || floorplane_runtime::host::interface_named("far"));
        ip("link set lo up");
        ip("link set far up");
        ip(&format!("route add {node} dev far table local"));
        ip(&format!("neighbour add {node} lladdr 02:00:00:00:00:01 dev far"));
        await_link("far");
        started.join().unwrap()
    })
}

#[expect(unsafe_code)]
fn isolate() {
    // SAFETY: only the network namespace is left. The descriptor table stays shared.
    unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.expect("this test needs root: use tests/run");
    std::fs::write("/proc/sys/net/ipv4/conf/all/route_localnet", "1").unwrap();
}

fn await_link(name: &str) {
    wait_until(name, || ip(&format!("link show {name}")).contains("state UP"));
}

fn ip(arguments: &str) -> String {
    let output = Command::new("ip").args(arguments.split(' ')).output().expect("tests/run installs iproute2");
    assert!(output.status.success(), "ip {arguments}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}
