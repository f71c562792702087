//! Handles the packets that reach the handsets, by unicast and through a bearer's tunnel.

use etherparse::{SlicedPacket, TransportSlice};
use floorplane_handset::Instant;
use floorplane_wire::mcpt::MessageView;

use super::reception::Heard;
use super::stamp::Stamp;
use super::{Presence, Shard, Slot};
use crate::provision::BEARER_MEDIA_PORT;
use crate::sockets::{Channel, Datagram};
use crate::tally::{Count, Delay};

impl Shard<'_> {
    pub(super) fn handle_datagram(&mut self, channel: Channel, datagram: &Datagram<'_>, now: Instant) {
        let &Datagram { mut slot, from, bytes, wall_nanos } = datagram;
        let Slot { call, presence, .. } = self.slots[slot];
        if self.calls[call].plan.is_multiplexed() && presence != Presence::Cell {
            let Some(of_call) = self.demultiplex(channel, datagram) else { return self.tally[Count::Strays] += 1 };
            slot = of_call;
        }
        let arrived = self.timestamps.received(now, wall_nanos);
        let Slot { call, node, .. } = self.slots[slot];
        let understood = match channel {
            _ if self.slots[slot].presence == Presence::Cell => self.handle_broadcast(call, bytes, arrived, now),
            // The packet is not from the leg's port on the node, so a real handset's firewall would drop it.
            _ if node.is_some_and(|node| node[channel as usize] != from) => None,
            Channel::Media => self.stamp(call, bytes, now).filter(|stamp| stamp.talker != slot as u32).map(|stamp| {
                self.hear(slot, &stamp, arrived);
            }),
            Channel::Floor => match MessageView::parse_first(bytes) {
                Ok(message) => {
                    self.deliver_message(slot, &message, arrived, now);
                    Some(())
                }
                Err(_) => self.acknowledge(slot, datagram),
            },
        };
        self.tally[Count::Strays] += u64::from(understood.is_none());
    }

    /// Handles a packet from a bearer's tunnel, which counts as one copy for each member who listens on the bearer.
    fn handle_broadcast(&mut self, call: usize, packet: &[u8], arrived: Instant, now: Instant) -> Option<()> {
        let TransportSlice::Udp(udp) = SlicedPacket::from_ip(packet).ok()?.transport? else { return None };
        let slots = self.calls[call].plan.handsets();
        if udp.destination_port() == BEARER_MEDIA_PORT {
            let stamp = self.stamp(call, udp.payload(), now)?;
            for slot in slots.filter(|&slot| slot != stamp.talker as usize) {
                let Slot { on_bearer, presence, .. } = self.slots[slot];
                let listens = on_bearer && matches!(presence, Presence::Member | Presence::Lingering(_));
                if listens && self.hear(slot, &stamp, arrived) {
                    self.tally[Count::ByBearer] += 1;
                }
            }
        } else if let Ok(message) = MessageView::parse_first(udp.payload()) {
            for slot in slots {
                if self.slots[slot].on_bearer {
                    self.deliver_message(slot, &message, arrived, now);
                }
            }
        }
        Some(())
    }

    /// Reads a packet's stamp. Returns `None` unless the packet was sent in this call.
    fn stamp(&self, call: usize, packet: &[u8], now: Instant) -> Option<Stamp> {
        let was_sent = |stamp: &Stamp| stamp.call == self.call_tag(call) && stamp.serial < self.calls[call].sent;
        Stamp::read(packet).filter(|stamp| was_sent(stamp) && stamp.due <= now)
    }

    fn deliver_message(&mut self, slot: usize, message: &MessageView<'_>, arrived: Instant, now: Instant) {
        if self.slots[slot].presence == Presence::Member {
            self.slots[slot].handset.handle_message(now, message);
            self.poll_handset(slot, arrived, now);
        }
    }

    /// Counts a copy that has reached a slot. Returns whether it was expected and not a duplicate.
    fn hear(&mut self, slot: usize, stamp: &Stamp, arrived: Instant) -> bool {
        self.record_late_entry(slot, stamp, arrived);
        let heard = self.slots[slot].reception.hear(stamp.serial);
        match heard {
            Heard::InOrder => {}
            Heard::Reordered | Heard::TooOld => self.tally[Count::Reordered] += 1,
            Heard::Duplicate => self.tally[Count::Duplicated] += 1,
            Heard::NotExpected => self.tally[Count::InPassing] += 1,
        }
        let received = matches!(heard, Heard::InOrder | Heard::Reordered);
        if received {
            let call = self.slots[slot].call;
            let interval = self.interval_of(stamp.due);
            self.count(call, [Count::Received, Count::EmergencyReceived], 1);
            self.record_delay(call, [Delay::Media, Delay::EmergencyMedia], arrived.since(stamp.due));
            self.tally.copies.entry(interval).or_default().received += 1;
            self.copies_missing = self.copies_missing.saturating_sub(1);
            self.last_copy = self.last_copy.max(arrived);
        }
        received
    }
}
