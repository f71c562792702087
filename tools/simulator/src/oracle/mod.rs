//! Judges the engine from outside: by its inputs, its packets, its events and the floor that it reports.

mod bearers;
mod floor;
mod media;
mod messages;
mod sessions;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::AddAssign;
use std::rc::Rc;
use std::time::Duration;

use floorplane_engine::{CallKind, Channel, Instant, Ssrc, Transport};
use floorplane_handset::Handset;
use floorplane_wire::Content;
use floorplane_wire::mcpt::{MessageType, MessageView};

use crate::model::{Ask, Model, Rank, Way};
use crate::network::{LONGEST_DELAY, Packet};
use crate::{Verdict, require};

const RELEARN_AFTER: Duration = Duration::from_secs(30);

/// What an input means for the floor.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Input {
    Request(usize, Ask),
    Release(usize),
    Join {
        member: usize,
        request_floor: bool,
    },
    /// Another change by the controller.
    Change,
    Other,
}

/// How much has happened, to show that runs are not empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub grants: u64,
    pub queued: u64,
    pub preemptions: u64,
    /// Grants made while another was talking.
    pub overlaps: u64,
    pub floor_messages: u64,
    pub media_copies: u64,
    /// Copies for which a broadcast stood in.
    pub copies_by_bearer: u64,
    pub copies_abroad: u64,
    pub connects: u64,
    pub take_overs: u64,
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
        self.copies_abroad += other.copies_abroad;
        self.connects += other.connects;
        self.take_overs += other.take_overs;
    }
}

#[derive(Debug, Default)]
struct Floor {
    talkers: Vec<usize>,
    queue: Vec<(usize, Rank)>,
}

/// What is known of one member.
#[derive(Debug)]
struct Seen {
    transport: Transport,
    /// By channel: its address behind NAT, and when that was last heard from.
    learned: [Option<(SocketAddr, Instant)>; 2],
    /// By channel: the address that it had when it last moved, and when that was.
    former: [Option<(SocketAddr, Instant)>; 2],
    /// The request that it talks or waits by.
    ask: Option<Ask>,
    /// An implicit request that has not been decided yet.
    implicit: Option<Ask>,
    burst: floor::Burst,
    /// Grants that no Floor Granted has been sent for yet.
    unsent_grants: u32,
    /// The SSRC in its latest Floor Granted.
    ssrc: Option<Ssrc>,
    sequence: Option<u16>,
    /// Gets every message, in order, so it shows what the member has been told.
    told: Handset,
    /// It has sent without the floor, and has been told nothing since.
    rogue: bool,
    media_stopped: bool,
    /// It has just joined, and may be sent speech that was kept for it.
    joining: bool,
    /// Its burst has begun or ended, or it has been queued, since the engine last had nothing to send.
    just_granted: bool,
    just_talked: bool,
    just_queued: bool,
    /// Since then it has been on these bearers, a bit for each; and its way has changed, or its session has woken.
    bearers: u8,
    just_switched: bool,
    /// Messages with no sequence number may have overtaken others on its two ways. Floor Idle sets it right.
    unsure: bool,
    /// How many Connect and Disconnect messages were sent for it.
    session_messages: [u8; 2],
    /// Its session's client has refused the call, or never answered.
    turned_down: bool,
}

