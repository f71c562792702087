//! What reaches the handsets, by unicast and through their cell.

use etherparse::{SlicedPacket, TransportSlice};
use floorplane_handset::Instant;
use floorplane_wire::mcpt::MessageView;

use super::ear::Heard;
use super::stamp::Stamp;
use super::{Presence, Shard};
use crate::provision::BEARER_MEDIA_PORT;
use crate::sockets::{Channel, Datagram};
use crate::tally::{Count, Delay};

impl Shard<'_> {
    pub(super) fn handle_datagram(&mut self, channel: Channel, datagram: &Datagram<'_>, now: Instant) {
        let &Datagram { seat, from, bytes, wall_nanos } = datagram;
        let arrived = self.timestamps.received(now, wall_nanos);
        let (call, node) = (self.seats[seat].call, self.seats[seat].node);
        let understood = match channel {
            _ if self.seats[seat].presence == Presence::Cell => self.handle_broadcast(call, bytes, arrived, now),
            // A real handset's firewall would not let it in.
            _ if node.is_some_and(|node| node[channel as usize] != from) => None,
            Channel::Media => self.stamp(call, bytes, now).filter(|stamp| stamp.talker != seat as u32).map(|stamp| {
                self.hear(seat, &stamp, arrived);
            }),
            Channel::Floor => {
                MessageView::parse_first(bytes).ok().map(|message| self.tell(seat, &message, arrived, now))
            }
        };
        self.tally[Count::Strays] += u64::from(understood.is_none());
    }

    /// One packet in the tunnel is a copy for each who listens on the bearer.
    fn handle_broadcast(&mut self, call: usize, packet: &[u8], arrived: Instant, now: Instant) -> Option<()> {
        let TransportSlice::Udp(udp) = SlicedPacket::from_ip(packet).ok()?.transport? else { return None };
        let seats = self.calls[call].plan.handsets();
        if udp.destination_port() == BEARER_MEDIA_PORT {
            let stamp = self.stamp(call, udp.payload(), now)?;
            for seat in seats.filter(|&seat| seat != stamp.talker as usize) {
                let (on_bearer, presence) = (self.seats[seat].on_bearer, self.seats[seat].presence);
                let listens = on_bearer && matches!(presence, Presence::Member | Presence::Lingering(_));
                if listens && self.hear(seat, &stamp, arrived) {
                    self.tally[Count::ByBearer] += 1;
                }
            }
        } else if let Ok(message) = MessageView::parse_first(udp.payload()) {
            for seat in seats {
                if self.seats[seat].on_bearer {
                    self.tell(seat, &message, arrived, now);
                }
            }
        }
        Some(())
    }

    /// `None` for anything that was not said in this call.
    fn stamp(&self, call: usize, packet: &[u8], now: Instant) -> Option<Stamp> {
        let said = |stamp: &Stamp| stamp.call == self.call_mark(call) && stamp.serial < self.calls[call].sent;
        Stamp::read(packet).filter(|stamp| said(stamp) && stamp.due <= now)
    }

    fn tell(&mut self, seat: usize, message: &MessageView<'_>, arrived: Instant, now: Instant) {
        if self.seats[seat].presence == Presence::Member {
            self.seats[seat].handset.handle_message(now, message);
            self.attend(seat, arrived, now);
        }
    }

    /// Returns whether the copy was owed, and new.
    fn hear(&mut self, seat: usize, stamp: &Stamp, arrived: Instant) -> bool {
        self.time_entry(seat, stamp, arrived);
        let heard = self.seats[seat].ear.hear(stamp.serial);
        match heard {
            Heard::InOrder => {}
            Heard::Reordered | Heard::TooOld => self.tally[Count::Reordered] += 1,
            Heard::Duplicate => self.tally[Count::Duplicated] += 1,
            Heard::NotOwed => self.tally[Count::InPassing] += 1,
        }
        let received = matches!(heard, Heard::InOrder | Heard::Reordered);
        if received {
            let (call, interval) = (self.seats[seat].call, self.interval_of(stamp.due));
            self.count(call, [Count::Received, Count::EmergencyReceived], 1);
            self.time(call, [Delay::Media, Delay::EmergencyMedia], arrived.since(stamp.due));
            self.tally.copies.entry(interval).or_default().received += 1;
            (self.copies_missing, self.last_copy) =
                (self.copies_missing.saturating_sub(1), self.last_copy.max(arrived));
        }
        received
    }
}
