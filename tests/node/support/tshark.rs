//! Uses tshark as an independent check of the packets that were sent.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapPacket, PcapWriter};

use super::{Client, Message, Process, REVOKE_REQUEST, Value, field, tool};

/// Our short names for tshark's display fields.
const FIELDS: [(&str, &str); 27] = [
    ("info", "_ws.col.Info"),
    ("malformed", "_ws.malformed"),
    ("protocols", "frame.protocols"),
    ("app", "rtcp.app.name"),
    ("subtype", "rtcp.app.subtype"),
    ("header_ssrc", "rtcp.ssrc.identifier"),
    ("rtp_ssrc", "rtp.ssrc"),
    ("field_ids", "rtcp.mcptt.fld_id"),
    ("party", "rtcp.mcptt.granted_partys_id"),
    ("queued_user", "rtcp.mcptt.queued_user_id"),
    ("alias", "rtcp.mcptt.func_alias"),
    ("user", "rtcp.app_data.mcptt.user_id"),
    ("priority", "rtcp.app_data.mcptt.priority"),
    ("duration", "rtcp.app_data.mcptt.duration"),
    ("indicator", "rtcp.app_data.mcptt.floor_ind"),
    ("deny_cause", "rtcp.app_data.mcptt.rej_cause.floor_deny"),
    ("phrase", "rtcp.mcptt.rej_phrase"),
    ("revoke_cause", "rtcp.app_data.mcptt.rej_cause.floor_revoke"),
    ("position", "rtcp.app_data.mcptt.queue_pos_inf"),
    ("may_request", "rtcp.app_data.mcptt.perm_to_req_floor"),
    ("source", "rtcp.app_data.mcptt.source"),
    ("acknowledged", "rtcp.app_data.mcptt.msg_type"),
    ("ssrc", "rtcp.app_data.mcptt.rtcp"),
    ("location_type", "rtcp.app_data.mcptt.loc_type"),
    ("can_queue", "rtcp.app_data.mcptt.queueing_cap"),
    ("participant_type", "rtcp.mcptt.participant_type"),
    ("references", "rtcp.app_data.mcptt.floor_participant_ref"),
];

#[derive(Clone, Debug)]
pub(crate) struct Packet {
    pub(crate) from: SocketAddr,
    to: SocketAddr,
    time: Duration,
    bytes: Vec<u8>,
}

impl Packet {
    pub(crate) fn now(from: SocketAddr, to: SocketAddr, bytes: &[u8]) -> Self {
        Self { from, to, time: SystemTime::now().duration_since(UNIX_EPOCH).unwrap(), bytes: bytes.into() }
    }

    fn frame(&self) -> Vec<u8> {
        let (SocketAddr::V4(from), SocketAddr::V4(to)) = (self.from, self.to) else { panic!("captures are IPv4") };
        let mut frame = Vec::new();
        let headers = PacketBuilder::ethernet2([0; 6], [0; 6]).ipv4(from.ip().octets(), to.ip().octets(), 64);
        headers.udp(from.port(), to.port()).write(&mut frame, &self.bytes).unwrap();
        frame
    }
}

/// The fields that tshark has decoded from one packet.
#[derive(Debug)]
pub(crate) struct Row(BTreeMap<&'static str, String>);

impl Row {
    pub(crate) fn get(&self, name: &str) -> &str {
        assert!(FIELDS.iter().any(|(known, _)| *known == name), "tshark is not asked for `{name}`");
        self.0.get(name).map_or("", String::as_str)
    }

    /// The message's name, without the details that tshark appends to it.
    pub(crate) fn name(&self) -> &str {
        let info = self.get("info").strip_prefix("(MCPT) ").unwrap_or_default();
        info.split(['-', '(', '[']).next().unwrap().trim()
    }

    fn matches(&self, name: &str, expected: &Value) -> bool {
        let text = self.get(name);
        match expected {
            Value::Null => text.is_empty(),
            Value::String(expected) => text == expected,
            number => {
                text.strip_prefix("0x").map_or(text.parse(), |hex| u64::from_str_radix(hex, 16)).ok() == number.as_u64()
            }
        }
    }
}

pub(crate) fn read_file(path: &Path, decode_as: &[String]) -> Vec<Row> {
    // Only one tshark runs at a time. It is by far the heaviest process in the tests, and dozens at once would make
    // each other time out.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let mut tshark = tool("tshark");
    tshark.args(["-n", "-T", "fields", "-r"]).arg(path);
    tshark.args(FIELDS.iter().flat_map(|(_, field)| ["-e", field]));
    let table = Process::output(tshark.args(decode_as.iter().flat_map(|rule| ["-d", rule])));
    let row = |line: &str| {
        let cells = FIELDS.iter().zip(line.split('\t')).filter(|(_, cell)| !cell.is_empty());
        Row(cells.map(|((name, _), cell)| (*name, cell.into())).collect())
    };
    table.lines().map(row).collect()
}

pub(crate) fn capture(packets: &[Packet]) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer = PcapWriter::new(file.as_file()).unwrap();
    for packet in packets {
        let frame = packet.frame();
        writer.write_packet(&PcapPacket::new(packet.time, frame.len() as u32, &frame).unwrap()).unwrap();
    }
    file
}

