//! A call on a worker that is behind: which floor messages it still takes, and how urgent its copies are.

use floorplane_wire::mcpt::{FloorIndicator, MessageType, MessageView};

use super::tree::stated_class;
use super::{Call, Context};
use crate::fanout::{Priority, Trigger};
use crate::{Class, DropReason, LegId};

impl Context<'_> {
    /// The input at hand concerns a request of this class. If that is urgent, so are the messages that follow.
    pub(super) fn note_class(&mut self, class: Class) {
        if class.is_urgent() {
            self.fanout.input_priority = Priority::UrgentRequest;
        }
    }
}

impl Call {
    /// Refuses a message for whose consequences there is no room. The client repeats it.
    pub(super) fn admit(&self, cx: &mut Context<'_>, leg: LegId, message: &MessageView<'_>) -> Result<(), DropReason> {
        let (class, track) = (self.member(leg).participant.class, message.track_info());
        // The class of a server's leg is only the most that its users have.
        let stated = track.filter(|_| self.is_downstream(leg)).and_then(stated_class);
        if !self.is_upstream(leg) {
            cx.note_class(stated.map_or(class, |stated| class.min(stated)));
        }

        // These cost nothing, or complete what has been admitted before.
        let is_owed = match message.message_type() {
            _ if self.is_upstream(leg) => track.is_some(),
            MessageType::Release => {
                let party = self.sender(leg, track);
                self.talker_index(party).is_some() || self.waiting().any(|request| request.party() == party)
            }
            MessageType::Ack | MessageType::UnicastMediaFlowControl => !message.asks_ack(),
            _ => false,
        };
        let priority = cx.fanout.input_priority;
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
