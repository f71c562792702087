//! Simulates the BM-SC and its cell: receives the node's MB2-U tunnel, and unwraps the packets in it.

use std::net::{Ipv4Addr, UdpSocket};
use std::ops::RangeInclusive;

use anyhow::Context;
use etherparse::{SlicedPacket, TransportSlice};
use serde_json::{Value, json};

/// Multicast addresses from the range for documentation (RFC 5771). They appear only inside the tunnel.
const CONTROL: (&str, u16) = ("233.252.0.1", 31_990);
const MEDIA: (&str, u16) = ("233.252.0.2", 31_992);
const FLOOR_PORT: u16 = 31_994;

/// The payload of a packet on the bearer, classified by its destination port.
#[derive(Clone, Copy, Debug)]
pub(super) enum Broadcast<'a> {
    Control(&'a [u8]),
    Media(&'a [u8]),
    Floor(&'a [u8]),
}

#[derive(Debug)]
pub(super) struct Cell {
    pub(super) socket: UdpSocket,
}

impl Cell {
    pub(super) fn new(ports: &RangeInclusive<u16>) -> anyhow::Result<Self> {
        let socket = ports.clone().step_by(2).find_map(|port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok());
        let socket = socket.context("there is no free port left for the BM-SC")?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket })
    }

    /// The bearer, as a controller would describe it to the node.
    pub(super) fn bearer(&self) -> anyhow::Result<Value> {
        let address = |(ip, port)| format!("{ip}:{port}");
        let subchannel = json!({"media": address(MEDIA), "floor": address((MEDIA.0, FLOOR_PORT))});
        Ok(
            json!({"tmgi": "00000100f110", "tunnel": self.socket.local_addr()?, "control": address(CONTROL), "subchannels": [subchannel]}),
        )
    }

    /// The next IP packet from the tunnel.
    pub(super) fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        self.socket.recv(buffer).ok().map(|len| &buffer[..len])
    }
}

impl<'a> Broadcast<'a> {
    pub(super) fn open(packet: &'a [u8]) -> anyhow::Result<Self> {
        let Some(TransportSlice::Udp(udp)) = SlicedPacket::from_ip(packet)?.transport else {
            anyhow::bail!("the tunnel carried something other than UDP");
        };
        Ok(match udp.destination_port() {
            port if port == CONTROL.1 => Self::Control(udp.payload()),
            port if port == MEDIA.1 => Self::Media(udp.payload()),
            _ => Self::Floor(udp.payload()),
        })
    }
}
