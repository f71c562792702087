//! What one step of a story made the engine do, and a short way to write that down.
//!
//! A line such as `"bob, carol: Taken alice"` is one packet and those who got it, in the order of sending.
//! `Deny`, `Revoke` and `Position` carry their number, `Released` is Floor Release Multi Talker, and
//! `(dual)` is bit G of the Floor Indicator. An address that is no member's own stands as it is.
//! `north/0` is a bearer's first subchannel, and `north/control` its general purpose subchannel.

use floorplane_engine::{Channel, Delivery, DropReason, Event, EventKind, Latency, Port};
use floorplane_wire::mcpt::{Field, FloorIndicator, MessageType, MessageView, Purpose};
use floorplane_wire::{Rtcp, RtpView, mcmc, mcpc};

use crate::support::{Member, bearers};

#[derive(Debug)]
pub(crate) struct Sent {
    pub(crate) to: String,
    pub(crate) port: Port,
    pub(crate) bytes: Vec<u8>,
    /// How the packet reached a bearer, if it went to one. `bytes` are then the bytes that are broadcast.
    pub(crate) delivery: Option<Delivery>,
}

#[derive(Debug, Default)]
pub(crate) struct Outcome {
    pub(crate) sent: Vec<Sent>,
    pub(crate) events: Vec<Event>,
    pub(crate) drops: Vec<DropReason>,
    pub(crate) latencies: Vec<Latency>,
}

impl Outcome {
    /// Asserts that exactly these packets were sent, in this order.
    #[track_caller]
    pub(crate) fn assert_sent<const N: usize>(&self, expected: [&str; N]) -> &Self {
        let mut lines: Vec<(Vec<&str>, String)> = Vec::new();
        for sent in &self.sent {
            let what = sent.describe();
            match lines.last_mut() {
                Some((to, last)) if *last == what && !to.contains(&&*sent.to) => to.push(&sent.to),
                _ => lines.push((vec![&sent.to], what)),
            }
        }
        let lines: Vec<_> = lines.iter().map(|(to, what)| format!("{}: {what}", to.join(", "))).collect();
        assert_eq!(lines, expected);
        self
    }

    #[track_caller]
    pub(crate) fn assert_silent(&self) -> &Self {
        self.assert_sent([])
    }

    /// Asserts that nothing was sent, and that one drop was counted for this reason.
    #[track_caller]
    pub(crate) fn assert_dropped(&self, reason: DropReason) -> &Self {
        assert_eq!(self.drops, [reason]);
        self.assert_silent()
    }

    /// Asserts that exactly these events were raised, in this order.
    #[track_caller]
    pub(crate) fn assert_events<const N: usize>(&self, expected: [&str; N]) -> &Self {
        assert_eq!(self.events.iter().map(describe_event).collect::<Vec<_>>(), expected);
        self
    }

    /// What one member got, in order.
    pub(crate) fn to(&self, member: Member) -> Vec<String> {
        self.sent_to(member).map(Sent::describe).collect()
    }

    /// What one subchannel carried, in order.
    pub(crate) fn on(&self, subchannel: &str) -> Vec<String> {
        self.sent.iter().filter(|sent| sent.to == subchannel).map(Sent::describe).collect()
    }

    pub(crate) fn bytes_on(&self, subchannel: &str) -> Vec<&[u8]> {
        self.sent.iter().filter(|sent| sent.to == subchannel).map(|sent| &sent.bytes[..]).collect()
    }

    pub(crate) fn bytes(&self, member: Member) -> Vec<&[u8]> {
        self.sent_to(member).map(|sent| &sent.bytes[..]).collect()
    }

    /// The last floor message that the member got.
    #[track_caller]
    pub(crate) fn message(&self, member: Member) -> MessageView<'_> {
        let sent = self.sent_to(member).filter(|sent| sent.port.channel == Channel::Floor).last();
        MessageView::parse_first(&sent.expect("the member should have got a floor message").bytes).unwrap()
    }

    #[track_caller]
    pub(crate) fn fields(&self, member: Member) -> Vec<Field<'_>> {
        self.message(member).fields().collect()
    }

    /// The field with this ID in the member's last floor message.
    #[track_caller]
    pub(crate) fn field(&self, member: Member, id: u8) -> Option<Field<'_>> {
        self.message(member).fields().find(|field| field.id() == id)
    }

    /// Asserts that the member's last floor message has this field with this value.
    #[track_caller]
    pub(crate) fn assert_field(&self, member: Member, field: Field<'_>) -> &Self {
        assert_eq!(self.field(member, field.id()), Some(field));
        self
    }

    pub(crate) fn extend(&mut self, later: Self) {
        self.sent.extend(later.sent);
        self.events.extend(later.events);
        self.drops.extend(later.drops);
        self.latencies.extend(later.latencies);
    }

    fn sent_to(&self, member: Member) -> impl Iterator<Item = &Sent> {
        let name = member.name();
        self.sent.iter().filter(move |sent| sent.to == name)
    }
}

