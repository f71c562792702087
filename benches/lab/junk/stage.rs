//! The calls on a node that is abused: who talks, who asks for the floor, and who does the harm.

use floorplane_wire::mcpt::MessageType;
use serde_json::json;

use crate::asker::Asker;
use crate::call::{Call, Size, guest};
use crate::crowd::Sockets;
use crate::floor_port::FloorPort;
use crate::garbage::Garbage;
use crate::key::Key;
use crate::lab::Lab;
use crate::node::{Local, Node};
use crate::plan::Member;
use crate::request::{patch, put_keyed_leg};

pub(super) const CALLS: u32 = 10;
/// With the talker and the asker, a call has 100 members.
pub(super) const SIZE: Size = Size { listeners: 98, real: 5 };
/// One datagram to a system call would cost the sender more than the node, and fall far short of the rate.
const TRAIN_LEN: usize = 16;

#[derive(Debug)]
pub(super) struct Stage {
    pub(super) calls: Vec<Call>,
    /// One in each call. Two may talk at once there, so it is granted the floor and the speech never stops.
    pub(super) askers: Vec<Asker>,
    pub(super) abuse: Abuse,
}

#[derive(Debug)]
pub(super) struct Abuse {
    /// For each talker's media port and each asker's floor port.
    pub(super) garbage: Garbage,
    /// A member of the first call. It may not talk beside another, so each request that gets through is denied.
    pub(super) pest: FloorPort,
}

impl Stage {
    pub(super) fn set_up(lab: &Lab, node: &Node<'_>, is_protected: bool) -> anyhow::Result<Self> {
        let key_of = |member| is_protected.then(|| Key::of(member));
        let join = |call, member: Member, may_talk: bool| {
            let sockets = lab.as_crowd(|| Sockets::bind(member))?;
            let mut leg = put_keyed_leg(call, member, key_of(member));
            // Only its floor address is real.
            leg["body"]["media"] = Member::sink(member.number()).media.to_string().into();
            leg["body"]["queueing"] = false.into();
            leg["body"]["multi_talker"] = may_talk.into();
            FloorPort::new(call, &sockets, node.join(leg)?.floor, key_of(member))
        };

        let (mut calls, mut askers, mut garbage) = (Vec::new(), Vec::new(), Garbage::new(TRAIN_LEN));
        for number in 0..CALLS {
            let call = Call::set_up(lab, node, number, SIZE, "normal")?;
            let two_talkers = json!({ "floor": { "mode": "multi_talker" } });
            node.carry_out([patch(&format!("/v1/calls/group-{number}"), two_talkers)], 200)?;
            let [asker, stranger] = [0, 1].map(|place| guest(number, place));
            let mut port = join(number, asker, true)?;
            let ports = Local { media: call.local.media, floor: port.server };
            garbage.add_mixed(number, &lab.as_crowd(|| Sockets::bind(stranger))?, ports)?;
            if let Some(key) = key_of(asker) {
                call.protect(node)?;
                garbage.add_forged(&mut port, key)?;
            }
            askers.push(Asker::new(port, MessageType::Granted));
            calls.push(call);
        }
        Ok(Self { calls, askers, abuse: Abuse { garbage, pest: join(0, guest(0, 2), false)? } })
    }
}
