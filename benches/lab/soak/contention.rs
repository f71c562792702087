//! Calls in which all members press at once. Each must be granted the floor in its turn, and never two together.

use std::time::{Duration, Instant};

use floorplane_wire::mcpt::MessageType;
use serde_json::json;

use super::controller::{Controller, Request};
use super::outages::{Life, Outages};
use super::steady;
use crate::call::guest;
use crate::crowd::Sockets;
use crate::floor_port::FloorPort;
use crate::interrupt;
use crate::key::Key;
use crate::lab::Lab;
use crate::node::Node;
use crate::request::{leg_path, patch, put_call, put_keyed_leg};

const CALLS: u32 = 3;
const MEMBERS: u32 = 4;
/// The first members of each call. They take turns at changing their keys, among so many each.
const PROTECTED: u32 = 2;
const KEYS_EACH: u32 = 4;
/// A prime, so that the changes reach every call.
const CONTESTS_PER_CHANGE: u32 = 23;
/// Between contests. It keeps each member well below the limit on its floor messages.
const PAUSE: Duration = Duration::from_millis(30);
const POLL: Duration = Duration::from_millis(2);
const LONGEST_CONTEST: Duration = Duration::from_secs(5);
/// For the answers to a contest that was broken off.
const AFTERMATH: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Contention {
    pub(super) controller: Controller,
    calls: Vec<Vec<FloorPort>>,
    pub(super) contests: u32,
    pub(super) failed: u64,
}

impl Contention {
    pub(super) fn set_up(lab: &Lab, node: &Node<'_>) -> anyhow::Result<Self> {
        let set_up = |call| {
            let mut request = put_call(call);
            // A repeated Floor Granted could pass for that of the next contest.
            request["body"] = json!({ "counters": { "c20": 1 } });
            node.create([request])?;
            let join = |place| {
                let member = guest(call, place);
                let (sockets, key) =
                    (lab.as_crowd(|| Sockets::bind(member))?, (place < PROTECTED).then(|| Key::of(member)));
                FloorPort::new(call, &sockets, node.join(put_keyed_leg(call, member, key))?.floor, key)
            };
            (0..MEMBERS).map(join).collect()
        };
        let calls = (steady::CALLS..steady::CALLS + CALLS).map(set_up).collect::<anyhow::Result<_>>()?;
        Ok(Self { controller: Controller::new(lab)?, calls, contests: 0, failed: 0 })
    }

    pub(super) fn run_until(&mut self, end: Instant, outages: &Outages) -> anyhow::Result<()> {
        while Instant::now() < end {
            self.contests += 1;
            let call = (self.contests % CALLS) as usize;
            let life = outages.wait_for_life();
            if let Some(fault) = self.contest(call, life, outages)? {
                if !outages.has_ended(life) {
                    eprintln!("  contest {} failed: {fault}", self.contests);
                    self.failed += 1;
                }
                outages.wait_for_life();
                self.calls[call].iter_mut().try_for_each(|member| member.send(MessageType::Release))?;
                std::thread::sleep(AFTERMATH);
                self.calls[call].iter().for_each(FloorPort::discard);
            }
            std::thread::sleep(PAUSE);
        }
        Ok(())
    }

    /// Nobody repeats a request. Returns what went wrong.
    fn contest(&mut self, call: usize, life: Life, outages: &Outages) -> anyhow::Result<Option<String>> {
        let mut waiting: Vec<_> = (0..MEMBERS).map(|place| ((self.contests + place) % MEMBERS) as usize).collect();
        waiting.iter().try_for_each(|&place| self.calls[call][place].send(MessageType::Request))?;
        if self.contests.is_multiple_of(CONTESTS_PER_CHANGE) {
            self.change_key(call, outages)?;
        }
        let (start, members) = (Instant::now(), &mut self.calls[call]);
        while !waiting.is_empty() {
            interrupt::check()?;
            std::thread::sleep(POLL);
            let mut granted = Vec::new();
            for &place in &waiting {
                granted.extend(members[place].receive(MessageType::Granted)?.map(|_| place));
            }
            match granted[..] {
                [] if start.elapsed() < LONGEST_CONTEST && !outages.has_ended(life) => {}
                [] => return Ok(Some(format!("members {waiting:?} were not granted the floor"))),
                [talker] => {
                    members[talker].send(MessageType::Release)?;
                    waiting.retain(|&place| place != talker);
                }
                _ => return Ok(Some(format!("members {granted:?} were granted the floor together"))),
            }
        }
        Ok(None)
    }

    /// While the member's request is under way or in the queue.
    fn change_key(&mut self, call: usize, outages: &Outages) -> anyhow::Result<()> {
        let changes = self.contests / CONTESTS_PER_CHANGE / CALLS;
        let port = &mut self.calls[call][(changes % PROTECTED) as usize];
        let member = guest(port.call, changes % PROTECTED);
        let key = Key::nth_of(member, ((changes / PROTECTED + 1) % KEYS_EACH) as u8);
        let request = patch(&leg_path(port.call, member), json!({ "floor_key": key.to_json() }));
        self.controller.carry_out(&Request::Http(request), outages)?;
        port.change_key(key);
        Ok(())
    }
}
