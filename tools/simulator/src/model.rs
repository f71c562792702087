//! What the workers have been told, and the floor rules that follow from it. The rules are deliberately written again
//! here, independently of the engine, so that a mistake in either shows up as a disagreement.

use std::net::{IpAddr, Ipv4Addr};

use floorplane_engine::{BearerId, CallConfig, CallId, CallKind, Class, FloorMode, LegConfig, Urgency};
use floorplane_model::Key;

use crate::placements::Placements;

/// One membership of a call. A user who leaves and comes back is a new member with a new IP address.
#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub(crate) call: usize,
    pub(crate) config: LegConfig,
    pub(crate) left: bool,
    pub(crate) worker: usize,
    pub(crate) session: Option<usize>,
}

#[derive(Debug, Default)]
pub(crate) struct Model {
    pub(crate) calls: Vec<CallConfig>,
    /// Every member that has ever joined. The simulator refers to a member by its index here.
    pub(crate) members: Vec<Member>,
    /// The home worker of each call.
    pub(crate) homes: Vec<usize>,
    pub(crate) call_ids: Vec<CallId>,
    /// For each pre-established session, the latest member that has used it, who may have left. All the members that
    /// use a session in turn have its IP address.
    pub(crate) sessions: Vec<Option<usize>>,
    pub(crate) bearers: Vec<BearerId>,
    /// How many subchannels each bearer has.
    pub(crate) subchannels: Vec<u32>,
}

/// A floor request as it reached the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ask {
    pub(crate) priority: u8,
    pub(crate) way: Way,
    /// The class that the request inherited from the call's urgency when it was made.
    pub(crate) raised_to: Class,
}

impl Ask {
    pub(crate) fn plain(priority: u8, way: Way) -> Self {
        Self { priority, way, raised_to: Class::Ordinary }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    Explicit,
    WithJoin,
    Upgrade,
}

/// Orders requests by class, then by whether the class is the member's own, and then by priority.
pub(crate) type Rank = ((Class, bool), u8);

pub(crate) fn ip_of(member: usize) -> IpAddr {
    Ipv4Addr::from(0x0a00_0000 + member as u32).into()
}

pub(crate) fn session_ip(session: usize) -> IpAddr {
    Ipv4Addr::new(172, 16, 0, session as u8).into()
}

pub(crate) fn session_at(ip: IpAddr) -> Option<usize> {
    let IpAddr::V4(ip) = ip else { return None };
    (ip.octets()[0] == 172).then(|| ip.octets()[3].into())
}

impl Member {
    /// Whether the member has joined with an address and has not left.
    pub(crate) fn is_present(&self) -> bool {
        !self.left && self.config.transport.media.is_some()
    }

    pub(crate) fn has_floor_port(&self) -> bool {
        self.config.transport.floor.is_some()
    }
}

impl Model {
    /// Takes in what the control plane has changed.
    pub(crate) fn update(&mut self, placements: &Placements) {
        self.calls = placements.calls.values().map(|call| call.config.clone()).collect();
        self.homes = placements.calls.values().map(|call| call.home).collect();
        self.call_ids = placements.calls.values().map(|call| call.id).collect();
        for member in self.members.iter_mut().filter(|member| !member.left) {
            match placements.legs.get(&member.config.name) {
                Some(leg) => {
                    member.worker = leg.worker;
                    member.config = leg.config.clone();
                }
                None => member.left = true,
            }
        }
    }

    pub(crate) fn key_of(&self, member: usize) -> Key {
        Key::leg(&self.call_of(member).name, &self.members[member].config.name)
    }

    pub(crate) fn member_at(&self, ip: IpAddr) -> Option<usize> {
        match (session_at(ip), ip) {
            (Some(session), _) => self.sessions[session],
            (None, IpAddr::V4(ip)) => {
                Some(u32::from(ip).wrapping_sub(0x0a00_0000) as usize).filter(|&at| at < self.members.len())
            }
            (None, IpAddr::V6(_)) => None,
        }
    }

    /// The bearer on which the member reports listening.
    pub(crate) fn bearer_of(&self, member: usize) -> Option<usize> {
        self.bearers.iter().position(|&id| Some(id) == self.members[member].config.participant.bearer)
    }

    pub(crate) fn is_remote(&self, member: usize) -> bool {
        self.members[member].worker != self.homes[self.members[member].call]
    }

    pub(crate) fn present(&self, call: usize) -> impl Iterator<Item = usize> {
        (0..self.members.len())
            .filter(move |&index| self.members[index].call == call && self.members[index].is_present())
    }

    pub(crate) fn named(&self, name: &str) -> usize {
        name.strip_prefix('m').and_then(|index| index.parse().ok()).expect("legs are named m0, m1, ...")
    }

    pub(crate) fn call_of(&self, member: usize) -> &CallConfig {
        &self.calls[self.members[member].call]
    }

    pub(crate) fn has_floor_control(&self, call: usize) -> bool {
        self.calls[call].kind != CallKind::Relay && self.calls[call].mode != FloorMode::None
    }

    pub(crate) fn max_talkers(&self, call: usize) -> usize {
        match self.calls[call].mode {
            _ if !self.has_floor_control(call) => 0,
            FloorMode::MultiTalker => self.calls[call].max_talkers.into(),
            FloorMode::Dual => 2,
            _ => 1,
        }
    }

    /// Whether the member may talk with any request.
    pub(crate) fn may_talk(&self, member: usize) -> bool {
        let call = self.call_of(member);
        let leg = &self.members[member].config;
        let chosen =
            !matches!(call.kind, CallKind::Broadcast | CallKind::Ambient) || call.talker == Some(leg.name.clone());
        chosen && self.may_send(member)
    }

    /// Whether a request of this class lets the member talk in another's broadcast.
    pub(crate) fn may_override(&self, member: usize, class: Class) -> bool {
        let call = self.call_of(member);
        let is_high_enough = class == Class::Emergency || (call.broadcast_override && class != Class::Ordinary);
        call.kind == CallKind::Broadcast && is_high_enough && self.may_send(member)
    }

    fn may_send(&self, member: usize) -> bool {
        let rights = &self.members[member].config.participant;
        self.members[member].is_present() && !rights.receive_only && !rights.hold
    }

    pub(crate) fn rank(&self, member: usize, ask: Ask) -> Rank {
        let rights = &self.members[member].config.participant;
        let priority = ask.priority.min(rights.priority);
        let class = if priority < rights.preempt_from { Class::Ordinary } else { rights.class };
        ((class, true).max((ask.raised_to.min(self.class_of_call(member)), false)), priority)
    }

    /// Describes an implicit request that the member makes now.
    pub(crate) fn implicit(&self, member: usize, way: Way) -> Ask {
        let raised = way == Way::Upgrade || self.present(self.members[member].call).count() == 1;
        Ask { priority: u8::MAX, way, raised_to: if raised { self.class_of_call(member) } else { Class::Ordinary } }
    }

    /// Whether the request that comes with the member's join may pre-empt.
    pub(crate) fn joins_urgently(&self, member: usize) -> bool {
        let ((own, _), _) = self.rank(member, Ask::plain(u8::MAX, Way::WithJoin));
        [self.class_of_call(member), own] == [Class::Emergency; 2]
    }

    fn class_of_call(&self, member: usize) -> Class {
        match self.call_of(member).urgency {
            Urgency::Normal => Class::Ordinary,
            Urgency::ImminentPeril => Class::ImminentPeril,
            Urgency::Emergency => Class::Emergency,
        }
    }
}
