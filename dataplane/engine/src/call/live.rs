//! What packets and time have made of a call, for a [hand-over](crate::engine::hand_over).

use std::collections::{BTreeSet, VecDeque};

use floorplane_wire::Ssrc;
use serde::{Deserialize, Serialize};

use super::Call;
use super::buffer::Buffer;
use super::burst::Talker;
use super::recent::Recent;
use super::request::Request;
use super::rogue::Rogue;
use super::timers::{Idle, Lifetime};
use super::tree::Tree;
use crate::mbms::LiveMapping;
use crate::{LegId, MAX_TALKERS};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveCall {
    sequence: u16,
    relayed_sequence: Option<u16>,
    grants: u32,
    idle: Option<Idle>,
    lifetime: Lifetime,
    talkers: Vec<Talker>,
    queue: Vec<Request>,
    held_request: Option<Box<Request>>,
    invited_requests: Vec<LegId>,
    recent: Recent,
    rogues: VecDeque<Rogue>,
    /// The members who have sent media: with their SSRC, and whether they have since a Floor Revoke.
    senders: Vec<(LegId, Ssrc, bool)>,
    buffer: Buffer,
    mappings: Vec<LiveMapping>,
    #[serde(default)]
    tree: Option<Box<Tree>>,
}

impl Call {
    pub(crate) fn live(&self) -> LiveCall {
        let senders =
            self.members.iter().filter_map(|(&leg, member)| Some((leg, member.rtp_ssrc?, member.sent_since_revoke)));
        LiveCall {
            sequence: self.sequence,
            relayed_sequence: self.relayed_sequence,
            grants: self.grants,
            idle: self.idle,
            lifetime: self.lifetime,
            talkers: self.talkers.clone(),
            queue: self.queue.clone(),
            held_request: self.held_request.clone(),
            invited_requests: self.invited_requests.clone(),
            recent: self.recent.clone(),
            rogues: self.rogues.clone(),
            senders: senders.collect(),
            buffer: self.buffer.clone(),
            mappings: self.mappings.live(),
            tree: self.tree.clone(),
        }
    }

    /// For a dormant call. It sends nothing: to its members, nothing has happened.
    pub(crate) fn go_on(&mut self, live: LiveCall) -> Result<(), &'static str> {
        let mut on_the_floor = BTreeSet::new();
        let waiting = || live.queue.iter().chain(live.held_request.as_deref());
        let requests = || live.talkers.iter().map(|talker| &talker.request).chain(waiting());
        if !requests().all(|request| self.has_member(request.leg) && on_the_floor.insert(request.party())) {
            return Err("a talker or a request is of no member");
        }
        if !self.go_on_in_tree(live.tree, requests()) {
            return Err("a floor does not fit its servers");
        }
        // The queue may be over its limit, if it was filled under a mode with more talkers.
        if !self.dormant
            || live.talkers.len() > if self.follows() { MAX_TALKERS.into() } else { self.config.talker_limit() }
            || (self.follows() && !live.queue.is_empty())
            || !live.talkers.iter().all(Talker::is_sound)
            || !live.buffer.is_sound(|leg| self.has_member(leg))
        {
            return Err("a floor does not fit its call");
        }
        for rogue in &live.rogues {
            let member = self.members.get_mut(&rogue.leg).filter(|member| !member.rogue);
            member.ok_or("one who sends without the floor is no member")?.rogue = true;
        }
        for (leg, ssrc, sent_since_revoke) in live.senders {
            let member = self.members.get_mut(&leg).ok_or("one who has sent media is no member")?;
            (member.rtp_ssrc, member.sent_since_revoke) = (Some(ssrc), sent_since_revoke);
        }
        self.mappings.go_on(&live.mappings)?;
        (self.sequence, self.relayed_sequence, self.grants) = (live.sequence, live.relayed_sequence, live.grants);
        (self.idle, self.lifetime, self.buffer) = (live.idle, live.lifetime, live.buffer);
        (self.talkers, self.queue, self.recent, self.rogues) = (live.talkers, live.queue, live.recent, live.rogues);
        (self.held_request, self.invited_requests) = (live.held_request, live.invited_requests);
        self.restore_borrowed_classes();
        self.buffer.resize(self.config.buffer);
        self.reserve();
        self.dormant = false;
        Ok(())
    }

    /// The live state does not say which requests have their class from the call's urgency.
    fn restore_borrowed_classes(&mut self) {
        for index in 0..self.talkers.len() {
            self.talkers[index].request.rank.is_borrowed = self.rank(&self.talkers[index].request).is_borrowed;
        }
        for index in 0..self.queue.len() {
            self.queue[index].rank.is_borrowed = self.rank(&self.queue[index]).is_borrowed;
        }
        self.queue.sort_by_key(|request| std::cmp::Reverse(request.rank));
        self.restore_borrowed_classes_upstream();
    }
}
