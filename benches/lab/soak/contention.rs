//! Calls in which all members request the floor at once, which is called a contest here. Each member must be granted
//! the floor in its turn, and never two together.

use std::time::{Duration, Instant};

use floorplane_wire::mcpt::MessageType;
use serde_json::json;

use super::controller::{Controller, Request};
use super::outages::{Outages, Uptime};
use super::steady;
use crate::call::extra_member;
use crate::clients::Sockets;
use crate::floor_port::FloorPort;
use crate::interrupt;
use crate::key::Key;
use crate::lab::Lab;
use crate::node::Node;
use crate::request::{leg_path, patch, put_call, put_keyed_leg};

const CALLS: u32 = 3;
const MEMBERS: u32 = 4;
/// How many members of each call are protected. They change their keys in rotation, each among [`KEYS_EACH`] keys.
const PROTECTED: u32 = 2;
const KEYS_EACH: u32 = 4;
/// This is a prime, so that the changes of key reach every call.
const CONTESTS_PER_CHANGE: u32 = 23;
/// The pause between contests, which keeps each member well below its rate limit for floor messages.
const PAUSE: Duration = Duration::from_millis(30);
const POLL: Duration = Duration::from_millis(2);
const CONTEST_TIMEOUT: Duration = Duration::from_secs(5);
/// How long to wait for late answers after a contest has failed.
const TRAILING_TIME: Duration = Duration::from_secs(1);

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
            // Floor Granted is not repeated, because a repeat could be mistaken for a grant in the next contest.
            request["body"] = json!({ "counters": { "c20": 1 } });
            node.create([request])?;
            let join = |index| {
                let member = extra_member(call, index);
                let sockets = lab.as_client(|| Sockets::bind(member))?;
                let key = (index < PROTECTED).then(|| Key::of(member));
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
            let uptime = outages.wait_until_up();
            if let Some(fault) = self.contest(call, uptime, outages)? {
                if !outages.has_ended(uptime) {
                    eprintln!("  contest {} failed: {fault}", self.contests);
                    self.failed += 1;
                }
                outages.wait_until_up();
                self.calls[call].iter_mut().try_for_each(|member| member.send(MessageType::Release))?;
                std::thread::sleep(TRAILING_TIME);
                self.calls[call].iter().for_each(FloorPort::discard);
            }
            std::thread::sleep(PAUSE);
        }
        Ok(())
    }

    /// Runs one contest, in which no request is repeated. Returns a description of what went wrong, if anything did.
    fn contest(&mut self, call: usize, uptime: Uptime, outages: &Outages) -> anyhow::Result<Option<String>> {
        let mut waiting: Vec<_> = (0..MEMBERS).map(|index| ((self.contests + index) % MEMBERS) as usize).collect();
        waiting.iter().try_for_each(|&index| self.calls[call][index].send(MessageType::Request))?;
        if self.contests.is_multiple_of(CONTESTS_PER_CHANGE) {
            self.change_key(call, outages)?;
        }
        let start = Instant::now();
        let members = &mut self.calls[call];
        while !waiting.is_empty() {
            interrupt::check()?;
            std::thread::sleep(POLL);
            let mut granted = Vec::new();
            for &index in &waiting {
                if members[index].receive(MessageType::Granted)?.is_some() {
                    granted.push(index);
                }
            }
            match granted[..] {
                [] if start.elapsed() < CONTEST_TIMEOUT && !outages.has_ended(uptime) => {}
                [] => return Ok(Some(format!("members {waiting:?} were not granted the floor"))),
                [talker] => {
                    members[talker].send(MessageType::Release)?;
                    waiting.retain(|&index| index != talker);
                }
                _ => return Ok(Some(format!("members {granted:?} were granted the floor together"))),
            }
        }
        Ok(None)
    }

    /// Changes one member's key while its request is on its way or in the queue.
    fn change_key(&mut self, call: usize, outages: &Outages) -> anyhow::Result<()> {
        let changes = self.contests / CONTESTS_PER_CHANGE / CALLS;
        let port = &mut self.calls[call][(changes % PROTECTED) as usize];
        let member = extra_member(port.call, changes % PROTECTED);
        let key = Key::nth_of(member, ((changes / PROTECTED + 1) % KEYS_EACH) as u8);
        let request = patch(&leg_path(port.call, member), json!({ "floor_key": key.to_json() }));
        self.controller.carry_out(&Request::Http(request), outages)?;
        port.change_key(key);
        Ok(())
    }
}
