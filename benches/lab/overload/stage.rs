//! The calls on the node under overload, and the members who ask for the floor in them.

use std::net::{SocketAddr, UdpSocket};
use std::time::SystemTime;

use anyhow::{Context, ensure};
use floorplane_wire::MAX_DATAGRAM_BYTES;
use floorplane_wire::mcpt::{Message, MessageType, MessageView};

use crate::call::{ADDRESSES, BACKLOG_BYTES, Call, Size};
use crate::crowd::{Sockets, speech, ssrc};
use crate::kernel;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Member;
use crate::request::{put_leg, put_steady_call};

/// Of each call of the load.
pub(super) const LISTENERS: u32 = 100;
/// Every listener is a real socket, so that every lost copy is seen.
pub(super) const EMERGENCY: Size = Size { listeners: 50, real: 50 };
const QUIET_CALL_LISTENERS: u32 = 9;
/// Of each kind.
pub(super) const ASKERS: usize = 20;
/// Calls are numbered from here, so that their members' addresses come after those of the two timed calls.
const FIRST_CALL: u32 = 2 * ADDRESSES / LISTENERS + 1;
const MOST_CALLS: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Asking {
    /// In a call in which nobody talks. It is granted the floor, and releases it.
    InQuietCall,
    /// In a call of the load, while another talks. It is denied.
    OverTalker,
    /// The talker of a call of the load, a moment after it has released the floor. It is granted it again.
    AfterBurst,
}

impl Asking {
    pub(super) const ALL: [Self; 3] = [Self::InQuietCall, Self::OverTalker, Self::AfterBurst];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::InQuietCall => "Granted in a quiet call",
            Self::OverTalker => "Deny in a call of the load",
            Self::AfterBurst => "Granted in a call of the load",
        }
    }
}

#[derive(Debug)]
pub(super) struct Asker {
    pub(super) kind: Asking,
    call: usize,
    socket: UdpSocket,
    server: SocketAddr,
    /// When each request since the last [`Self::collect`] was sent.
    requests: Vec<SystemTime>,
}

impl Asker {
    fn new(kind: Asking, call: u32, sockets: &Sockets, server: SocketAddr) -> anyhow::Result<Self> {
        let socket = sockets.floor.try_clone()?;
        kernel::stamp_and_hold(&socket, BACKLOG_BYTES)?;
        Ok(Self { kind, call: call as usize, socket, server, requests: Vec::new() })
    }

    /// A request is sent once: one that a client would have to repeat counts as unanswered.
    pub(super) fn send(&mut self, message_type: MessageType) -> anyhow::Result<()> {
        let message = Message::new(message_type, ssrc(self.call));
        if message_type == MessageType::Request {
            self.requests.push(SystemTime::now());
        }
        self.socket.send_to(message.as_bytes(), self.server).context("a floor message cannot be sent")?;
        Ok(())
    }

    /// From each request to the kernel's stamp on its answer, or infinite if there is none. They are matched
    /// in order, so after one that is missing the times are too long, and never too short.
    pub(super) fn collect(&mut self) -> anyhow::Result<Vec<f64>> {
        let answer = if self.kind == Asking::OverTalker { MessageType::Deny } else { MessageType::Granted };
        let (mut requests, mut times_us) = (self.requests.drain(..), Vec::new());
        let mut buffer = [0; MAX_DATAGRAM_BYTES];
        while let Some((message, arrived)) = kernel::receive(&self.socket, &mut buffer)? {
            if MessageView::parse_first(message)?.message_type() == answer {
                let time = requests.next().and_then(|asked| arrived.duration_since(asked).ok());
                let time = time.with_context(|| format!("call {} got {answer:?} without asking", self.call))?;
                times_us.push(time.as_secs_f64() * 1e6);
            }
        }
        times_us.extend(requests.map(|_| f64::INFINITY));
        Ok(times_us)
    }
}

