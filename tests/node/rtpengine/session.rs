//! One relay in a network namespace of its own, with the proxy and the parties that use it. The session asserts
//! nothing about the relay. It notes what the relay does, in words that do not depend on its ports.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use floorplane_test_kit::wait::poll;
use tempfile::TempDir;

use crate::support::veth::Veth;
use crate::support::*;

const RELAY_IP: &str = "192.0.2.1";
const NG: &str = "127.0.0.1:2223";
/// A packet that has not arrived after this time counts as not relayed.
const ARRIVAL_TIMEOUT: Duration = Duration::from_millis(1500);
pub(super) const PCMA: &str = "m=audio PORT RTP/AVP 8\na=rtpmap:8 PCMA/8000";

#[derive(Clone, Copy)]
pub(super) enum Relay {
    Rtpengine,
    Floorplane,
}

#[derive(Clone, Copy)]
pub(super) struct Party {
    /// What the facts call the party's `socket`.
    pub(super) name: &'static str,
    /// The SIP tag. Parties with one tag also have one RTP stream.
    pub(super) tag: &'static str,
    /// The address in the party's SDP.
    pub(super) announced: &'static str,
    /// The address that its packets come from.
    pub(super) socket: &'static str,
    /// What the proxy gives as `received-from`.
    pub(super) sip_source: Option<&'static str>,
}

pub(super) struct Session {
    /// Each fact with the number of its step.
    pub(super) facts: BTreeSet<(usize, String)>,
    pub(super) call_id: &'static str,
    /// The relay's latest SDP for each tag.
    pub(super) sdp_for: HashMap<&'static str, String>,
    step: usize,
    sequences: HashMap<&'static str, u16>,
    sockets: BTreeMap<SocketAddr, (String, UdpSocket)>,
    ng: UdpSocket,
    _process: Process,
    _link: Veth,
    _recordings: TempDir,
}

impl Party {
    /// The party's SDP with these media lines. The first `PORT` becomes its port, and each later one is 2 higher.
    pub(super) fn sdp(&self, media: &str) -> String {
        let address: SocketAddr = self.announced.parse().unwrap();
        let ip = address.ip();
        let mut sdp = format!("v=0\no=- 1 1 IN IP4 {ip}\ns=-\nc=IN IP4 {ip}\nt=0 0\n{media}\n");
        for line in 0..media.matches("PORT").count() {
            sdp = sdp.replacen("PORT", &(address.port() + 2 * line as u16).to_string(), 1);
        }
        sdp.replace('\n', "\r\n")
    }
}

impl Session {
    /// Starts the relay across a link from the calling thread's namespace, which must be [`isolated`]. That namespace
    /// has all of 198.51.100.0/24 and 203.0.113.0/24. Packets to other addresses are lost, as those to a private
    /// address would be.
    pub(super) fn start(relay: Relay) -> Self {
        let link = Veth::from_here();
        link.near.ip(&format!("address add {RELAY_IP}/24 dev near\nroute add default via 192.0.2.254"));
        link.far.ip(&format!("address add 192.0.2.254/24 dev {}", link.far.name));
        link.far.ip("route add local 198.51.100.0/24 dev lo\nroute add local 203.0.113.0/24 dev lo");

        let recordings = tempfile::tempdir().unwrap();
        let mut command = match relay {
            Relay::Rtpengine => {
                let mut command = tool("rtpengine");
                command.args(["--config-file=none", "--foreground", "--log-stderr", "--table=-1", "--num-threads=1"]);
                command.args([
                    "--interface",
                    RELAY_IP,
                    "--listen-ng",
                    NG,
                    "--recording-method=pcap",
                    "--recording-dir",
                ]);
                command
            }
            Relay::Floorplane => {
                let mut command = floorplane();
                command.args(["serve", "--workers", "2", "--media-ip", RELAY_IP, "--ng", NG, "--record-dir"]);
                command
            }
        };
        command.arg(recordings.path());
        let (mut process, ng) =
            link.near.enter(|| (Process::spawn(&mut command), UdpSocket::bind("127.0.0.1:0").unwrap()));
        ng.connect(NG).unwrap();
        ng.set_read_timeout(Some(TIMEOUT)).unwrap();
        let answers = |_: &Process| ng.send(b"0 d7:command4:pinge").and_then(|_| ng.recv(&mut [0; 256])).is_ok();
        process.wait_until_ready(answers).unwrap();
        Self {
            facts: BTreeSet::new(),
            call_id: "first",
            sdp_for: HashMap::new(),
            step: 0,
            sequences: HashMap::new(),
            sockets: BTreeMap::new(),
            ng,
            _process: process,
            _link: link,
            _recordings: recordings,
        }
    }

    /// Notes a fact about the latest step.
    pub(super) fn note(&mut self, fact: String) {
        self.facts.insert((self.step, fact));
    }

    /// Sends a command about the present call, notes its result, and returns the reply.
    pub(super) fn command(&mut self, name: &str, keys: Value) -> Value {
        self.step += 1;
        let mut request = merged(json!({"command": name, "call-id": self.call_id}), keys);
        request.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        self.ng.send(format!("{} {request}", self.step).as_bytes()).unwrap();
        let mut buffer = vec![0; 1 << 16];
        let length = arrival::receive_datagram(&self.ng, &mut buffer).expect("an ng reply");
        let text = str::from_utf8(&buffer[..length]).unwrap();
        let reply: Value = serde_json::from_str(text.strip_prefix(&format!("{} ", self.step)).unwrap()).unwrap();
        self.note(format!("{name} is {}", reply["result"].as_str().unwrap()));
        reply
    }

