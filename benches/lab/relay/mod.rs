//! The baseline: a relay that reads nothing, checks nothing and counts nothing.
//!
//! It is this executable, run again with `--relay`, so that its time is a process's like any other's.

#[expect(unsafe_code, reason = "the kernel is given pointers")]
mod ring;

use std::convert::Infallible;
use std::net::{SocketAddr, UdpSocket};
use std::process::Command;

use anyhow::Context;

use crate::crowd::Crowd;
use crate::lab::Lab;
use crate::plan::{SUBJECT_IP, Shape};
use crate::process::Process;
use crate::subject::{Running, Subject};

const FIRST_PORT: u16 = 30000;

#[derive(Debug)]
pub(crate) struct BareRelay;

impl Subject for BareRelay {
    fn name(&self) -> String {
        "bare io_uring relay".into()
    }

    fn start(&self, lab: &Lab, crowd: &Crowd) -> anyhow::Result<Running> {
        let shape = crowd.shape();
        let mut command = Command::new(std::env::current_exe()?);
        let mut process = Process::spawn(lab, command.arg("--relay").arg(shape.to_string()))?;
        process.wait_until_ready(|process| process.udp_sockets() == shape.calls as usize)?;
        Ok(Running { process, ingress: (0..shape.calls).map(ingress).collect() })
    }
}

/// Relays until it is killed.
pub(crate) fn serve(shape: Shape) -> anyhow::Result<Infallible> {
    let call = |call| {
        let socket = UdpSocket::bind(ingress(call)).context("the relay runs only inside the lab")?;
        Ok(ring::Call { socket, listeners: shape.listeners_of(call).map(|member| member.media.into()).collect() })
    };
    let calls = (0..shape.calls).map(call).collect::<anyhow::Result<Vec<_>>>()?;
    ring::relay(calls.leak()).context("the relay needs io_uring, on Linux 6.1 or later")
}

fn ingress(call: u32) -> SocketAddr {
    SocketAddr::from((SUBJECT_IP, FIRST_PORT + call as u16))
}
