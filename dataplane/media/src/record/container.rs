//! The three file formats for recordings. A file of each can be read even if its writer stopped at any point.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::time::{SystemTime, UNIX_EPOCH};

use etherparse::PacketBuilder;
use floorplane_engine::FRAME;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use crate::payload::AmrFrame;

pub(super) const WAV_HEADER_BYTES: u64 = 44;
/// The start of an AMR-WB file (RFC 4867 §5.1).
pub(super) const AMR_WB_MAGIC: &[u8] = b"#!AMR-WB\n";
/// A call does not know its legs' addresses, so a capture uses these, which are reserved for documentation (RFC 5737).
const ADDRESSES: [[u8; 4]; 2] = [[192, 0, 2, 1], [192, 0, 2, 2]];
const RTP_PORT: u16 = 5004;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Container {
    /// Decoded speech. Every player can read it, and its duration is exact, unlike that of AMR-WB with DTX.
    Wav,
    /// AMR-WB frames, used when the decoder is not installed.
    AmrWb,
    /// A packet capture, for media that cannot be decoded.
    Pcap,
}

impl Container {
    pub(super) const ALL: [Self; 3] = [Self::Wav, Self::AmrWb, Self::Pcap];

    pub(super) fn extension(self) -> &'static str {
        match self {
            Self::Wav => "wav",
            Self::AmrWb => "awb",
            Self::Pcap => "pcap",
        }
    }
}

/// Builds the header of a WAV file with one channel of 16-bit PCM.
pub(super) fn wav_header(rate_hz: u32, data_bytes: u32) -> Vec<u8> {
    let [riff, data] = [data_bytes.saturating_add(36), data_bytes].map(u32::to_le_bytes);
    let format = [16, 0x0001_0001, rate_hz, 2 * rate_hz, 0x0010_0002].map(u32::to_le_bytes);
    [b"RIFF", &riff[..], b"WAVEfmt ", format.as_flattened(), b"data", &data].concat()
}

/// Reads the sampling rate from a WAV header, and fails unless it is a header that we write.
pub(super) fn wav_rate_hz(mut file: &File) -> io::Result<u32> {
    let mut header = [0; WAV_HEADER_BYTES as usize];
    file.read_exact(&mut header)?;
    let rate = [8_000, 16_000].into_iter().find(|&rate| header[8..40] == wav_header(rate, 0)[8..40]);
    rate.ok_or(io::ErrorKind::InvalidData.into())
}

/// The duration of the complete frames in an AMR-WB file.
pub(super) fn amr_wb_duration_ms(file: &File, max_bytes: u64) -> io::Result<u32> {
    let (mut bytes, mut frames) = (Vec::new(), 0);
    BufReader::new(file).take(max_bytes).read_to_end(&mut bytes)?;
    let mut rest = bytes.strip_prefix(AMR_WB_MAGIC).unwrap_or_default();
    while let Some((_, later)) = rest.split_first().and_then(|(&header, speech)| AmrFrame::split(header, speech)) {
        rest = later;
        frames += 1;
    }
    Ok((FRAME * frames).as_millis() as u32)
}

pub(super) fn pcap_header() -> Vec<u8> {
    pcap_writer().into_inner()
}

/// Builds a capture record in memory, so that each write to the file holds only whole records.
pub(super) fn pcap_record(datagram: &[u8], time: SystemTime) -> Option<Vec<u8>> {
    let (mut packet, mut writer) = (Vec::new(), pcap_writer());
    PacketBuilder::ipv4(ADDRESSES[0], ADDRESSES[1], 64).udp(RTP_PORT, RTP_PORT).write(&mut packet, datagram).ok()?;
    let record = PcapPacket::new(time.duration_since(UNIX_EPOCH).ok()?, packet.len() as u32, &packet[..]).ok()?;
    let length = writer.write_packet(&record).ok()?;
    let mut bytes = writer.into_inner();
    Some(bytes.split_off(bytes.len() - length))
}

fn pcap_writer() -> PcapWriter<Vec<u8>> {
    let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
    PcapWriter::with_header(Vec::new(), header).expect("memory can be written")
}
