//! A call, which is the floor control server of the controlling function (§6.3).
//!
//! The state machine of §6.3.4 is held as data. The floor is idle when there is no [`Talker`], and each talker has its
//! own "pending revoke" state, so all floor modes can share the code. A member's state in §6.3.5 follows from this
//! data, except for a member who sends without the floor, which [`unpermitted`] handles.
//!
//! After every input, [`Call::settle`] has made these true:
//! - There are no more talkers than the mode allows, and nobody both talks and is queued.
//! - The queue is ordered by rank and then by age, and it is empty if nobody talks.
//!
//! A call that follows an upstream server is a non-controlling function instead. See [`tree`].

mod admission;
mod announce;
mod buffer;
mod burst;
mod delay_line;
mod dispatch;
mod dual;
mod heard;
mod input;
mod keys;
mod live;
mod media;
mod member;
mod membership;
mod merge;
mod messages;
mod modes;
mod party;
mod phone;
mod queue;
mod recent;
mod reconfigure;
mod record;
mod relay;
mod request;
mod restore;
mod stream;
mod timers;
mod tones;
mod tree;
mod unpermitted;
mod warnings;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use thin_vec::ThinVec;

use buffer::Buffer;
use burst::Talker;
pub use dispatch::FloorAction;
pub(crate) use live::LiveCall;
use member::Member;
pub(crate) use member::{ANONYMOUS, Joiner};
use party::Party;
use phone::Phones;
use recent::Recent;
use request::Request;
pub use restore::{ResumeState, SEQUENCE_STEP};
pub(crate) use stream::Counts;
use stream::Stream;
use timers::{Idle, Lifetime};
use tree::Tree;
use unpermitted::UnpermittedSender;

use crate::event::Events;
use crate::fanout::Fanout;
use crate::mbms::Mappings;
use crate::observation::Unreported;
use crate::{BearerId, CallConfig, CallId, Counters, Event, EventKind, Instant, LegId, SmallMap};

/// The names of the legs that talk, in the order of their grants, and of those that are queued.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FloorState {
    pub talkers: Vec<Arc<str>>,
    pub queue: Vec<Arc<str>>,
}

/// What a call needs to handle one input: the current time, and the places where its output goes.
pub(crate) struct Context<'a> {
    pub(crate) now: Instant,
    pub(crate) call: CallId,
    pub(crate) fanout: &'a mut Fanout,
    pub(crate) events: &'a mut Events,
    pub(crate) unreported: &'a mut Unreported,
    pub(crate) counters: &'a mut Counters,
}

impl Context<'_> {
    /// Marks the call as having an [observation](crate::Observation).
    pub(crate) fn observe(&mut self) {
        self.unreported.calls.insert(self.call);
    }

    pub(crate) fn report(&mut self, leg: Option<(LegId, Arc<str>)>, subject: Option<Arc<str>>, kind: EventKind) {
        let call = self.fanout.summary(self.call).map(|summary| (self.call, summary.name.clone()));
        self.events.push(Event { at: self.now, call, leg, recorded_user: None, subject, kind }, self.counters);
    }
}

/// A call and its id together fit the allocator's size class of 448 bytes. A private call has only two legs to share that.
const _: () = assert!(size_of::<(CallId, Call)>() <= 448);

#[derive(Debug)]
pub(crate) struct Call {
    config: CallConfig,
    members: SmallMap<LegId, Box<Member>>,
    dispatchers: u32,
    legacy_members: u32,
    /// The parties that hold the floor, in the order of their grants.
    talkers: Vec<Talker>,
    recent: Recent,
    phones: Phones,
    queue: Vec<Request>,
    /// The members who send media without the floor, in the order in which their T8 expires.
    unpermitted_senders: VecDeque<UnpermittedSender>,
    /// An implicit request that waits for a second member.
    held_request: Option<Box<Request>>,
    /// Invited legs whose implicit request waits for their addresses.
    invited_requests: ThinVec<LegId>,
    /// The timers of the idle floor. `None` while someone talks.
    idle: Option<Idle>,
    /// The last Message Sequence Number. All members share one counter, because a broadcast on a bearer has one number
    /// for all.
    sequence: u16,
    /// How many grants there have been. The count wraps.
    grants: u32,
    buffer: Buffer,
    lifetime: Lifetime,
    pub(crate) mappings: Mappings,
    pub(crate) stream: Stream,
    /// The state for sharing the floor with other servers. `None` unless a member is a server.
    tree: Option<Box<Tree>>,
    /// In a relay, the sequence number of the last Floor Taken or Floor Idle that was sent on the bearers.
    relayed_sequence: Option<u16>,
    /// Whether the upstream was urgent when the fan-out was last told.
    follows_urgent: bool,
    /// The call is being [restored](restore). It accepts its settings and members, but it sends and decides nothing.
    pub(crate) restoring: bool,
}

impl Call {
    pub(crate) fn new(now: Instant, config: CallConfig) -> Self {
        Self {
            members: SmallMap::default(),
            dispatchers: 0,
            legacy_members: 0,
            talkers: Vec::new(),
            recent: Recent::default(),
            phones: Phones::default(),
            queue: Vec::new(),
            unpermitted_senders: VecDeque::new(),
            held_request: None,
            invited_requests: ThinVec::new(),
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
            restoring: false,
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

    /// Grants queued requests while there is room for more talkers, and makes the floor idle if nobody talks. No Floor
    /// Idle is sent between two talkers, because it would take clients out of the queue (§6.3.4.3.2).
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

    fn first_member(&self, test: impl Fn(&Member) -> bool) -> Option<LegId> {
        self.members.iter().find(|(_, member)| test(member)).map(|(&leg, _)| leg)
    }

    /// Whether a talker would have nobody to hear it.
    fn is_alone(&self) -> bool {
        self.members.len() < 2 && !self.has_downstream()
    }

    fn talker_index(&self, party: impl Into<Party>) -> Option<usize> {
        let party = party.into();
        self.talkers.iter().position(|talker| talker.party() == party)
    }

    pub(crate) fn sequence_number(&self) -> u16 {
        self.sequence
    }

    fn report(&self, cx: &mut Context<'_>, leg: Option<LegId>, kind: EventKind) {
        if let Some(leg) = leg {
            self.play_tone_for(cx, leg, kind);
        }
        cx.report(leg.map(|leg| (leg, self.member(leg).name.clone())), None, kind);
    }
}

/// Makes room for `total` items, and no more.
fn reserve<T>(items: &mut Vec<T>, total: usize) {
    items.reserve_exact(total.saturating_sub(items.len()));
}
