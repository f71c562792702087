//! SRTP between a phone and the node, keyed by `a=crypto`, with libsrtp2 or baresip at the phone's end.

mod baresip;
mod keys;
mod packets;
mod restarts;

use std::cell::Cell;
use std::path::PathBuf;
use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::media::header;
use crate::protection::{Peer, hex};
use crate::support::*;

/// Each suite, with the length of its key and salt.
const SUITES: [(&str, usize); 6] = [
    ("AES_CM_128_HMAC_SHA1_80", 30),
    ("AES_CM_128_HMAC_SHA1_32", 30),
    ("AES_256_CM_HMAC_SHA1_80", 46),
    ("AES_256_CM_HMAC_SHA1_32", 46),
    ("AEAD_AES_128_GCM", 28),
    ("AEAD_AES_256_GCM", 44),
];

static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| Peer::compile("srtp/sdes/peer.c", "sdes-peer"));

/// A master key, with one libsrtp2 that uses it. That rejects an index which it has already seen.
struct Key {
    suite: &'static str,
    bytes: Vec<u8>,
    /// What follows the key on its `a=crypto` line.
    suffix: &'static str,
    peer: Peer,
}

impl Key {
    fn new((suite, length): (&'static str, usize), with_mki: bool) -> Self {
        let serial = host::serial().to_be_bytes();
        let bytes = (0..length).map(|at| (at as u8).wrapping_mul(37) ^ serial[at % 4]).collect();
        Self::start(suite, bytes, with_mki)
    }

    fn start(suite: &'static str, bytes: Vec<u8>, with_mki: bool) -> Self {
        let (suffix, mki) = if with_mki { ("|2^31|258:2", "0102") } else { ("", "") };
        Self { peer: Peer::start(&PROGRAM, &[suite, &hex(&bytes), mki]), suite, bytes, suffix }
    }

    /// The key in the only `a=crypto` line of the node's SDP.
    #[track_caller]
    fn of_node(sdp: &str) -> Self {
        let lines = Vec::from_iter(sdp.lines().filter(|line| line.starts_with("a=crypto:")));
        let [_, suite, key] = Vec::from_iter(lines.iter().flat_map(|line| line.split(' ')))[..] else {
            panic!("{sdp}")
        };
        let (suite, length) = SUITES.into_iter().find(|(name, _)| *name == suite).unwrap();
        let bytes = BASE64_STANDARD.decode(key.strip_prefix("inline:").unwrap()).expect(sdp);
        assert_eq!(bytes.len(), length);
        Self::start(suite, bytes, false)
    }

    fn base64(&self) -> String {
        BASE64_STANDARD.encode(&self.bytes)
    }

    fn line(&self, tag: u32) -> String {
        format!("a=crypto:{tag} {} inline:{}{}", self.suite, self.base64(), self.suffix)
    }

    #[track_caller]
    fn protect(&self, packet: &[u8]) -> Vec<u8> {
        self.peer.ask('p', packet).unwrap()
    }

    #[track_caller]
    fn open(&self, packet: &[u8]) -> Vec<u8> {
        self.peer.ask('u', packet).unwrap()
    }

    #[track_caller]
    fn assert_is_not_in(&self, text: &str) {
        assert!(!text.contains(&self.base64()[..20]) && !text.contains(&hex(&self.bytes[..15])), "a key is in {text}");
    }
}

/// A phone with PCMU, and with RTCP on its media port.
struct Phone {
    client: Client,
    own: Key,
    nodes: Key,
    ssrc: Cell<u32>,
    sequence: Cell<u16>,
}

fn offer_of(client: &Client, lines: &str) -> String {
    client.phone_sdp(&format!("RTP/SAVP 0\r\na=rtcp-mux\r\n{lines}"))
}

/// A call without floor control, and its first member, who uses PCMU in clear.
fn open_call(node: &Node) -> (Call<'_>, Client) {
    let call = node.call("fire", json!({"floor": {"mode": "none"}}));
    let member = call.add("bob", json!({"codec": "pcmu", "payload_type": 0}));
    (call, member)
}

fn is_rtcp(packet: &[u8]) -> bool {
    (192..=223).contains(&packet[1])
}

/// The next packet that is not an RTCP report.
#[track_caller]
fn next_rtp(receive: impl Fn() -> Vec<u8>) -> Vec<u8> {
    std::iter::repeat_with(receive).take(100).find(|packet| !is_rtcp(packet)).expect("RTP")
}

/// A packet of PCMU, whose payload differs from that of its neighbours.
fn pcmu(ssrc: u32, sequence: u16) -> Vec<u8> {
    let words = [0x8000_0000 | u32::from(sequence), u32::from(sequence) * 160, ssrc];
    [words.map(u32::to_be_bytes).concat(), sequence.to_be_bytes().repeat(80)].concat()
}

impl Phone {
    #[track_caller]
    fn join(call: &Call<'_>, own: Key, settings: Value) -> Self {
        let mut client = Client::bind("phone", call.ip);
        let offer = offer_of(&client, &own.line(1));
        let answer = call.offer(&mut client, &offer, settings);
        Self::answered(client, own, &answer)
    }

