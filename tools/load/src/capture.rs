//! A pcap file of the handsets' datagrams. The handsets write it themselves, so capturing needs no privilege.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::bail;
use etherparse::{EtherType, Ethernet2Header, PacketBuilder};
use pcap_file::pcap::{PcapPacket, PcapWriter};

/// These are locally administered addresses, which no device has. Whoever replays the file must replace the destination
/// with the next hop's address.
const SOURCE_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const DESTINATION_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
const TTL: u8 = 64;

/// Writes a pcap file. After an error it writes no more, and [`finish`](Self::finish) returns that error.
#[derive(Debug)]
pub struct Capture(anyhow::Result<PcapWriter<BufWriter<File>>>);

impl Capture {
    pub fn new(file: File) -> Self {
        Self(PcapWriter::new(BufWriter::new(file)).map_err(Into::into))
    }

    pub fn record(&mut self, from: SocketAddr, to: SocketAddr, payload: &[u8]) {
        self.write(|frame| {
            let link = PacketBuilder::ethernet2(SOURCE_MAC, DESTINATION_MAC);
            let ip = match (from.ip(), to.ip()) {
                (IpAddr::V4(from), IpAddr::V4(to)) => link.ipv4(from.octets(), to.octets(), TTL),
                (IpAddr::V6(from), IpAddr::V6(to)) => link.ipv6(from.octets(), to.octets(), TTL),
                _ => bail!("{from} and {to} are of different IP families"),
            };
            Ok(ip.udp(from.port(), to.port()).write(frame, payload)?)
        });
    }

    /// Records a whole IPv4 packet, such as one from a bearer's tunnel.
    pub fn record_packet(&mut self, packet: &[u8]) {
        let header = Ethernet2Header { source: SOURCE_MAC, destination: DESTINATION_MAC, ether_type: EtherType::IPV4 };
        self.write(|frame| Ok(frame.write_all(&[&header.to_bytes()[..], packet].concat())?));
    }

    pub fn finish(self) -> anyhow::Result<()> {
        Ok(self.0?.into_inner().flush()?)
    }

    fn write(&mut self, build: impl FnOnce(&mut Vec<u8>) -> anyhow::Result<()>) {
        let Ok(writer) = &mut self.0 else { return };
        let mut frame = Vec::new();
        let written = build(&mut frame).and_then(|()| {
            let time = SystemTime::now().duration_since(UNIX_EPOCH)?;
            Ok(writer.write_packet(&PcapPacket::new(time, frame.len() as u32, &frame[..])?)?)
        });
        if let Err(error) = written {
            self.0 = Err(error);
        }
    }
}