/// A copy that a member should get.
#[derive(Debug)]
struct Owed {
    member: usize,
    bytes: Rc<[u8]>,
    /// It has gone out on the member's bearer.
    broadcast: bool,
    /// The member's session may not be ready for it.
    optional: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Oracle {
    floors: Vec<Floor>,
    /// The kind of each call when its floor was last judged.
    kinds: Vec<CallKind>,
    members: Vec<Seen>,
    /// Media from those who may send, by its tag.
    accepted: BTreeMap<(usize, u32), Rc<[u8]>>,
    /// In order.
    owed: Vec<Owed>,
    air: bearers::Air,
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
            learned: [None; 2],
            former: [None; 2],
            ask: None,
            implicit: None,
            burst: floor::Burst::default(),
            unsent_grants: 0,
            ssrc: None,
            sequence: None,
            told: Handset::new(Ssrc(0)),
            rogue: false,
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

    /// Something has happened since the engine's output was last judged.
    pub(crate) fn awaits_output(&self) -> bool {
        self.awaits_output
    }

    /// The controller is about to put a leg.
    pub(crate) fn expect_leg(
        &mut self,
        now: Instant,
        model: &Model,
        member: usize,
        request_floor: bool,
        joins: bool,
    ) -> Input {
        let (seen, leg) = (&mut self.members[member], &model.members[member]);
        if seen.transport.floor.is_none() || !leg.has_floor_port() {
            (seen.told, seen.rogue) = (Handset::new(Ssrc(0)), false);
        }
        let bearer = model.bearer_of(member).map_or(0, |bearer| 1 << bearer);
        seen.just_switched |= seen.bearers != bearer;
        seen.bearers |= bearer;
        if seen.transport != leg.config.transport {
            let (old, new) = (std::mem::replace(&mut seen.transport, leg.config.transport), leg.config.transport);
            for (channel, same) in [old.media == new.media, old.floor == new.floor].into_iter().enumerate() {
                seen.former[channel] = seen.learned[channel].map(|(at, _)| (at, now)).or(seen.former[channel]);
                seen.learned[channel].take_if(|_| !same || old.nat_ip != new.nat_ip);
            }
        }
        // One that was made before the member had an address counts from its join.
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

    /// A leg's worker is about to get a packet. Returns the member from whom the call should get it.
    pub(crate) fn sender_of(&mut self, now: Instant, model: &Model, packet: &Packet) -> Option<usize> {
        let member = model.member_at(packet.remote.ip()).filter(|&member| model.members[member].is_present())?;
        if !self.accepts(now, member, packet) || self.is_dormant(model, member) {
            return None;
        }
        let flowing = MessageView::parse_first(&packet.bytes).ok().and_then(|message| message.media_flow());
        if let Some(flowing) = flowing.filter(|_| model.has_floor_control(model.members[member].call)) {
            self.members[member].media_stopped = !flowing;
        }
        Some(member)
    }

    /// A call is about to get a member's packet.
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

    /// Judges one packet that the engine sends.
    pub(crate) fn check_sent(&mut self, model: &Model, packet: &Packet) -> Verdict {
        if let Some(message) = crate::sessions::session_message(packet) {
            return self.check_session_message(model, message);
        }
        let Some(member) = packet.member.filter(|&member| model.members[member].is_present()) else {
            return Err(crate::Violation(format!("a packet goes to {}, who has left or never joined", packet.remote)));
        };
        require!(!self.is_dormant(model, member), "m{member} is sent a packet of the call ahead of its Connect");
        let transport = model.members[member].config.transport;
        let given = [transport.media, transport.floor][packet.port.channel as usize];
        let learned = self.members[member].learned[packet.port.channel as usize].map(|(at, _)| at);
        let right = (packet.worker, packet.port.block) == (model.members[member].worker, transport.block)
            && learned.or(given) == Some(packet.remote);
        require!(right, "a packet for m{member} goes to {}, from {:?}", packet.remote, packet.port);
        match packet.port.channel {
            Channel::Media => self.check_media(model, member, packet),
            Channel::Floor => self.check_message(model, member, packet),
        }
    }

    /// The engine has nothing more to send.
    pub(crate) fn check_all_sent(&mut self, model: &Model) -> Verdict {
        self.awaits_output = false;
        self.check_no_copy_is_missing(model)?;
        self.check_everyone_is_told(model)?;
        for (member, seen) in self.members.iter_mut().enumerate() {
            (seen.joining, seen.just_granted, seen.just_talked, seen.just_queued, seen.just_switched) =
                Default::default();
            seen.bearers = model.bearer_of(member).map_or(0, |bearer| 1 << bearer);
        }
        Ok(())
    }

    /// Behind NAT, a member's port is the first that is seen. Another takes its place only when it has
    /// long been silent, or was seen only in stragglers from before a move.
    fn accepts(&mut self, now: Instant, member: usize, packet: &Packet) -> bool {
        let seen = &mut self.members[member];
        let channel = packet.port.channel as usize;
        let Some(given) = [seen.transport.media, seen.transport.floor][channel] else { return false };
        if seen.transport.nat_ip.is_none() {
            return packet.remote == given;
        }
        let accepted = seen.learned[channel].is_none_or(|(at, heard)| {
            let straggled =
                seen.former[channel].is_some_and(|(old, moved)| old == at && heard.since(moved) < LONGEST_DELAY);
            at == packet.remote || straggled || now.since(heard) >= RELEARN_AFTER
        });
        if accepted {
            seen.learned[channel] = Some((packet.remote, now));
        }
        accepted
    }
}
