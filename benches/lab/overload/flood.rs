//! Calls whose members request and release the floor at a given total rate. Each member stays within its own rate
//! limit.

use std::net::SocketAddrV4;
use std::time::{Duration, Instant};

use anyhow::Context;
use etherparse::PacketBuilder;
use floorplane_handset::amr::FRAME_TIME;
use floorplane_wire::mcpt::{Message, MessageType};
use serde_json::Value;
use socket2::{Domain, Protocol, Socket, Type};

use super::fixture::{LISTENERS, add_member};
use crate::clients::{speech, ssrc};
use crate::interrupt;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::{Member, SERVER_IP};
use crate::request::{put_leg, put_steady_call};
use crate::requester::Requester;

const PAUSE: Duration = Duration::from_micros(200);

#[derive(Debug)]
pub(super) struct Flood {
    pub(super) members: Members,
    /// An additional member of the first call, whose class is `emergency`.
    pub(super) emergency_member: Requester,
}

/// The flooding members. They all send through one raw socket. What the node sends them is counted and dropped at the
/// far end of the link.
#[derive(Debug)]
pub(super) struct Members {
    raw_socket: Socket,
    /// Each member's Floor Request and Floor Release, as IP packets. Consecutive members belong to different calls.
    packets: Vec<[Vec<u8>; 2]>,
    /// A packet of speech from the first member of each call.
    speech: Vec<Vec<u8>>,
    call_size: u32,
}

/// Which members send floor messages, and how many.
#[derive(Clone, Copy, Debug)]
pub(super) enum RequestRate {
    /// One member sends this many messages at once, at the start.
    AtOnce(u32),
    /// All members together send this many messages per second, or as many as the load generator can.
    PerSecond(f64),
    /// The first member of each call talks, and the others send as many messages as the load generator can.
    OverTalkers,
}

impl Flood {
    pub(super) fn set_up(
        lab: &Lab,
        node: &Node<'_>,
        first: u32,
        [calls, size]: [u32; 2],
        call: Value,
    ) -> anyhow::Result<Self> {
        node.create((first..first + calls).map(|number| {
            let mut request = put_steady_call(number);
            // T3 is zero, so that the time to the emergency member's grant does not include a talker's grace period.
            request["body"]["timers_ms"]["t3"] = 0.into();
            for (key, value) in call.as_object().expect("the settings are an object") {
                request["body"][key] = value.clone();
            }
            request
        }))?;
        let members: Vec<_> = (0..calls * size).map(|index| Member::sink(first * LISTENERS + 1 + index)).collect();
        let legs = members.iter().zip((first..first + calls).cycle()).map(|(&member, call)| put_leg(call, member));
        let locals = node.join_all(legs)?;
        let packets = members.iter().zip(&locals).map(|(member, local)| {
            let message = |message_type| Message::new(message_type, ssrc(0));
            [MessageType::Request, MessageType::Release]
                .map(|message_type| packet(member.floor, local.floor.port(), message(message_type).as_bytes()))
        });
        let talkers = members.iter().zip(&locals).take(calls as usize);
        let speech = talkers.map(|(member, local)| packet(member.media, local.media.port(), &speech(0, 1))).collect();
        let raw = Some(Protocol::from(libc::IPPROTO_RAW));
        let raw_socket = lab.as_client(|| Ok(Socket::new(Domain::IPV4, Type::RAW, raw)?))?;
        raw_socket.connect(&SocketAddrV4::new(SERVER_IP, 0).into())?;
        let emergency_member = Requester::new(
            add_member(lab, node, first, |leg| leg["class"] = "emergency".into())?,
            MessageType::Granted,
        );
        Ok(Self {
            members: Members { raw_socket, packets: packets.collect(), speech, call_size: size },
            emergency_member,
        })
    }
}

impl Members {
    /// Sends floor messages until `end`. Returns how many were sent, and how many copies the node would have to send to
    /// announce all of them.
    pub(super) fn send_requests(&self, request_rate: RequestRate, end: Instant) -> anyhow::Result<[u64; 2]> {
        let start = Instant::now();
        let mut sent = 0;
        let mut frames = 0;
        let (talkers, members) = match request_rate {
            RequestRate::AtOnce(_) => (&[][..], &self.packets[..1]),
            RequestRate::PerSecond(_) => (&[][..], &self.packets[..]),
            RequestRate::OverTalkers => self.packets.split_at(self.speech.len()),
        };
        talkers.iter().try_for_each(|[request, _]| self.send(request))?;
        for pair in members.iter().cycle() {
            interrupt::check()?;
            match request_rate {
                RequestRate::AtOnce(count) if sent >= count.into() => break,
                _ if Instant::now() >= end => break,
                RequestRate::PerSecond(rate) => {
                    while sent as f64 > rate * start.elapsed().as_secs_f64() {
                        std::thread::sleep(PAUSE);
                    }
                }
                RequestRate::OverTalkers if start.elapsed() > FRAME_TIME * frames => {
                    self.speech.iter().try_for_each(|packet| self.send(packet))?;
                    frames += 1;
                }
                RequestRate::AtOnce(_) | RequestRate::OverTalkers => {}
            }
            for packet in pair {
                self.send(packet)?;
                sent += 1;
            }
        }
        Ok([sent, sent * u64::from(self.call_size)])
    }

    fn send(&self, packet: &[u8]) -> anyhow::Result<()> {
        self.raw_socket.send(packet).map(drop).context("a flooding member cannot send")
    }
}

fn packet(from: SocketAddrV4, port: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let headers = PacketBuilder::ipv4(from.ip().octets(), SERVER_IP.octets(), 64).udp(from.port(), port);
    headers.write(&mut packet, payload).expect("it fits in a packet");
    packet
}
