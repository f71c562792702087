//! Calls whose talkers talk throughout the soak, while bad packets arrive on their ports.

use std::time::{Duration, Instant};

use floorplane_handset::amr::FRAME_TIME;
use floorplane_wire::mcpt::MessageType;

use super::outages::{Outages, Uptime};
use crate::call::{Call, Size, extra_member};
use crate::clients::Sockets;
use crate::floor_port::FloorPort;
use crate::garbage::Garbage;
use crate::interrupt;
use crate::key::Key;
use crate::lab::Lab;
use crate::node::Node;
use crate::request::put_keyed_leg;
use crate::statistics::missing;

/// Every second call has protected floor control.
pub(super) const CALLS: u32 = 4;
const SIZE: Size = Size { listeners: 10, real: 2 };
/// The number of bad packets that are sent in each frame time.
const BATCH_LEN: usize = 10;
/// On a busy machine, up to this many of the last packets before a kill may be lost with the node.
const PACKETS_IN_FLIGHT: usize = 10;
/// A copy that takes longer than this is lost.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Steady {
    talkers: Vec<Talker>,
    garbage: Garbage,
    pub(super) totals: Totals,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Totals {
    pub(super) packets: u64,
    /// Packets that a real listener missed for another reason than a kill.
    pub(super) lost: u64,
    /// How often a talker had not been granted the floor and heard again by the end of an interval.
    pub(super) silenced: u64,
    pub(super) bad_packets: u64,
}

#[derive(Debug)]
struct Talker {
    call: Call,
    port: FloorPort,
    /// This and the next field are the node's uptime periods in which the talker last requested the floor, and last got
    /// it.
    asked_in: Uptime,
    granted_in: Uptime,
    /// This and the next field count the packets sent in the current interval: all of them, and those before a kill.
    sent: usize,
    sent_before_kill: Option<usize>,
}

impl Steady {
    pub(super) fn set_up(lab: &Lab, node: &Node<'_>, uptime: Uptime) -> anyhow::Result<Self> {
        let mut talkers = Vec::new();
        let mut garbage = Garbage::new(BATCH_LEN);
        for number in 0..CALLS {
            let call = Call::set_up(lab, node, number, SIZE, "normal")?;
            let is_protected = number % 2 == 1;
            let [stranger, junk_sender] = [0, 1].map(|index| extra_member(number, index));
            garbage.add_mixed(number, &lab.as_client(|| Sockets::bind(stranger))?, call.local)?;

            // Packets from an unknown source are dropped unread, so a member sends junk too, which reaches the parsers.
            let sockets = lab.as_client(|| Sockets::bind(junk_sender))?;
            let key = is_protected.then(|| Key::of(junk_sender));
            let mut leg = put_keyed_leg(number, junk_sender, key);
            leg["body"]["receive_only"] = true.into();
            let local = node.join(leg)?;
            garbage.add_mixed(number, &sockets, local)?;
            if let Some(key) = key {
                call.protect(node)?;
                garbage.add_forged(&mut FloorPort::new(number, &sockets, local.floor, Some(key))?, key)?;
            }
            let port = call.talker_port(is_protected)?;
            talkers.push(Talker { call, port, asked_in: uptime, granted_in: uptime, sent: 0, sent_before_kill: None });
        }
        Ok(Self { talkers, garbage, totals: Totals::default() })
    }

    pub(super) fn run_until(&mut self, end: Instant, outages: &Outages) -> anyhow::Result<()> {
        let mut due = Instant::now();
        while due < end {
            interrupt::check()?;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            due += FRAME_TIME;
            self.talkers.iter_mut().try_for_each(|talker| talker.tick(outages))?;
            self.totals.bad_packets += self.garbage.send()?;
        }
        Ok(())
    }

    /// Waits for the last copies of an interval, and counts what the listeners have received.
    pub(super) fn collect(&mut self) -> anyhow::Result<()> {
        std::thread::sleep(PAUSE);
        for talker in &mut self.talkers {
            let delays_us = talker.call.collect()?.delays_us;
            let (before, after) = delays_us.split_at(talker.sent_before_kill.take().unwrap_or(0));
            let lost = missing(&before[..before.len().saturating_sub(PACKETS_IN_FLIGHT)]) + missing(after);
            let is_silenced = !after.iter().any(|delay| delay.is_finite());
            if lost > 0 || is_silenced {
                eprintln!("  call {} lost {lost} of the {} packets that it could send", talker.port.call, talker.sent);
            }
            self.totals.packets += std::mem::take(&mut talker.sent) as u64;
            self.totals.lost += lost;
            self.totals.silenced += u64::from(is_silenced);
        }
        Ok(())
    }
}

impl Talker {
    /// Sends the next packet. After a kill the talker is silent, requests the floor once when the node is ready, and
    /// talks again when it is granted.
    fn tick(&mut self, outages: &Outages) -> anyhow::Result<()> {
        if !outages.has_ended(self.granted_in) {
            self.sent += 1;
            return self.call.send();
        }
        self.sent_before_kill.get_or_insert(self.sent);
        let Some(uptime) = outages.uptime() else { return Ok(()) };
        if std::mem::replace(&mut self.asked_in, uptime) != uptime {
            self.port.discard();
            self.port.send(MessageType::Request)?;
        } else if self.port.receive(MessageType::Granted)?.is_some() {
            self.granted_in = uptime;
        }
        Ok(())
    }
}