    #[track_caller]
    fn answered(mut client: Client, own: Key, answer: &str) -> Self {
        client.follow(answer);
        let nodes = Key::of_node(answer);
        assert!(nodes.suite == own.suite && nodes.bytes != own.bytes);
        Self { ssrc: client.ssrc.into(), sequence: 0.into(), client, own, nodes }
    }

    fn offer(&self) -> String {
        offer_of(&self.client, &self.own.line(1))
    }

    /// The phone's next packet, in clear and protected. Its sequence number is `step` above the last.
    fn packet(&self, step: u16) -> (Vec<u8>, Vec<u8>) {
        self.sequence.set(self.sequence.get().wrapping_add(step));
        let packet = pcmu(self.ssrc.get(), self.sequence.get());
        let protected = self.own.protect(&packet);
        (packet, protected)
    }

    /// Sends a packet, checks that the listener gets its speech next, and returns what was sent.
    #[track_caller]
    fn say_to(&self, listener: &Client, step: u16) -> Vec<u8> {
        let (packet, protected) = self.packet(step);
        self.client.media.send(&protected);
        assert_eq!(next_rtp(|| listener.media.receive())[12..], packet[12..]);
        protected
    }

    /// Speaks until the listener hears it, for as long as the node may need to find the rollover counter.
    #[track_caller]
    fn say_until_heard(&self, listener: &Client) {
        wait_until("the phone to be heard", || {
            self.client.media.send(&self.packet(1).1);
            arrival::try_receive(&listener.media.socket).is_some_and(|arrival| !is_rtcp(&arrival.bytes))
        });
        let (last, protected) = self.packet(1);
        self.client.media.send(&protected);
        while next_rtp(|| listener.media.receive())[12..] != last[12..] {}
    }

    /// The next packet. Everything that the phone is sent must be authentic, and must have an index of its own.
    #[track_caller]
    fn receive(&self) -> Vec<u8> {
        self.nodes.open(&self.client.media.receive())
    }

    /// Has the talker send a packet, and checks that the phone gets its speech next. Returns the SSRC that it came with.
    #[track_caller]
    fn hear_from(&self, talker: &Client) -> u32 {
        let packet = pcmu(talker.ssrc, header(&talker.rtp(0)).0);
        talker.media.send(&packet);
        let heard = next_rtp(|| self.receive());
        assert_eq!(heard[12..], packet[12..]);
        header(&heard).2
    }

    /// Checks both directions, and returns the SSRC of the node's stream.
    #[track_caller]
    fn converse(&self, other: &Client) -> u32 {
        self.say_to(other, 1);
        self.hear_from(other)
    }
}
