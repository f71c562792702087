//! The oracle checks the engine from outside, by its inputs, its packets, its events and the floor state that it
//! reports.

mod bearers;
mod floor;
mod media;
mod messages;
mod nat;
mod sessions;

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::ops::AddAssign;
use std::rc::Rc;

use floorplane_engine::{CallKind, Channel, Instant, Ssrc, Transport};
use floorplane_handset::Handset;
use floorplane_wire::Content;
use floorplane_wire::mcpt::{MessageType, MessageView};

use self::nat::NatPorts;
use crate::model::{Ask, Model, Rank, Way};
use crate::network::Packet;
use crate::{Verdict, require};

/// What an input means for the floor.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Input {
    Request(usize, Ask),
    Release(usize),
    Join {
        member: usize,
        request_floor: bool,
    },
    /// Any other change by the controller.
    Change,
    Other,
}

/// Counts of what has happened, to show that the runs cover the hard cases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub grants: u64,
    pub queued: u64,
    pub preemptions: u64,
    /// Grants that were made while someone else was talking.
    pub overlaps: u64,
    pub floor_messages: u64,
    pub media_copies: u64,
    /// Copies that a broadcast has replaced.
    pub copies_by_bearer: u64,
    pub remote_copies: u64,
    pub connects: u64,
    pub take_overs: u64,
    /// Members who joined on ports that another member had.
    pub shared_blocks: u64,
    pub learned_ports: u64,
    /// Requests that the control plane refused.
    pub refusals: u64,
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.grants += other.grants;
        self.queued += other.queued;
        self.preemptions += other.preemptions;
        self.overlaps += other.overlaps;
        self.floor_messages += other.floor_messages;
        self.media_copies += other.media_copies;
        self.copies_by_bearer += other.copies_by_bearer;
        self.remote_copies += other.remote_copies;
        self.connects += other.connects;
        self.take_overs += other.take_overs;
        self.shared_blocks += other.shared_blocks;
        self.learned_ports += other.learned_ports;
        self.refusals += other.refusals;
    }
}

#[derive(Debug, Default)]
struct Floor {
    talkers: Vec<usize>,
    queue: Vec<(usize, Rank)>,
}

/// What the oracle knows of one member.
#[derive(Debug)]
struct Seen {
    transport: Transport,
    nat: NatPorts,
    /// The request by which the member talks or waits.
    ask: Option<Ask>,
    /// An implicit request that has not been decided yet.
    implicit: Option<Ask>,
    burst: floor::Burst,
    /// How many of the member's grants have not had their Floor Granted yet.
    unsent_grants: u32,
    /// The SSRC in the member's latest Floor Granted.
    ssrc: Option<Ssrc>,
    /// The SSRCs of the member's packets. Floor Taken may name one from an earlier burst until a packet corrects that.
    sent_ssrcs: HashSet<Ssrc>,
    sequence: Option<u16>,
    /// A handset that gets every message for the member, in order, and so shows what the member has been told.
    told: Handset,
    /// The member has been revoked for sending without the floor, and has been told nothing since.
    sends_unpermitted: bool,
    media_stopped: bool,
    /// The member has just joined, and may be sent buffered speech.
    joining: bool,
    /// These three say whether the member's burst has begun, its burst has ended, or it has been queued, since the
    /// workers last had nothing to send.
    just_granted: bool,
    just_talked: bool,
    just_queued: bool,
    /// One bit for each bearer that the member has listened on since then. The next field says that it has changed
    /// bearer, or that its session has just been sent Connect.
    bearers: u8,
    just_switched: bool,
    /// A message without a sequence number may have overtaken another, one by broadcast and one by unicast. The
    /// member's display is then not checked until the floor is idle.
    unsure: bool,
    /// How many Connect and how many Disconnect messages have been sent for the member.
    session_messages: [u8; 2],
    /// The client of the member's session has refused the call or never answered.
    turned_down: bool,
}

/// A copy that a member should get.
#[derive(Debug)]
struct ExpectedCopy {
    member: usize,
    bytes: Rc<[u8]>,
    /// The packet has been broadcast on the member's bearer.
    broadcast: bool,
    /// The copy need not be sent, because the member's session may not be ready for it.
    optional: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Oracle {
    floors: Vec<Floor>,
    /// The kind of each call when its floor was last checked.
    kinds: Vec<CallKind>,
    members: Vec<Seen>,
    /// The media packets from members who may send, by their [tag](crate::user::tag_of).
    accepted: BTreeMap<(usize, u32), Rc<[u8]>>,
    /// The copies that are still to be sent, in order.
    expected: Vec<ExpectedCopy>,
    broadcasts: bearers::Broadcasts,
    /// For each session's client, the member for whom it was last sent a Connect.
    connected: BTreeMap<SocketAddr, usize>,
    awaits_output: bool,
    pub(crate) totals: Totals,
}

impl Oracle {
    pub(crate) fn add_call(&mut self) {
        self.floors.push(Floor::default());
        self.kinds.push(CallKind::Group);
    }

    pub(crate) fn add_member(&mut self) {
        self.members.push(Seen {
            transport: Transport::default(),
            nat: NatPorts::default(),
            ask: None,
            implicit: None,
            burst: floor::Burst::default(),
            unsent_grants: 0,
            ssrc: None,
            sent_ssrcs: HashSet::new(),
            sequence: None,
            told: Handset::new(Ssrc(0)),
            sends_unpermitted: false,
            media_stopped: false,
            joining: false,
            just_granted: false,
            just_talked: false,
            just_queued: false,
            bearers: 0,
            just_switched: false,
            unsure: false,
            session_messages: [0; 2],
            turned_down: false,
        });
    }

