//! A call on a worker that is behind: which floor messages it still takes, and how urgent its copies are.

use floorplane_wire::mcpt::{FloorIndicator, MessageType, MessageView};

use super::tree::stated_class;
use super::{Call, Context};
use crate::fanout::{Priority, Trigger};
use crate::{DropReason, LegId};

impl Call {
    /// Refuses a message for whose consequences there is no room. The client repeats it.
    pub(super) fn admit(&self, cx: &mut Context<'_>, leg: LegId, message: &MessageView<'_>) -> Result<(), DropReason> {
        let (class, track) = (self.member(leg).participant.class, message.track_info());
        // The class of a server's leg is only the most that its users have.
        let stated = track.filter(|_| self.is_downstream(leg)).and_then(stated_class);
        let is_urgent = stated.map_or(class, |stated| class.min(stated)).is_urgent() && !self.is_upstream(leg);
        cx.fanout.serves_urgent_request = is_urgent;

        // These cost nothing, or complete what has been admitted before.
        let is_owed = match message.message_type() {
            _ if self.is_upstream(leg) => track.is_some(),
            MessageType::Release => self.talker_index(self.sender(leg, track)).is_some(),
            MessageType::Ack | MessageType::UnicastMediaFlowControl => !message.asks_ack(),
            _ => false,
        };
        let priority = if is_urgent { Priority::UrgentRequest } else { Priority::Ordinary };
        let is_admitted =
            cx.fanout.admits_message(cx.call, priority) || (is_owed && cx.fanout.has_room(Trigger::Input));
        is_admitted.then_some(()).ok_or(DropReason::Overload)
    }

    /// Whether the call follows an upstream that is urgent, if that has changed since this was last asked.
    pub(crate) fn poll_follows_urgent(&mut self) -> Option<bool> {
        let follows_urgent = self.upstream_indicator().is_some_and(|bits| {
            bits.contains(FloorIndicator::EMERGENCY) || bits.contains(FloorIndicator::IMMINENT_PERIL)
        });
        (std::mem::replace(&mut self.follows_urgent, follows_urgent) != follows_urgent).then_some(follows_urgent)
    }
}