impl Sent {
    pub(crate) fn describe(&self) -> String {
        if matches!(self.bytes[1], 200 | 201) {
            return "Report".into();
        }
        if self.port.channel == Channel::Media {
            return format!("RTP {}", String::from_utf8_lossy(RtpView::parse(&self.bytes).unwrap().body()));
        }
        match &self.bytes[8..12] {
            b"MCMC" => describe_subchannel_control(&self.bytes),
            b"MCPC" => describe_call_control(&self.bytes),
            _ => self.describe_floor_message(),
        }
    }

    fn describe_floor_message(&self) -> String {
        let message = MessageView::parse_first(&self.bytes).unwrap();
        let mut words = vec![match message.message_type() {
            MessageType::QueuePositionInfo => "Position".into(),
            MessageType::ReleaseMultiTalker => "Released".into(),
            MessageType::QueuedFloorRequests if message.purpose() == Some(Purpose::CANCEL_RESULT) => "Result".into(),
            MessageType::QueuedFloorRequests => "Cancelled".into(),
            other => format!("{other:?}"),
        }];
        words.extend(message.fields().filter_map(|field| match field {
            Field::GrantedParty(uri) | Field::UserId(uri) => Some(user_name(uri).into()),
            Field::RejectCause(reject) => Some(reject.cause.to_string()),
            Field::QueueInfo(info) => Some(info.position.to_string()),
            Field::CancelResult(result) => Some(result.0.to_string()),
            Field::MessageType(acknowledged) => Some(format!("{acknowledged:?}")),
            Field::Indicator(bits) if bits.contains(FloorIndicator::DUAL_FLOOR) => Some("(dual)".into()),
            _ => None,
        }));
        words.extend(message.queued_user_id().map(|uri| format!("of {}", user_name(uri))));
        if message.purpose() == Some(Purpose::CANCEL_NOTIFICATION) {
            let users = message.queued_users().into_iter().flat_map(|users| users.iter());
            words.extend(users.map(|uri| format!("of {}", user_name(uri))));
        }
        words.join(" ")
    }
}

fn describe_subchannel_control(bytes: &[u8]) -> String {
    match mcmc::Message::parse(bytes).unwrap() {
        mcmc::Message::MapGroupToBearer { group, subchannel, .. } => {
            format!("Map {} to {}", user_name(group), bearers::name(subchannel.media, Channel::Media))
        }
        mcmc::Message::UnmapGroupToBearer { group } => format!("Unmap {}", user_name(group)),
        mcmc::Message::ApplicationPaging { group } => format!("Page {}", user_name(group)),
        other => format!("{other:?}"),
    }
}

pub(crate) fn call_control(bytes: &[u8]) -> mcpc::Message<'_> {
    mcpc::Message::parse(Rtcp::parse(bytes).unwrap().apps().next().unwrap()).unwrap()
}

fn describe_call_control(bytes: &[u8]) -> String {
    match call_control(bytes) {
        mcpc::Message::Connect(connect) => format!("Connect {}", user_name(connect.session.uri)),
        mcpc::Message::Disconnect { session, cause } => {
            let cause = cause.map(|cause| format!(" cause {cause}")).unwrap_or_default();
            format!("Disconnect {}{cause}", user_name(session.uri))
        }
        other => format!("{other:?}"),
    }
}

fn user_name(uri: &str) -> &str {
    uri.trim_start_matches("sip:").split('@').next().unwrap()
}

fn describe_event(event: &Event) -> String {
    let what = match event.kind {
        EventKind::Granted { priority } => format!("Granted at {priority}"),
        EventKind::Queued { position } => format!("Queued {position}"),
        EventKind::Denied(cause) => format!("Denied {}", cause.0),
        EventKind::Revoked(cause) => format!("Revoked {}", cause.0),
        EventKind::Learned { channel, address, .. } => format!("Learned {channel:?} {address}"),
        EventKind::Refused { reason } => format!("Refused {reason}"),
        EventKind::Mapped { subchannel } => format!("Mapped {subchannel}"),
        EventKind::Unmapped { subchannel } => format!("Unmapped {subchannel}"),
        other => format!("{other:?}"),
    };
    let what = event.subject.iter().fold(what, |what, subject| format!("{what} on {subject}"));
    match &event.leg {
        Some((_, leg)) => format!("{leg} {what}"),
        None => what,
    }
}
