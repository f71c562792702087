//! A pcap file of loopback datagrams, written from the handsets' side so that it needs no privilege.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::net::Ipv4Addr;
use std::time::{SystemTime, UNIX_EPOCH};

use etherparse::{EtherType, Ethernet2Header, PacketBuilder};
use pcap_file::pcap::{PcapPacket, PcapWriter};

pub(super) struct Capture(PcapWriter<BufWriter<File>>);

impl Capture {
    pub(super) fn new(file: File) -> anyhow::Result<Self> {
        Ok(Self(PcapWriter::new(BufWriter::new(file))?))
    }

    pub(super) fn record(&mut self, from_port: u16, to_port: u16, payload: &[u8]) -> anyhow::Result<()> {
        let (loopback, mut frame) = (Ipv4Addr::LOCALHOST.octets(), Vec::new());
        PacketBuilder::ethernet2([0; 6], [0; 6])
            .ipv4(loopback, loopback, 64)
            .udp(from_port, to_port)
            .write(&mut frame, payload)?;
        self.write(&frame)
    }

    /// For an IPv4 packet that was broadcast.
    pub(super) fn record_packet(&mut self, packet: &[u8]) -> anyhow::Result<()> {
        let header = Ethernet2Header { source: [0; 6], destination: [0; 6], ether_type: EtherType::IPV4 };
        self.write(&[&header.to_bytes()[..], packet].concat())
    }

    fn write(&mut self, frame: &[u8]) -> anyhow::Result<()> {
        self.0.write_packet(&PcapPacket::new(
            SystemTime::now().duration_since(UNIX_EPOCH)?,
            frame.len() as u32,
            frame,
        )?)?;
        Ok(())
    }

    pub(super) fn finish(self) -> anyhow::Result<()> {
        Ok(self.0.into_inner().flush()?)
    }
}
