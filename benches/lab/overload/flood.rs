//! Calls whose members press and release as fast as they are told to. Each keeps to its own rate limit.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::Context;
use floorplane_wire::mcpt::{Message, MessageType};
use serde_json::Value;
use socket2::{Domain, Socket, Type};

use super::stage::{LISTENERS, add_member};
use crate::asker::Asker;
use crate::crowd::ssrc;
use crate::interrupt;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Member;
use crate::request::{put_leg, put_steady_call};

const PAUSE: Duration = Duration::from_micros(200);

#[derive(Debug)]
pub(super) struct Flood {
    /// The calls take turns. The link counts what the members are sent, and drops it.
    members: Vec<UdpSocket>,
    /// One more member of the first call, whose class is `emergency`.
    pub(super) chief: Asker,
    size: u32,
}

/// Who sends, and how much.
#[derive(Clone, Copy, Debug)]
pub(super) enum Pressing {
    /// One member sends so many messages at once, at the start.
    AtOnce(u32),
    /// All members together send so many a second, or as many as the generator can.
    PerSecond(f64),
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
            call.as_object().into_iter().flatten().for_each(|(key, value)| request["body"][key] = value.clone());
            request
        }))?;
        let members: Vec<_> = (0..calls * size).map(|place| Member::sink(first * LISTENERS + 1 + place)).collect();
        let legs = members.iter().zip((first..first + calls).cycle()).map(|(&member, call)| put_leg(call, member));
        let locals = node.join_all(legs)?;
        let members = lab.as_crowd(|| {
            members.iter().zip(locals).map(|(member, local)| connect(member.floor.into(), local.floor)).collect()
        })?;
        let chief = add_member(lab, node, first, MessageType::Granted, |leg| leg["class"] = "emergency".into())?;
        Ok(Self { members, chief, size })
    }

    /// The sockets are apart from the chief, who asks meanwhile.
    pub(super) fn split(&mut self) -> (Pressers<'_>, &mut Asker) {
        (Pressers { members: &self.members, size: self.size }, &mut self.chief)
    }
}

#[derive(Debug)]
pub(super) struct Pressers<'a> {
    members: &'a [UdpSocket],
    size: u32,
}

impl Pressers<'_> {
    /// Returns how many messages were sent, and how many copies it would take to announce each.
    pub(super) fn press(&self, pressing: Pressing, end: Instant) -> anyhow::Result<[u64; 2]> {
        let pair = [MessageType::Request, MessageType::Release].map(|kind| Message::new(kind, ssrc(0)));
        let (start, mut sent) = (Instant::now(), 0);
        let members = if matches!(pressing, Pressing::AtOnce(_)) { &self.members[..1] } else { self.members };
        for member in members.iter().cycle() {
            interrupt::check()?;
            match pressing {
                Pressing::AtOnce(count) if sent >= count.into() => break,
                _ if Instant::now() >= end => break,
                Pressing::PerSecond(rate) => {
                    while sent as f64 > rate * start.elapsed().as_secs_f64() {
                        std::thread::sleep(PAUSE);
                    }
                }
                Pressing::AtOnce(_) => {}
            }
            for message in &pair {
                member.send(message.as_bytes()).context("a member of the flood cannot send")?;
                sent += 1;
            }
        }
        Ok([sent, sent * u64::from(self.size)])
    }
}

/// A transparent socket may send from an address that its host does not have.
fn connect(from: SocketAddr, to: SocketAddr) -> anyhow::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_ip_transparent_v4(true)?;
    socket.bind(&from.into()).with_context(|| format!("{from} cannot be bound"))?;
    socket.connect(&to.into())?;
    Ok(socket.into())
}
