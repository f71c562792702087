//! The calls on the node under overload, and the members who ask for the floor in them.

use std::net::SocketAddr;

use anyhow::{Context, ensure};
use floorplane_wire::mcpt::MessageType;
use serde_json::Value;

use crate::asker::Asker;
use crate::call::{ADDRESSES, Call, Size};
use crate::crowd::{Sockets, speech};
use crate::floor_port::FloorPort;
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
    pub(super) askers: Vec<(Asking, Asker)>,
}

impl Stage {
    pub(super) fn set_up(lab: &Lab, node: &Node<'_>) -> anyhow::Result<Self> {
        let emergency = Call::set_up(lab, node, 0, EMERGENCY, "emergency")?;
        let witness = Call::set_up(lab, node, 1, Size { listeners: LISTENERS, real: 2 }, "normal")?;
        let mut stage = Self { emergency, witness, talkers: Vec::new(), askers: Vec::new() };
        for call in (FIRST_CALL..).take(ASKERS) {
            node.create([put_steady_call(call)])?;
            add_quiet_listeners(node, call)?;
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
                let port = FloorPort::new(call, &sockets, local.floor, None)?;
                self.askers.push((Asking::AfterBurst, Asker::new(port, Asking::AfterBurst.answer())));
            } else if has_rival {
                self.add_asker(lab, node, Asking::OverTalker, call)?;
            }
            self.talkers.push(Talker { call: call as usize, sockets, ingress: local.media, frames_sent: 0 });
        }
        Ok(())
    }

    fn add_asker(&mut self, lab: &Lab, node: &Node<'_>, kind: Asking, call: u32) -> anyhow::Result<()> {
        let port = add_member(lab, node, call, |leg| leg["queueing"] = false.into())?;
        self.askers.push((kind, Asker::new(port, kind.answer())));
        Ok(())
    }
}

pub(super) fn add_quiet_listeners(node: &Node<'_>, call: u32) -> anyhow::Result<()> {
    let sinks = Member::sinks(call, LISTENERS).skip(1).take(QUIET_CALL_LISTENERS as usize);
    node.create(sinks.map(|sink| put_leg(call, sink)))
}

/// A member who asks for the floor. Its media goes where a sink's does, and only its floor address
/// is real.
pub(super) fn add_member(
    lab: &Lab,
    node: &Node<'_>,
    call: u32,
    edit: impl FnOnce(&mut Value),
) -> anyhow::Result<FloorPort> {
    let real = real_member(call, 1);
    let sockets = lab.as_crowd(|| Sockets::bind(real))?;
    let mut leg = put_leg(call, real);
    leg["body"]["media"] = Member::sink(call * LISTENERS).media.to_string().into();
    edit(&mut leg["body"]);
    FloorPort::new(call, &sockets, node.join(leg)?.floor, None)
}

fn real_member(call: u32, place: u32) -> Member {
    Member::real(2 * ADDRESSES + 2 * call + place)
}