/// The talker of a call of the load. Nobody hears its copies, but the link counts them.
#[derive(Debug)]
pub(super) struct Talker {
    call: usize,
    sockets: Sockets,
    ingress: SocketAddr,
    frames_sent: u32,
}

impl Talker {
    pub(super) fn send(&mut self) -> anyhow::Result<()> {
        self.sockets
            .media
            .send_to(&speech(self.call, self.frames_sent), self.ingress)
            .context("a talker cannot send")?;
        self.frames_sent += 1;
        Ok(())
    }
}

#[derive(Debug)]
pub(super) struct Stage {
    pub(super) emergency: Call,
    /// An ordinary call like those of the load, which talks on when that has ended.
    pub(super) witness: Call,
    /// The first [`ASKERS`] of them are also the askers [`Asking::AfterBurst`], in the same order.
    pub(super) talkers: Vec<Talker>,
    /// [`ASKERS`] of one kind after another.
    pub(super) askers: Vec<Asker>,
}

impl Stage {
    pub(super) fn set_up(lab: &Lab, node: &Node<'_>) -> anyhow::Result<Self> {
        let emergency = Call::set_up(lab, node, 0, EMERGENCY, "emergency")?;
        let witness = Call::set_up(lab, node, 1, Size { listeners: LISTENERS, real: 2 }, "normal")?;
        let mut stage = Self { emergency, witness, talkers: Vec::new(), askers: Vec::new() };
        for call in (FIRST_CALL..).take(ASKERS) {
            node.create([put_steady_call(call)])?;
            node.create(
                Member::sinks(call, LISTENERS)
                    .skip(1)
                    .take(QUIET_CALL_LISTENERS as usize)
                    .map(|sink| put_leg(call, sink)),
            )?;
            stage.add_asker(lab, node, Asking::InQuietCall, call)?;
        }
        stage.grow(lab, node, 2 * ASKERS)?;
        Ok(stage)
    }

    /// Makes sure that the load has so many calls, each with a talker who holds the floor.
    pub(super) fn grow(&mut self, lab: &Lab, node: &Node<'_>, calls: usize) -> anyhow::Result<()> {
        ensure!(calls <= MOST_CALLS, "{MOST_CALLS} calls are not enough to overload the worker");
        for place in self.talkers.len()..calls {
            let call = FIRST_CALL + (ASKERS + place) as u32;
            let has_rival = (ASKERS..2 * ASKERS).contains(&place);
            let talker = real_member(call, 0);
            let sockets = lab.as_crowd(|| Sockets::bind(talker))?;
            node.create([put_steady_call(call)])?;
            node.create(Member::sinks(call, LISTENERS).skip(has_rival.into()).map(|sink| put_leg(call, sink)))?;
            let local = node.join(put_leg(call, talker))?;
            sockets.take_floor(call as usize, local.floor)?;
            if place < ASKERS {
                self.askers.push(Asker::new(Asking::AfterBurst, call, &sockets, local.floor)?);
            } else if has_rival {
                self.add_asker(lab, node, Asking::OverTalker, call)?;
            }
            self.talkers.push(Talker { call: call as usize, sockets, ingress: local.media, frames_sent: 0 });
        }
        Ok(())
    }

    fn add_asker(&mut self, lab: &Lab, node: &Node<'_>, kind: Asking, call: u32) -> anyhow::Result<()> {
        // Its media goes where a sink's does. Only its floor address is real.
        let real = real_member(call, 1);
        let sockets = lab.as_crowd(|| Sockets::bind(real))?;
        let mut leg = put_leg(call, real);
        leg["body"]["media"] = Member::sink(call * LISTENERS).media.to_string().into();
        leg["body"]["queueing"] = false.into();
        self.askers.push(Asker::new(kind, call, &sockets, node.join(leg)?.floor)?);
        Ok(())
    }
}

fn real_member(call: u32, place: u32) -> Member {
    Member::real(2 * ADDRESSES + 2 * call + place)
}
