//! The baselines: relays that read nothing, check nothing and count nothing.
//!
//! Each is this executable, run again with `--relay`, so that its time is a process's like any other's.

#[expect(unsafe_code, reason = "the kernel is given pointers")]
mod ring;
mod xdp;
#[expect(unsafe_code, reason = "memory is shared with the kernel")]
mod xsk;

use std::net::UdpSocket;
use std::process::Command;

use anyhow::Context;
use clap::Args;

use super::subject::{Running, Subject, fixed_ingress};
use crate::crowd::Crowd;
use crate::lab::Lab;
use crate::plan::Shape;

/// Both receive by io_uring.
#[derive(Debug)]
pub(super) struct BareRelay {
    pub(super) sends_by_xdp: bool,
}

impl Subject for BareRelay {
    fn start(&self, lab: &Lab, crowd: &Crowd) -> anyhow::Result<Running> {
        // Not its path, where a build may have put another file meanwhile.
        let mut command = Command::new("/proc/self/exe");
        command.arg("--relay").arg(crowd.shape().to_string()).args(self.sends_by_xdp.then_some("--relay-by-xdp"));
        Running::on_fixed_ports(lab, &mut command, crowd.shape())
    }
}

#[derive(Debug, Args)]
pub(crate) struct Role {
    /// Makes this process a bare relay.
    #[arg(long, hide = true)]
    relay: Option<Shape>,
    #[arg(long, hide = true, requires = "relay")]
    relay_by_xdp: bool,
}

impl Role {
    /// If this process is a relay, it relays until it is killed.
    pub(crate) fn play(&self) -> anyhow::Result<()> {
        let Some(shape) = self.relay else { return Ok(()) };
        let transmitter = self.relay_by_xdp.then(|| xdp::Transmitter::new(shape)).transpose()?;
        let call = |call| {
            let socket = UdpSocket::bind(fixed_ingress(call)).context("the relay runs only inside the lab")?;
            Ok(ring::Call { socket, listeners: shape.listeners_of(call).map(|member| member.media.into()).collect() })
        };
        let calls = (0..shape.calls).map(call).collect::<anyhow::Result<Vec<_>>>()?;
        match ring::relay(calls.leak(), transmitter).context("the relay needs io_uring, on Linux 6.1 or later")? {}
    }
}
