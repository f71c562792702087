//! Looks for whatever the operator has set up that a faster way out would bypass.
//!
//! | What is set up | UDP socket | Packet socket | AF_XDP |
//! | --- | --- | --- | --- |
//! | Netfilter, and the BPF programs of a cgroup | passes it | bypasses it | bypasses it |
//! | Qdiscs, tc filters and captures | passes them | passes them | bypasses them |
//!
//! A check that cannot find out fails, as if it had found something.

#[expect(unsafe_code)]
mod bpf;
mod cgroup;
mod interface;
mod netfilter;

use std::net::IpAddr;

pub(super) use interface::check_interface;

use super::Obstacle;
use netfilter::Netfilter;

/// The checks of the IP layer, which only a UDP socket passes.
#[derive(Debug)]
pub(super) struct IpLayer(Netfilter);

impl IpLayer {
    pub(super) fn new(sources: &[IpAddr]) -> Self {
        Self(Netfilter::new(sources))
    }

    pub(super) fn check(&mut self) -> Result<(), Obstacle> {
        // The checks below take a missing file in /proc to mean that the kernel lacks the feature.
        if let Err(source) = std::fs::metadata("/proc/thread-self/net") {
            return Err(Obstacle::Unreadable { what: "/proc", source, remedy: "mount it" });
        }
        self.0.check()?;
        cgroup::check()
    }
}
