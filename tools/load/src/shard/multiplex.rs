//! Handsets that are in several calls on one pair of ports. They tell their calls apart by SSRC, as real ones must.

use floorplane_wire::mcpc::{Message, ReasonCode};
use floorplane_wire::{Rtcp, RtpView, rtcp_sender};

use super::Shard;
use crate::provision::{slot_of, ssrc};
use crate::sockets::{Channel, Datagram};

impl Shard<'_> {
    /// Finds the slot that a datagram is for, among those that share the addresses at which it has arrived.
    pub(super) fn demultiplex(&self, channel: Channel, datagram: &Datagram<'_>) -> Option<usize> {
        let named = match channel {
            Channel::Floor => rtcp_sender(datagram.bytes)?,
            Channel::Media => RtpView::parse(datagram.bytes).ok()?.ssrc(),
        };
        // A floor message names the listener's own slot, and speech its talker's. Both are in the right call.
        let call = self.slots.get(slot_of(named)?)?.call;
        self.calls[call].plan.slot_at(datagram.slot)
    }

    /// Answers a Connect or a Disconnect. Returns `None` if the datagram is neither.
    pub(super) fn acknowledge(&mut self, slot: usize, datagram: &Datagram<'_>) -> Option<()> {
        Message::parse(Rtcp::parse(datagram.bytes).ok()?.apps().next()?).ok()?;
        let answer = Message::Acknowledge(ReasonCode::ACCEPTED).write(ssrc(slot)).ok()?;
        // The Connect for a late entry may arrive before the node's reply has named the leg's ports.
        self.send_to(slot, Channel::Floor, datagram.from, answer.as_bytes());
        Some(())
    }
}