pub(crate) fn read_packets(packets: &[Packet], decode_as: &[String]) -> Vec<Row> {
    let rows = read_file(capture(packets).path(), decode_as);
    assert_eq!(rows.len(), packets.len());
    rows
}

/// The packets that some clients have sent and received, as tshark decodes them.
pub(crate) struct Reading(Vec<(Packet, Row)>);

/// Decodes the clients' packets. Checks that tshark takes all media for RTP, names every floor message, and finds none
/// malformed.
#[track_caller]
pub(crate) fn read(clients: &[&Client]) -> Reading {
    let ports = || clients.iter().flat_map(|client| [(&client.media, "rtp"), (&client.floor, "rtcp")]);
    let mut packets: Vec<_> = ports().flat_map(|(port, _)| port.log.borrow().clone()).collect();
    packets.sort_by_key(|packet| packet.time);
    let rules: Vec<_> = ports().map(|(port, protocol)| format!("udp.port=={},{protocol}", port.node.port())).collect();
    let rows = read_packets(&packets, &rules);

    for (packet, row) in packets.iter().zip(&rows) {
        if clients.iter().any(|client| [packet.from, packet.to].contains(&client.media.address())) {
            assert!(!row.get("rtp_ssrc").is_empty() && row.get("malformed").is_empty(), "not RTP: {row:?}");
            continue;
        }
        let message = Message::decode(&packet.bytes);
        assert!(row.matches("subtype", &message.subtype.into()), "{row:?}");
        // tshark does not know Floor Revoke Request, and expects another layout of the List of SSRCs.
        assert!(
            !row.name().is_empty() && !row.name().starts_with("unknown") || message.kind() == REVOKE_REQUEST,
            "{row:?}"
        );
        assert!(row.get("malformed").is_empty() || message.get(field::SSRCS).is_some(), "malformed: {row:?}");
    }
    Reading(packets.into_iter().zip(rows).collect())
}

impl Reading {
    fn to(&self, address: SocketAddr) -> impl Iterator<Item = &Row> {
        self.0.iter().filter(move |(packet, _)| packet.to == address).map(|(_, row)| row)
    }

    /// Checks that the client got a message of this name with these fields. A field that is given as null must be
    /// absent.
    #[track_caller]
    pub(crate) fn assert_got(&self, client: &Client, name: &str, fields: Value) {
        let rows: Vec<_> = self.to(client.floor.address()).collect();
        let fits = |row: &&Row| fields.as_object().unwrap().iter().all(|(field, value)| row.matches(field, value));
        let found = rows.iter().filter(|row| row.name() == name).any(fits);
        assert!(found, "by tshark, {} got no {name} with {fields}, but {rows:#?}", client.name);
    }

    pub(crate) fn names(&self, client: &Client) -> Vec<&str> {
        self.to(client.floor.address()).map(Row::name).collect()
    }

    /// How many RTP packets with the talker's SSRC the listener got.
    pub(crate) fn packets(&self, talker: &Client, listener: &Client) -> usize {
        self.to(listener.media.address()).filter(|row| row.matches("rtp_ssrc", &talker.ssrc.into())).count()
    }
}
