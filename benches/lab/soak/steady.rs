//! Calls whose talkers talk through everything, while bad packets arrive on their ports.

use std::time::{Duration, Instant};

use floorplane_handset::amr::FRAME_TIME;
use floorplane_wire::mcpt::MessageType;

use super::outages::{Life, Outages};
use crate::call::{Call, Size, guest};
use crate::crowd::Sockets;
use crate::floor_port::FloorPort;
use crate::garbage::Garbage;
use crate::interrupt;
use crate::key::Key;
use crate::lab::Lab;
use crate::node::Node;
use crate::request::put_keyed_leg;
use crate::statistics::missing;

/// Every other one is protected.
pub(super) const CALLS: u32 = 4;
const SIZE: Size = Size { listeners: 10, real: 2 };
/// One for each frame time.
const TRAIN_LEN: usize = 10;
/// So many of the last packets before a kill may have died with the node, on a busy machine.
const PACKETS_IN_FLIGHT: usize = 10;
/// A copy that takes longer than this is lost.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Steady {
    talkers: Vec<Talker>,
    garbage: Garbage,
    pub(super) tally: Tally,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub(super) packets: u64,
    /// Packets that a real listener missed, though no kill excuses it.
    pub(super) lost: u64,
    /// How often a talker was not granted the floor and heard by the end of a spell.
    pub(super) silenced: u64,
    pub(super) bad_packets: u64,
}

#[derive(Debug)]
struct Talker {
    call: Call,
    port: FloorPort,
    /// When it last asked for the floor, and when it last got it.
    asked_in: Life,
    granted_in: Life,
    /// In this spell: how many packets it has sent, and how many of them before a kill.
    sent: usize,
    sent_before_kill: Option<usize>,
}

impl Steady {
    pub(super) fn set_up(lab: &Lab, node: &Node<'_>, life: Life) -> anyhow::Result<Self> {
        let (mut talkers, mut garbage) = (Vec::new(), Garbage::new(TRAIN_LEN));
        for number in 0..CALLS {
            let (call, is_protected) = (Call::set_up(lab, node, number, SIZE, "normal")?, number % 2 == 1);
            let [stranger, vandal] = [0, 1].map(|place| guest(number, place));
            garbage.add_mixed(number, &lab.as_crowd(|| Sockets::bind(stranger))?, call.local)?;

            // A stranger's packets are dropped unread, and a member's reach the parsers.
            let (sockets, key) = (lab.as_crowd(|| Sockets::bind(vandal))?, is_protected.then(|| Key::of(vandal)));
            let mut leg = put_keyed_leg(number, vandal, key);
            leg["body"]["receive_only"] = true.into();
            let local = node.join(leg)?;
            garbage.add_mixed(number, &sockets, local)?;
            if let Some(key) = key {
                call.protect(node)?;
                garbage.add_forged(&mut FloorPort::new(number, &sockets, local.floor, Some(key))?, key)?;
            }
            let port = call.talker_port(is_protected)?;
            talkers.push(Talker { call, port, asked_in: life, granted_in: life, sent: 0, sent_before_kill: None });
        }
        Ok(Self { talkers, garbage, tally: Tally::default() })
    }

    pub(super) fn run_until(&mut self, end: Instant, outages: &Outages) -> anyhow::Result<()> {
        let mut due = Instant::now();
        while due < end {
            interrupt::check()?;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            due += FRAME_TIME;
            self.talkers.iter_mut().try_for_each(|talker| talker.tick(outages))?;
            self.tally.bad_packets += self.garbage.send()?;
        }
        Ok(())
    }

    /// Counts what was heard of a spell, after a pause for its last copies.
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
            self.tally.packets += std::mem::take(&mut talker.sent) as u64;
            self.tally.lost += lost;
            self.tally.silenced += u64::from(is_silenced);
        }
        Ok(())
    }
}

impl Talker {
    /// After a kill it is silent, asks once when the node is ready, and talks on when it is granted the floor.
    fn tick(&mut self, outages: &Outages) -> anyhow::Result<()> {
        if !outages.has_ended(self.granted_in) {
            self.sent += 1;
            return self.call.send();
        }
        self.sent_before_kill.get_or_insert(self.sent);
        let Some(life) = outages.life() else { return Ok(()) };
        if std::mem::replace(&mut self.asked_in, life) != life {
            self.port.discard();
            self.port.send(MessageType::Request)?;
        } else if self.port.receive(MessageType::Granted)?.is_some() {
            self.granted_in = life;
        }
        Ok(())
    }
}
