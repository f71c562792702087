//! Calls whose members press and release as fast as they are told to. Each keeps to its own rate limit.

use std::net::SocketAddrV4;
use std::time::{Duration, Instant};

use anyhow::Context;
use etherparse::PacketBuilder;
use floorplane_handset::amr::FRAME_TIME;
use floorplane_wire::mcpt::{Message, MessageType};
use serde_json::Value;
use socket2::{Domain, Protocol, Socket, Type};

use super::stage::{LISTENERS, add_member};
use crate::asker::Asker;
use crate::crowd::{speech, ssrc};
use crate::interrupt;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::{Member, SUBJECT_IP};
use crate::request::{put_leg, put_steady_call};

const PAUSE: Duration = Duration::from_micros(200);

#[derive(Debug)]
pub(super) struct Flood {
    pub(super) members: Members,
    /// One more member of the first call, whose class is `emergency`.
    pub(super) chief: Asker,
}

/// They have no sockets of their own. The link counts what they are sent, and drops it.
#[derive(Debug)]
pub(super) struct Members {
    raw_socket: Socket,
    /// Each member's Floor Request and Floor Release, as IP packets. The calls take turns.
    packets: Vec<[Vec<u8>; 2]>,
    /// A packet of speech from the first member of each call.
    speech: Vec<Vec<u8>>,
    call_size: u32,
}

/// Who sends, and how much.
#[derive(Clone, Copy, Debug)]
pub(super) enum Pressing {
    /// One member sends so many messages at once, at the start.
    AtOnce(u32),
    /// All members together send so many a second, or as many as the generator can.
    PerSecond(f64),
    /// As many as the generator can, while the first member of each call talks.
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
            // So that the time to the chief's grant does not include a talker's grace.
            request["body"]["timers_ms"]["t3"] = 0.into();
            call.as_object().into_iter().flatten().for_each(|(key, value)| request["body"][key] = value.clone());
            request
        }))?;
        let members: Vec<_> = (0..calls * size).map(|place| Member::sink(first * LISTENERS + 1 + place)).collect();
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
        let raw_socket = lab.as_crowd(|| Ok(Socket::new(Domain::IPV4, Type::RAW, raw)?))?;
        raw_socket.connect(&SocketAddrV4::new(SUBJECT_IP, 0).into())?;
        let chief =
            Asker::new(add_member(lab, node, first, |leg| leg["class"] = "emergency".into())?, MessageType::Granted);
        Ok(Self { members: Members { raw_socket, packets: packets.collect(), speech, call_size: size }, chief })
    }
}

impl Members {
    /// Returns how many messages were sent, and how many copies it would take to announce each.
    pub(super) fn press(&self, pressing: Pressing, end: Instant) -> anyhow::Result<[u64; 2]> {
        let (start, mut sent, mut frames) = (Instant::now(), 0, 0);
        let (talkers, members) = match pressing {
            Pressing::AtOnce(_) => (&[][..], &self.packets[..1]),
            Pressing::PerSecond(_) => (&[][..], &self.packets[..]),
            Pressing::OverTalkers => self.packets.split_at(self.speech.len()),
        };
        talkers.iter().try_for_each(|[request, _]| self.send(request))?;
        for pair in members.iter().cycle() {
            interrupt::check()?;
            match pressing {
                Pressing::AtOnce(count) if sent >= count.into() => break,
                _ if Instant::now() >= end => break,
                Pressing::PerSecond(rate) => {
                    while sent as f64 > rate * start.elapsed().as_secs_f64() {
                        std::thread::sleep(PAUSE);
                    }
                }
                Pressing::OverTalkers if start.elapsed() > FRAME_TIME * frames => {
                    self.speech.iter().try_for_each(|packet| self.send(packet))?;
                    frames += 1;
                }
                Pressing::AtOnce(_) | Pressing::OverTalkers => {}
            }
            for packet in pair {
                self.send(packet)?;
                sent += 1;
            }
        }
        Ok([sent, sent * u64::from(self.call_size)])
    }

    fn send(&self, packet: &[u8]) -> anyhow::Result<()> {
        self.raw_socket.send(packet).map(drop).context("a member of the flood cannot send")
    }
}

fn packet(from: SocketAddrV4, port: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let headers = PacketBuilder::ipv4(from.ip().octets(), SUBJECT_IP.octets(), 64).udp(from.port(), port);
    headers.write(&mut packet, payload).expect("it fits in a packet");
    packet
}