    /// Whether anything has happened since the workers' output was last checked as a whole.
    pub(crate) fn awaits_output(&self) -> bool {
        self.awaits_output
    }

    /// Called just before the controller puts a leg. Returns what that means for the floor.
    pub(crate) fn expect_leg(
        &mut self,
        now: Instant,
        model: &Model,
        member: usize,
        request_floor: bool,
        joins: bool,
    ) -> Input {
        let seen = &mut self.members[member];
        let leg = &model.members[member];
        if seen.transport.floor.is_none() || !leg.has_floor_port() {
            seen.told = Handset::new(Ssrc(0));
            seen.sends_unpermitted = false;
        }
        let bearer = model.bearer_of(member).map_or(0, |bearer| 1 << bearer);
        seen.just_switched |= seen.bearers != bearer;
        seen.bearers |= bearer;
        // A take-over may have given the same ports another number, and that is no move.
        seen.transport.block = leg.config.transport.block;
        if seen.transport != leg.config.transport {
            let old = std::mem::replace(&mut seen.transport, leg.config.transport);
            let new = leg.config.transport;
            for (channel, same) in [(Channel::Media, old.media == new.media), (Channel::Floor, old.floor == new.floor)]
            {
                seen.nat.note_change(now, channel, same && old.nat_ip == new.nat_ip);
            }
        }
        // A request that was made before the member had an address counts as made with its join.
        if request_floor || (joins && seen.implicit.is_some()) {
            seen.implicit = Some(model.implicit(member, if joins { Way::WithJoin } else { Way::Upgrade }));
        }
        match (leg.is_present(), joins) {
            (true, true) => {
                seen.joining = true;
                Input::Join { member, request_floor: seen.implicit.is_some() }
            }
            (true, false) if request_floor => Input::Request(member, model.implicit(member, Way::Upgrade)),
            _ => Input::Change,
        }
    }

    /// Called just before a leg's worker gets a packet. Returns the member from whom the call should get it.
    pub(crate) fn sender_of(&mut self, now: Instant, model: &Model, packet: &Packet) -> Option<usize> {
        let member = model.member_at(packet.remote.ip()).filter(|&member| model.members[member].is_present())?;
        if !self.accepts(now, member, packet) || self.is_outside_call(model, member) {
            return None;
        }
        let flowing = MessageView::parse_first(&packet.bytes).ok().and_then(|message| message.media_flow());
        if let Some(flowing) = flowing.filter(|_| model.has_floor_control(model.members[member].call)) {
            self.members[member].media_stopped = !flowing;
        }
        Some(member)
    }

    /// Called just before a call gets a member's packet. Returns what that means for the floor.
    pub(crate) fn expect(&mut self, now: Instant, model: &Model, member: usize, packet: &Packet) -> Input {
        let channel = packet.port.channel;
        if channel == Channel::Media {
            if let Ok(Content::Rtp(rtp)) = Content::parse(&packet.bytes) {
                self.expect_media(now, model, member, crate::user::tag_of(&rtp), packet);
            }
            return Input::Other;
        }
        let Ok(message) = MessageView::parse_first(&packet.bytes) else { return Input::Other };
        if !model.has_floor_control(model.members[member].call) {
            return Input::Other;
        }
        match message.message_type() {
            MessageType::Request => Input::Request(member, Ask::plain(message.priority().unwrap_or(0), Way::Explicit)),
            MessageType::Release => Input::Release(member),
            _ => Input::Other,
        }
    }

    /// Checks one packet that a worker has sent.
    pub(crate) fn check_sent(&mut self, model: &Model, packet: &Packet) -> Verdict {
        if let Some(message) = crate::sessions::session_message(packet) {
            return self.check_session_message(model, packet, message);
        }
        let Some(member) = packet.member.filter(|&member| model.members[member].is_present()) else {
            return Err(crate::Violation(format!("a packet goes to {}, who has left or never joined", packet.remote)));
        };
        require!(!self.is_outside_call(model, member), "m{member} is sent a packet of the call ahead of its Connect");
        let transport = model.members[member].config.transport;
        let given = [transport.media, transport.floor][packet.port.channel as usize];
        let learned = self.members[member].nat.learned(packet.port.channel);
        let right = (packet.worker, packet.port.block) == (model.members[member].worker, transport.block)
            && learned.or(given) == Some(packet.remote);
        require!(right, "a packet for m{member} goes to {}, from {:?}", packet.remote, packet.port);
        match packet.port.channel {
            Channel::Media => self.check_media(model, member, packet),
            Channel::Floor => self.check_message(model, member, packet),
        }
    }

    /// Called when the workers have nothing more to send. Checks that nothing is missing.
    pub(crate) fn check_all_sent(&mut self, model: &Model) -> Verdict {
        self.awaits_output = false;
        self.check_no_copy_is_missing(model)?;
        self.check_everyone_is_told(model)?;
        for (member, seen) in self.members.iter_mut().enumerate() {
            seen.joining = Default::default();
            seen.just_granted = Default::default();
            seen.just_talked = Default::default();
            seen.just_queued = Default::default();
            seen.just_switched = Default::default();
            seen.bearers = model.bearer_of(member).map_or(0, |bearer| 1 << bearer);
        }
        Ok(())
    }

    /// Whether the node should accept a packet from this address.
    fn accepts(&mut self, now: Instant, member: usize, packet: &Packet) -> bool {
        let seen = &mut self.members[member];
        let channel = packet.port.channel as usize;
        let Some(given) = [seen.transport.media, seen.transport.floor][channel] else { return false };
        if seen.transport.nat_ip.is_none() {
            return packet.remote == given;
        }
        self.totals.learned_ports += u64::from(seen.nat.learned(packet.port.channel).is_none());
        seen.nat.accepts(now, packet)
    }
}
