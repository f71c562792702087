//! The calls on a flooded node: their talkers, the members who request the floor, and the sources of the flood.

use floorplane_wire::mcpt::MessageType;
use serde_json::json;

use crate::call::{Call, Size, extra_member};
use crate::clients::Sockets;
use crate::floor_port::FloorPort;
use crate::garbage::Garbage;
use crate::key::Key;
use crate::lab::Lab;
use crate::node::{Local, Node};
use crate::plan::Member;
use crate::request::{patch, put_keyed_leg};
use crate::requester::Requester;

pub(super) const CALLS: u32 = 10;
/// With the talker and the requester, a call has 100 members.
pub(super) const SIZE: Size = Size { listeners: 98, real: 5 };
/// How many junk datagrams one system call sends. With only one, sending would cost more than the node's receiving
/// does, and the lab could not reach the required rate.
const BATCH_LEN: usize = 16;

#[derive(Debug)]
pub(super) struct Fixture {
    pub(super) calls: Vec<Call>,
    /// One requester for each call. The calls allow two talkers, so each request is granted and the speech never stops.
    pub(super) requesters: Vec<Requester>,
    pub(super) flood: Flood,
}

#[derive(Debug)]
pub(super) struct Flood {
    /// Junk for each talker's media port and each requester's floor port.
    pub(super) garbage: Garbage,
    /// A member of the first call that requests the floor without pause. It may not talk beside another talker, so each
    /// request that passes the rate limit is denied.
    pub(super) flooder: FloorPort,
}

impl Fixture {
    pub(super) fn set_up(lab: &Lab, node: &Node<'_>, is_protected: bool) -> anyhow::Result<Self> {
        let key_of = |member| is_protected.then(|| Key::of(member));
        let join = |call, member: Member, may_talk: bool| {
            let sockets = lab.as_client(|| Sockets::bind(member))?;
            let mut leg = put_keyed_leg(call, member, key_of(member));
            // The member has a socket only for floor control. Its media goes to the sink network.
            leg["body"]["media"] = Member::sink(member.number()).media.to_string().into();
            leg["body"]["queueing"] = false.into();
            leg["body"]["multi_talker"] = may_talk.into();
            FloorPort::new(call, &sockets, node.join(leg)?.floor, key_of(member))
        };

        let mut calls = Vec::new();
        let mut requesters = Vec::new();
        let mut garbage = Garbage::new(BATCH_LEN);
        for number in 0..CALLS {
            let call = Call::set_up(lab, node, number, SIZE, "normal")?;
            let two_talkers = json!({ "floor": { "mode": "multi_talker" } });
            node.carry_out([patch(&format!("/v1/calls/group-{number}"), two_talkers)], 200)?;
            let [requester, stranger] = [0, 1].map(|index| extra_member(number, index));
            let mut port = join(number, requester, true)?;
            let ports = Local { media: call.local.media, floor: port.server };
            garbage.add_mixed(number, &lab.as_client(|| Sockets::bind(stranger))?, ports)?;
            if let Some(key) = key_of(requester) {
                call.protect(node)?;
                garbage.add_forged(&mut port, key)?;
            }
            requesters.push(Requester::new(port, MessageType::Granted));
            calls.push(call);
        }
        Ok(Self { calls, requesters, flood: Flood { garbage, flooder: join(0, extra_member(0, 2), false)? } })
    }
}
