//! The live state of a call: what packets and timers have changed, which a [take-over](crate::engine::take_over) must
//! carry to the new process.

use std::collections::{BTreeSet, VecDeque};

use floorplane_wire::Ssrc;
use serde::{Deserialize, Serialize};

use super::Call;
use super::buffer::Buffer;
use super::burst::Talker;
use super::phone::Phone;
use super::recent::Recent;
use super::request::Request;
use super::timers::{Idle, Lifetime};
use super::tree::Tree;
use super::unpermitted::UnpermittedSender;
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
    unpermitted_senders: VecDeque<UnpermittedSender>,
    /// Each member who has sent media, with its SSRC and whether it has sent since its last Floor Revoke.
    senders: Vec<(LegId, Ssrc, bool)>,
    buffer: Buffer,
    mappings: Vec<LiveMapping>,
    #[serde(default)]
    tree: Option<Box<Tree>>,
    #[serde(default)]
    phones: Vec<Phone>,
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
            invited_requests: self.invited_requests.to_vec(),
            recent: self.recent.clone(),
            unpermitted_senders: self.unpermitted_senders.clone(),
            senders: senders.collect(),
            buffer: self.buffer.clone(),
            mappings: self.mappings.live(),
            tree: self.tree.clone(),
            phones: self.phones.live(),
        }
    }

    /// Checks the live state and gives it to a call that is being restored. Nothing is sent, because for the members
    /// nothing has happened.
    pub(crate) fn import(&mut self, live: LiveCall) -> Result<(), &'static str> {
        let mut on_the_floor = BTreeSet::new();
        let waiting = || live.queue.iter().chain(live.held_request.as_deref());
        let requests = || live.talkers.iter().map(|talker| &talker.request).chain(waiting());
        if !requests().all(|request| self.has_member(request.leg) && on_the_floor.insert(request.party())) {
            return Err("a talker or a request is of no member");
        }
        if !self.import_tree(live.tree, requests()) {
            return Err("a floor does not fit its servers");
        }
        // The length of the queue is not checked. It may be over its limit if it was filled in a mode with more
        // talkers.
        if !self.restoring
            || live.talkers.len() > if self.follows() { MAX_TALKERS.into() } else { self.config.talker_limit() }
            || (self.follows() && !live.queue.is_empty())
            || !live.talkers.iter().all(Talker::is_consistent)
            || !live.buffer.is_consistent(|leg| self.has_member(leg))
        {
            return Err("a floor does not fit its call");
        }
        for sender in &live.unpermitted_senders {
            let member = self.members.get_mut(&sender.leg).filter(|member| !member.sends_unpermitted);
            member.ok_or("one who sends without the floor is no member")?.sends_unpermitted = true;
        }
        for (leg, ssrc, sent_since_revoke) in live.senders {
            let member = self.members.get_mut(&leg).ok_or("one who has sent media is no member")?;
            member.rtp_ssrc = Some(ssrc);
            member.sent_since_revoke = sent_since_revoke;
        }
        self.phones.import(live.phones)?;
        self.mappings.import(&live.mappings)?;
        self.sequence = live.sequence;
        self.relayed_sequence = live.relayed_sequence;
        self.grants = live.grants;
        self.idle = live.idle;
        self.lifetime = live.lifetime;
        self.buffer = live.buffer;
        self.talkers = live.talkers;
        self.queue = live.queue;
        self.recent = live.recent;
        self.unpermitted_senders = live.unpermitted_senders;
        self.held_request = live.held_request;
        self.invited_requests = live.invited_requests.into();
        self.restore_inherited_classes();
        self.buffer.resize(self.config.buffer);
        self.reserve();
        self.restoring = false;
        Ok(())
    }

    /// Works out again which requests have inherited their class from the call's urgency, because the live state does
    /// not record that.
    fn restore_inherited_classes(&mut self) {
        for index in 0..self.talkers.len() {
            self.talkers[index].request.rank.is_inherited = self.rank(&self.talkers[index].request).is_inherited;
        }
        for index in 0..self.queue.len() {
            self.queue[index].rank.is_inherited = self.rank(&self.queue[index]).is_inherited;
        }
        self.queue.sort_by_key(|request| std::cmp::Reverse(request.rank));
        self.restore_inherited_classes_upstream();
    }
}
