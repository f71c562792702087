//! The calls on the overloaded node, and the members who request the floor in them.

use std::net::SocketAddr;

use anyhow::{Context, ensure};
use floorplane_wire::mcpt::MessageType;
use serde_json::Value;

use crate::call::{ADDRESSES, Call, Size};
use crate::clients::{Sockets, speech};
use crate::floor_port::FloorPort;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Member;
use crate::request::{put_leg, put_steady_call};
use crate::requester::Requester;

/// The number of listeners in each call of the load.
pub(super) const LISTENERS: u32 = 100;
/// Every listener of the emergency call has a real socket, so that every lost copy is seen.
pub(super) const EMERGENCY: Size = Size { listeners: 50, real: 50 };
const QUIET_CALL_LISTENERS: u32 = 9;
/// The number of requesters of each [`RequestKind`].
pub(super) const REQUESTERS: usize = 20;
/// The other calls are numbered from here, so that their members' addresses come after those of the emergency call and
/// the reference call.
const FIRST_CALL: u32 = 2 * ADDRESSES / LISTENERS + 1;
const MAX_CALLS: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RequestKind {
    /// The requester is in a call in which nobody talks. It is granted the floor, and releases it.
    InQuietCall,
    /// The requester is in a call of the load, while another member talks. It is denied the floor.
    OverTalker,
    /// The requester is the talker of a call of the load, and has just released the floor. It is granted the floor
    /// again.
    AfterBurst,
}

impl RequestKind {
    pub(super) const ALL: [Self; 3] = [Self::InQuietCall, Self::OverTalker, Self::AfterBurst];

    fn answer(self) -> MessageType {
        if self == Self::OverTalker { MessageType::Deny } else { MessageType::Granted }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::InQuietCall => "Granted in a quiet call",
            Self::OverTalker => "Deny in a call of the load",
            Self::AfterBurst => "Granted in a call of the load",
        }
    }
}

/// The talker of a call of the load. Its listeners have no sockets, but their copies are counted on the link.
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
pub(super) struct Fixture {
    pub(super) emergency: Call,
    /// An ordinary call like those of the load. It talks on after the load has ended, to show when delay is normal
    /// again.
    pub(super) reference: Call,
    /// The first [`REQUESTERS`] talkers are also the requesters of the kind [`RequestKind::AfterBurst`], in the same
    /// order.
    pub(super) talkers: Vec<Talker>,
    /// The requesters, in groups of [`REQUESTERS`] of the same kind.
    pub(super) requesters: Vec<(RequestKind, Requester)>,
}

impl Fixture {
    pub(super) fn set_up(lab: &Lab, node: &Node<'_>) -> anyhow::Result<Self> {
        let emergency = Call::set_up(lab, node, 0, EMERGENCY, "emergency")?;
        let reference = Call::set_up(lab, node, 1, Size { listeners: LISTENERS, real: 2 }, "normal")?;
        let mut fixture = Self { emergency, reference, talkers: Vec::new(), requesters: Vec::new() };
        for call in (FIRST_CALL..).take(REQUESTERS) {
            node.create([put_steady_call(call)])?;
            add_quiet_listeners(node, call)?;
            fixture.add_requester(lab, node, RequestKind::InQuietCall, call)?;
        }
        fixture.grow(lab, node, 2 * REQUESTERS)?;
        Ok(fixture)
    }

    /// Adds calls until the load has this many, each with a talker who holds the floor.
    pub(super) fn grow(&mut self, lab: &Lab, node: &Node<'_>, calls: usize) -> anyhow::Result<()> {
        ensure!(calls <= MAX_CALLS, "{MAX_CALLS} calls are not enough to overload the worker");
        for index in self.talkers.len()..calls {
            let call = FIRST_CALL + (REQUESTERS + index) as u32;
            let has_requester = (REQUESTERS..2 * REQUESTERS).contains(&index);
            let talker = real_member(call, 0);
            let sockets = lab.as_client(|| Sockets::bind(talker))?;
            node.create([put_steady_call(call)])?;
            node.create(Member::sinks(call, LISTENERS).skip(has_requester.into()).map(|sink| put_leg(call, sink)))?;
            let local = node.join(put_leg(call, talker))?;
            sockets.take_floor(call as usize, local.floor)?;
            if index < REQUESTERS {
                let port = FloorPort::new(call, &sockets, local.floor, None)?;
                self.requesters.push((RequestKind::AfterBurst, Requester::new(port, RequestKind::AfterBurst.answer())));
            } else if has_requester {
                self.add_requester(lab, node, RequestKind::OverTalker, call)?;
            }
            self.talkers.push(Talker { call: call as usize, sockets, ingress: local.media, frames_sent: 0 });
        }
        Ok(())
    }

    fn add_requester(&mut self, lab: &Lab, node: &Node<'_>, kind: RequestKind, call: u32) -> anyhow::Result<()> {
        let port = add_member(lab, node, call, |leg| leg["queueing"] = false.into())?;
        self.requesters.push((kind, Requester::new(port, kind.answer())));
        Ok(())
    }
}

pub(super) fn add_quiet_listeners(node: &Node<'_>, call: u32) -> anyhow::Result<()> {
    let sinks = Member::sinks(call, LISTENERS).skip(1).take(QUIET_CALL_LISTENERS as usize);
    node.create(sinks.map(|sink| put_leg(call, sink)))
}

/// Adds a member who will request the floor. It has a socket only for floor control, and its media goes to the sink
/// network.
pub(super) fn add_member(
    lab: &Lab,
    node: &Node<'_>,
    call: u32,
    edit: impl FnOnce(&mut Value),
) -> anyhow::Result<FloorPort> {
    let real = real_member(call, 1);
    let sockets = lab.as_client(|| Sockets::bind(real))?;
    let mut leg = put_leg(call, real);
    leg["body"]["media"] = Member::sink(call * LISTENERS).media.to_string().into();
    edit(&mut leg["body"]);
    FloorPort::new(call, &sockets, node.join(leg)?.floor, None)
}

fn real_member(call: u32, index: u32) -> Member {
    Member::real(2 * ADDRESSES + 2 * call + index)
}