    /// Sends an offer. A re-offer must have the `to-tag` among its keys.
    pub(super) fn offer(&mut self, from: Party, to: Party, sdp: &str, keys: Value) {
        self.pass("offer", from, to, merged(json!({"from-tag": from.tag, "sdp": sdp}), keys));
    }

    pub(super) fn answer(&mut self, from: Party, to: Party, sdp: &str, keys: Value) {
        self.pass("answer", from, to, merged(json!({"from-tag": to.tag, "to-tag": from.tag, "sdp": sdp}), keys));
    }

    /// Passes SDP through the relay, with the flags of Kamailio's own configuration.
    fn pass(&mut self, command: &str, from: Party, to: Party, keys: Value) {
        self.listen(from);
        let source = from.sip_source.map(|ip| ["IP4", ip]);
        let usual = json!({"replace": ["origin", "session-connection"], "received-from": source});
        let reply = self.command(command, merged(usual, keys));
        if let Some(sdp) = reply["sdp"].as_str() {
            self.note_sdp(sdp);
            self.sdp_for.insert(to.tag, sdp.into());
        }
    }

    /// Notes each line of SDP, without what the relay may choose freely and what only states a default.
    fn note_sdp(&mut self, sdp: &str) {
        let mut media_line = 0;
        for line in sdp.lines() {
            let mut words: Vec<_> = line.split(' ').collect();
            if line.starts_with("m=") {
                media_line += 1;
                if words[1] != "0" {
                    words[1] = "PORT";
                }
            }
            let is_random =
                ["a=candidate", "a=ice-ufrag", "a=ice-pwd", "a=tls-id"].iter().any(|name| line.starts_with(name));
            let has_own_secret = (line.starts_with("a=crypto") || line.starts_with("a=fingerprint"))
                && !super::cases::SECRETS.iter().any(|secret| line.contains(secret));
            let text = match line.split(':').next().unwrap() {
                "a=sendrecv" | "a=rtcp" => continue,
                name if is_random || has_own_secret => format!("{name} of its own"),
                // Only the relay knows how often its SDP has changed, so the version is left out.
                _ if line.starts_with("o=") => format!("o= with {}", words[words.len() - 1]),
                _ => words.join(" "),
            };
            self.note(if media_line == 0 { text } else { format!("media {media_line} has {text}") });
        }
    }

    /// Binds the party's ports, and those at its announced address if that can be reached.
    fn listen(&mut self, party: Party) {
        for (address, name) in
            [(party.socket, party.name.into()), (party.announced, format!("{}'s SDP port", party.name))]
        {
            let first: SocketAddr = address.parse().unwrap();
            for offset in 0..4 {
                let address = SocketAddr::new(first.ip(), first.port() + offset);
                if let Ok(socket) = UdpSocket::bind(address) {
                    let name = if offset == 0 { name.clone() } else { format!("{name} + {offset}") };
                    self.sockets.insert(address, (name, socket));
                }
            }
        }
    }

    /// The party speaks for 0.3 s.
    pub(super) fn speak(&mut self, party: Party) {
        self.speak_for(party, 15);
    }

    pub(super) fn speak_for(&mut self, party: Party, packets: u16) {
        let packets = self.rtp(party, 8, packets);
        self.send(party, "speech", 0, &packets);
    }

    /// The next packets of the party's stream.
    pub(super) fn rtp(&mut self, party: Party, payload_type: u8, count: u16) -> Vec<Vec<u8>> {
        let next = self.sequences.entry(party.tag).or_insert(1000);
        let first = *next;
        *next += count;
        let packet = |sequence: u16| {
            let timestamp = 160 * u32::from(sequence);
            [&[0x80, payload_type][..], &sequence.to_be_bytes(), &timestamp.to_be_bytes(), &ssrc(party), &[0x55; 160]]
                .concat()
        };
        (first..*next).map(packet).collect()
    }

    /// Sends packets 20 ms apart, and notes where the last one arrives unchanged. `port` counts from the party's first:
    /// 0 and 1 are RTP and RTCP of the first media line, and 2 and 3 those of the second.
    pub(super) fn send(&mut self, party: Party, what: &str, port: u16, packets: &[Vec<u8>]) {
        self.step += 1;
        self.listen(party);
        let sdp = self.sdp_for.get(party.tag).map_or("", String::as_str);
        let line = sdp.lines().filter(|line| line.starts_with("m=")).nth(usize::from(port / 2));
        let relay_port = line.map_or(0, |line| line.split(' ').nth(1).unwrap().parse().unwrap());
        if relay_port == 0 {
            return self.note(format!("{what} of {} has no port to go to", party.name));
        }
        let mut from: SocketAddr = party.socket.parse().unwrap();
        from.set_port(from.port() + port);

        let last = packets.last().unwrap();
        let mut reached = BTreeSet::new();
        let mut collect = || {
            for (name, socket) in self.sockets.values() {
                while let Some(arrival) = arrival::try_receive(socket) {
                    if arrival.bytes == *last {
                        reached.insert(name.clone());
                    }
                }
            }
            (!reached.is_empty()).then_some(())
        };
        for packet in packets {
            self.sockets[&from].1.send_to(packet, (RELAY_IP, relay_port + port % 2)).unwrap();
            std::thread::sleep(Duration::from_millis(20));
            collect();
        }
        poll(ARRIVAL_TIMEOUT, collect);
        let reached = if reached.is_empty() { "nobody".into() } else { Vec::from_iter(reached).join(" and ") };
        self.note(format!("{what} of {} reaches {reached}", party.name));
    }
}

pub(super) fn ssrc(party: Party) -> [u8; 4] {
    party.tag.bytes().fold(1_u32, |sum, byte| sum.wrapping_mul(251).wrapping_add(byte.into())).to_be_bytes()
}
