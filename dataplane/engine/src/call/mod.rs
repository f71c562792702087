//! A call: the controlling function's floor control server (§6.3).
//!
//! The general machine of §6.3.4 is held as data: the floor is idle when there is no [`Talker`], and
//! "pending revoke" belongs to each talker, which is what lets the other floor modes share it. A member's
//! state in §6.3.5 follows from that, except for one who sends without the floor ([`rogue`]).
//!
//! After every input, [`Call::settle`] has made these true:
//! - there are no more talkers than the mode allows, and nobody both talks and is queued;
//! - the queue is in order of rank, then age, and is empty if nobody talks.
//!
//! A call that follows an upstream is a non-controlling function instead. See [`tree`].

mod admission;
mod announce;
mod buffer;
mod burst;
mod dispatch;
mod dual;
mod input;
mod live;
mod media;
mod member;
mod membership;
mod messages;
mod party;
mod queue;
mod recent;
mod reconfigure;
mod record;
mod relay;
mod request;
mod restore;
mod rogue;
mod stream;
mod timers;
mod tree;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use buffer::Buffer;
use burst::Talker;
pub use dispatch::FloorAction;
pub(crate) use live::LiveCall;
use member::Member;
pub(crate) use member::{ANONYMOUS, Joiner};
use party::Party;
use recent::Recent;
use request::Request;
pub use restore::{ResumeState, SEQUENCE_STEP};
use rogue::Rogue;
pub(crate) use stream::Counts;
use stream::Stream;
use timers::{Idle, Lifetime};
use tree::Tree;

use crate::event::Events;
use crate::fanout::Fanout;
use crate::mbms::Mappings;
use crate::{BearerId, CallConfig, CallId, Counters, Event, EventKind, Instant, LegId};

/// Who talks, in the order of their grants, and who waits, by the names of their legs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FloorState {
    pub talkers: Vec<Arc<str>>,
    pub queue: Vec<Arc<str>>,
}

/// The time of one input, and where its outputs go.
pub(crate) struct Context<'a> {
    pub(crate) now: Instant,
    pub(crate) call: CallId,
    pub(crate) fanout: &'a mut Fanout,
    pub(crate) events: &'a mut Events,
    pub(crate) counters: &'a mut Counters,
}

impl Context<'_> {
    pub(crate) fn report(&mut self, leg: Option<(LegId, Arc<str>)>, subject: Option<Arc<str>>, kind: EventKind) {
        let call = self.fanout.branch(self.call).map(|branch| (self.call, branch.name.clone()));
        self.events.push(Event { at: self.now, call, leg, subject, kind }, self.counters);
    }
}

#[derive(Debug)]
pub(crate) struct Call {
    config: CallConfig,
    members: BTreeMap<LegId, Box<Member>>,
    dispatchers: usize,
    legacy_members: usize,
    /// In the order of their grants.
    talkers: Vec<Talker>,
    recent: Recent,
    queue: Vec<Request>,
    /// In the order in which their T8 runs out.
    rogues: VecDeque<Rogue>,
    /// An implicit request that waits for a second member.
    held_request: Option<Box<Request>>,
    /// Invited legs whose implicit request waits for their addresses.
    invited_requests: Vec<LegId>,
    /// Present while the floor is idle.
    idle: Option<Idle>,
    /// The last Message Sequence Number: one counter for all members, as MBMS needs.
    sequence: u16,
    /// How many grants there have been. It wraps.
    grants: u32,
    buffer: Buffer,
    lifetime: Lifetime,
    pub(crate) mappings: Mappings,
    pub(crate) stream: Stream,
    /// Present while a member is a server.
    tree: Option<Box<Tree>>,
    /// In a relay: the number of the last Floor Taken or Floor Idle that was for the bearers.
    relayed_sequence: Option<u16>,
    /// What the fan-out has last been told of the urgency of the upstream.
    follows_urgent: bool,
    /// It is being [restored](restore): it takes its settings and members, and sends and decides nothing.
    pub(crate) dormant: bool,
}

impl Call {
    pub(crate) fn new(now: Instant, config: CallConfig) -> Self {
        Self {
            members: BTreeMap::new(),
            dispatchers: 0,
            legacy_members: 0,
            talkers: Vec::new(),
            recent: Recent::default(),
            queue: Vec::new(),
            rogues: VecDeque::new(),
            held_request: None,
            invited_requests: Vec::new(),
            idle: config.arbitrates().then(|| Idle::since(now)),
            sequence: 0,
            grants: 0,
            buffer: Buffer::default(),
            lifetime: Lifetime::since(now, Duration::ZERO),
            mappings: Mappings::default(),
            stream: Stream::default(),
            tree: None,
            relayed_sequence: None,
            follows_urgent: false,
            dormant: false,
            config,
        }
    }

    pub(crate) fn config(&self) -> &CallConfig {
        &self.config
    }

    pub(crate) fn has_member(&self, leg: LegId) -> bool {
        self.members.contains_key(&leg)
    }

    pub(crate) fn bearer_of(&self, leg: LegId) -> Option<BearerId> {
        self.members.get(&leg)?.participant.bearer
    }

    pub(crate) fn floor(&self) -> FloorState {
        let name = |request: &Request| self.member(request.leg).name.clone();
        let mut queue: Vec<_> = self.queue.iter().chain(self.queued_upstream()).collect();
        queue.sort_by_key(|request| std::cmp::Reverse(request.rank));
        FloorState {
            talkers: self.talkers.iter().map(|talker| name(&talker.request)).collect(),
            queue: queue.into_iter().map(name).collect(),
        }
    }

    /// Gives free places to the queue, and with nobody to talk makes the floor idle. There is no
    /// Floor Idle between two talkers, since it would take clients out of the queue (§6.3.4.3.2).
    fn settle(&mut self, cx: &mut Context<'_>) {
        self.serve_queue(cx);
        self.deny_those_who_cannot_queue(cx);
        if self.talkers.is_empty() && self.idle.is_none() && self.config.arbitrates() && !self.follows() {
            self.enter_idle(cx);
        }
    }

    fn member(&self, leg: LegId) -> &Member {
        self.members.get(&leg).expect("whoever talks, waits or is heard from is a member")
    }

    /// Nobody would hear a talker.
    fn is_alone(&self) -> bool {
        self.members.len() < 2 && !self.has_downstream()
    }

    fn talker_index(&self, party: impl Into<Party>) -> Option<usize> {
        let party = party.into();
        self.talkers.iter().position(|talker| talker.party() == party)
    }

    fn report(&self, cx: &mut Context<'_>, leg: Option<LegId>, kind: EventKind) {
        cx.report(leg.map(|leg| (leg, self.member(leg).name.clone())), None, kind);
    }
}

/// Makes room for `total` items, and no more.
fn reserve<T>(items: &mut Vec<T>, total: usize) {
    items.reserve_exact(total.saturating_sub(items.len()));
}
