//! A packet is attributed to exactly one leg, however many legs are behind the same NAT.

mod destinations;
mod early_media;
mod further;
mod hairpins;
mod private_calls;
mod proxies;
mod random;
mod wildcard;

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::support::ng::Ng;
use crate::support::*;

/// The ports that a node binds at its start if it is given no `--ports`.
const DEFAULT_POOL: RangeInclusive<u16> = 30_000..=30_999;

/// The time between two packets of a phone that is waiting to be heard.
const PACKET_TIME: Duration = Duration::from_millis(20);

/// A party of a private call, as it appears in SIP signalling.
#[derive(Clone, Copy, Debug)]
struct Party {
    /// The address in the party's SDP.
    media: SocketAddr,
    /// The source address of the party's SIP messages.
    source: Option<IpAddr>,
}

impl Party {
    /// A party behind `nat`, with a private address that differs for each `number`.
    fn behind(nat: IpAddr, number: u16) -> Self {
        let [high, low] = number.to_be_bytes();
        Self { media: ([10, 1, high, low], 4000).into(), source: Some(nat) }
    }

    /// A party without NAT, whose SIP and media both come from the address in its SDP.
    fn at(media: SocketAddr) -> Self {
        Self { media, source: Some(media.ip()) }
    }

    fn offer(self, ng: &Ng, call: &str) -> Result<SocketAddr, String> {
        self.signal(ng, "offer", json!({"call-id": call, "from-tag": "caller"}))
    }

    fn answer(self, ng: &Ng, call: &str) -> Result<SocketAddr, String> {
        self.signal(ng, "answer", json!({"call-id": call, "from-tag": "caller", "to-tag": "answerer"}))
    }

    /// Sends the party's offer or answer. Returns the node's port for the other party, or the reason for the refusal.
    fn signal(self, ng: &Ng, command: &str, keys: Value) -> Result<SocketAddr, String> {
        let ip = self.media.ip();
        let port = self.media.port();
        let address = format!("IN {} {ip}", if ip.is_ipv4() { "IP4" } else { "IP6" });
        let sdp = format!("v=0\r\no=- 1 1 {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\nm=audio {port} RTP/AVP 0\r\n");
        let source = self.source.map(|ip| json!(["IP4", ip]));
        let reply = ng.send(command, merged(keys, json!({"sdp": sdp, "received-from": source})));
        reply["sdp"].as_str().map(|sdp| sdp::address(sdp, "audio")).ok_or_else(|| reply.to_string())
    }
}

/// Sends the offer and the answer. Returns the node's ports for the caller and for the callee.
#[track_caller]
fn connect(ng: &Ng, call: &str, [caller, callee]: [Party; 2]) -> [SocketAddr; 2] {
    let for_callee = caller.offer(ng, call).unwrap();
    [callee.answer(ng, call).unwrap(), for_callee]
}

/// A client at `ip` that sends its media to this port of the node.
fn phone(ip: IpAddr, node: SocketAddr) -> Client {
    let mut phone = Client::bind(&format!("the phone on {node}"), ip);
    phone.media.node = node;
    phone
}

/// Both phones send keep-alives until the node has learned their ports. Then each must hear the other.
#[track_caller]
fn converse(node: &Node, call: &str, [caller, callee]: [&Client; 2]) {
    for (leg, phone) in [("caller", caller), ("answerer", callee)] {
        wait_until(&format!("the port of {call}'s {leg}"), || {
            phone.media.send(&[]);
            std::thread::sleep(PACKET_TIME);
            node.api.read(&format!("/v1/calls/{call}/legs/{leg}"))["remote"]["media"] == json!(phone.media.address())
        });
    }
    caller.talk_to(&[callee]);
    callee.talk_to(&[caller]);
}
