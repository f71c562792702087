//! Three calls that share a floor, each on an engine of its own: a root, one under it, and one under that.

use floorplane_engine::{Class, LegConfig, LinkConfig, WorkerId};

use super::{CallConfig, Channel, Duration, FRAME, MAIN_CALL, Member, TestCall};
use crate::outcome::Outcome;

pub(crate) const ROOT: usize = 0;
pub(crate) const MIDDLE: usize = 1;
pub(crate) const LEAF: usize = 2;
const NAMES: [&str; 3] = ["root", "middle", "leaf"];
/// The call that each member is in, starting with Alice.
const HOMES: [usize; 5] = [ROOT, MIDDLE, LEAF, LEAF, ROOT];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Joint {
    Network,
    Link,
}

/// The three calls. An outcome has only the packets for clients, and each step runs until nothing more passes between
/// the calls.
pub(crate) struct TestTree {
    pub(crate) calls: Vec<TestCall>,
    joint: Joint,
    /// The call that is cut off from the network, if any.
    pub(crate) cut_off: Option<usize>,
    /// How many packets of media have gone from one server to another.
    pub(crate) media_between: usize,
}

/// Plays a story twice: with the calls on separate servers, and with links between them.
pub(crate) fn on_both(edit: fn(&mut CallConfig), story: impl Fn(TestTree)) {
    for joint in [Joint::Network, Joint::Link] {
        story(TestTree::joined(joint, edit));
    }
}

/// How a call is known to its neighbours over the network.
fn server(call: usize) -> Member {
    Member(100 + call as u16)
}

impl TestTree {
    pub(crate) fn apart(joint: Joint, edit: fn(&mut CallConfig)) -> Self {
        let call = |index: usize| {
            let mut call = TestCall::empty(WorkerId(index as u16));
            call.configure(|call| (call.timers.inactivity, call.timers.idle_count) = (None, 1));
            call.configure(edit);
            let members = (0..).map(Member).zip(HOMES).filter(|&(_, home)| home == index);
            members.for_each(|(member, _)| _ = call.join(member));
            call
        };
        Self { calls: (0..3).map(call).collect(), joint, cut_off: None, media_between: 0 }
    }

    pub(crate) fn joined(joint: Joint, edit: fn(&mut CallConfig)) -> Self {
        let mut tree = Self::apart(joint, edit);
        tree.join(MIDDLE);
        tree.join(LEAF);
        tree
    }

    /// Puts a call under the one before it.
    pub(crate) fn join(&mut self, lower: usize) -> Outcome {
        let mut outcome = Outcome::default();
        let mut last = Outcome::default();
        for (at, peer) in [(lower - 1, lower), (lower, lower - 1)] {
            let call = &mut self.calls[at];
            let name = NAMES[peer].into();
            let upstream = peer < at;
            // With either kind of connection, the upper call sends its floor state before the lower call has its end.
            if self.joint == Joint::Link {
                let config = LinkConfig { name, peer: (MAIN_CALL, WorkerId(peer as u16)), upstream };
                call.engine.put_link(call.now, MAIN_CALL, server(lower).id(), config);
                let own = call.turn();
                outcome.extend(self.carry(at, own));
                continue;
            }
            last = call.put(server(peer), |LegConfig { name: own, participant: rights, .. }| {
                *own = name;
                rights.upstream = upstream;
                rights.downstream = !upstream;
                rights.priority = u8::MAX;
                rights.class = Class::Emergency;
                rights.dispatcher = true;
            });
        }
        outcome.extend(self.carry(lower, last));
        outcome
    }

    pub(crate) fn part(&mut self, lower: usize) -> Outcome {
        let ends = [(lower, lower - 1), (lower - 1, lower)].map(|(at, peer)| {
            let call = &mut self.calls[at];
            if self.joint == Joint::Network {
                return (at, call.leave(server(peer)));
            }
            call.engine.remove_member(call.now, MAIN_CALL, server(lower).id());
            (at, call.turn())
        });
        let mut outcome = Outcome::default();
        for (at, own) in ends {
            outcome.extend(self.carry(at, own));
        }
        outcome
    }

    /// Gives each server a take-over. Linked calls are left as they are, because a story's take-over restores no links.
    pub(crate) fn take_over_servers(&mut self) {
        if self.joint == Joint::Network {
            self.calls.iter_mut().for_each(TestCall::take_over);
        }
    }

    /// Runs a step on the call that the member is in.
    pub(crate) fn by(&mut self, member: Member, step: impl FnOnce(&mut TestCall, Member) -> Outcome) -> Outcome {
        self.at(HOMES[usize::from(member.0)], |call| step(call, member))
    }

    pub(crate) fn at(&mut self, call: usize, step: impl FnOnce(&mut TestCall) -> Outcome) -> Outcome {
        let own = step(&mut self.calls[call]);
        self.carry(call, own)
    }

    pub(crate) fn request(&mut self, member: Member) -> Outcome {
        self.by(member, TestCall::request)
    }

    pub(crate) fn release(&mut self, member: Member) -> Outcome {
        self.by(member, TestCall::release)
    }

    pub(crate) fn speak(&mut self, member: Member) -> Outcome {
        self.by(member, TestCall::speak)
    }

    /// Lets time pass one frame at a time, so that the clocks of the calls stay together.
    pub(crate) fn advance(&mut self, duration: Duration) -> Outcome {
        let mut outcome = Outcome::default();
        for _ in 0..duration.as_millis() / FRAME.as_millis() {
            let due: Vec<_> = self.calls.iter_mut().map(|call| call.advance(FRAME)).collect();
            due.into_iter().enumerate().for_each(|(at, own)| outcome.extend(self.carry(at, own)));
        }
        outcome
    }

    fn carry(&mut self, at: usize, own: Outcome) -> Outcome {
        let mut outcome = Outcome::default();
        let mut waiting = std::collections::VecDeque::from([(at, own)]);
        while let Some((from, mut own)) = waiting.pop_front() {
            for sent in std::mem::take(&mut own.sent) {
                match (0..3).find(|&call| server(call).name() == sent.to) {
                    None => own.sent.push(sent),
                    Some(to) if self.cut_off == Some(to) || self.cut_off == Some(from) => {}
                    Some(to) => {
                        self.media_between += usize::from(sent.port.channel == Channel::Media);
                        waiting
                            .push_back((to, self.calls[to].send_bytes(server(from), sent.port.channel, &sent.bytes)));
                    }
                }
            }
            outcome.extend(own);
            let mut worker_messages = Vec::new();
            for call in &mut self.calls {
                call.engine.offer_worker_messages(|to, _, message| {
                    worker_messages.push((usize::from(to.0), message));
                    None
                });
            }
            for (to, message) in worker_messages {
                let call = &mut self.calls[to];
                call.engine.handle_worker_message(call.now, message);
                waiting.push_back((to, call.turn()));
            }
        }
        outcome
    }
}

/// Builds the value of a Track Info field.
pub(crate) fn track(queueing: bool, participant_type: &str, references: &[u32]) -> Vec<u8> {
    let mut value = [&[queueing.into(), participant_type.len() as u8], participant_type.as_bytes()].concat();
    value.resize(2 + participant_type.len().next_multiple_of(4), 0);
    value.extend(references.iter().flat_map(|reference| reference.to_be_bytes()));
    value
}

pub(crate) fn tracked(value: &[u8]) -> super::Field<'_> {
    super::Field::TrackInfo(floorplane_wire::mcpt::TrackInfo::parse(value, false).unwrap())
}
