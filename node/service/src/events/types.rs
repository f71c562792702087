//! Every type of event with its own fields, and the JSON schema of each.

use serde_json::{Map, Value, json};

pub(super) const LOST: &str = "events.lost";

#[derive(Debug)]
pub struct EventType {
    pub name: &'static str,
    meaning: &'static str,
    fields: &'static [(&'static str, Field)],
}

#[derive(Debug)]
enum Field {
    Integer,
    IntegerOrNull,
    Boolean,
    Text,
    /// A text that some events of the type leave out.
    OptionalText,
    OneOf(&'static [&'static str]),
}

use Field::{Boolean, Integer, IntegerOrNull, OneOf, OptionalText, Text};

const fn of(name: &'static str, meaning: &'static str, fields: &'static [(&'static str, Field)]) -> EventType {
    EventType { name, meaning, fields }
}

/// The events that a leg's own worker raises name the leg's session, if it has one.
const SESSION_IF_ANY: (&str, Field) = ("session", OptionalText);

#[rustfmt::skip]
pub const TYPES: &[EventType] = &[
    of("floor.granted", "The leg has been given the floor.", &[("priority", Integer)]),
    of("floor.queued", "The leg's request waits at `position`, counted from 1.", &[("position", Integer)]),
    of("floor.dequeued", "The leg's request has left the queue without being granted or denied.", &[
        ("reason", OneOf(&["withdrawn", "cancelled", "timed_out", "left"])),
    ]),
    of("floor.denied", "The leg's request has been denied. `cause` is the Reject Cause on the wire.", &[
        ("cause", Integer),
        ("reason", OneOf(&["taken", "alone", "receive_only", "queue_full", "other"])),
    ]),
    of("floor.revoke_soon", "The talker is about to reach its time limit.", &[("remaining_ms", Integer)]),
    of("floor.revoked", "The talker has been told to stop. `cause` is the Reject Cause on the wire.", &[
        ("cause", Integer),
        ("reason", OneOf(&["too_long", "no_permission", "preempted", "dispatcher", "other"])),
    ]),
    of("floor.released", "A talk burst has ended.", &[("reason", OneOf(&["release", "silence", "revoked", "left"]))]),
    of("floor.idle", "Nobody has the floor.", &[]),
    of("call.inactive_soon", "The hang timer is about to run out.", &[("remaining_ms", Integer)]),
    of("call.inactive", "The hang timer has run out. The call continues until the controller ends it.", &[]),
    of("call.max_duration", "The call has reached its longest duration. It continues until the controller ends it.", &[]),
    of("call.expired", "The call has expired and has been deleted.", &[]),
    of("leg.learned", "The node has learned the client's address behind a NAT.", &[
        ("channel", OneOf(&["media", "floor"])),
        ("address", Text),
        SESSION_IF_ANY,
    ]),
    of("leg.expired", "The leg has expired and has been deleted.", &[SESSION_IF_ANY]),
    of("leg.misbehaving", "The client keeps sending without the floor, or sends too fast.", &[
        ("reason", OneOf(&["media_without_floor", "floor_rate", "media_rate"])),
        SESSION_IF_ANY,
    ]),
    of("leg.silent", "The upstream has stopped answering.", &[]),
    of("leg.recovered", "The upstream answers again.", &[]),
    of("leg.vanished", "The client shows no sign of life, and is sent no more speech.", &[SESSION_IF_ANY]),
    of("leg.returned", "A client that had vanished is sent speech again.", &[SESSION_IF_ANY]),
    of("session.connected", "The session's client has accepted the call.", &[("session", Text)]),
    of("session.refused", "The client has refused the call, and its leg has been deleted. `cause` is the Reason Code.", &[
        ("session", Text),
        ("cause", Integer),
        ("reason", OneOf(&[
            "busy", "not_accepted", "authentication_failed", "integrity_failed", "decryption_failed", "other",
        ])),
    ]),
    of("session.unanswered", "The client has answered no Connect, and its leg has been deleted.", &[("session", Text)]),
    of("bearer.mapped", "The call has been given a subchannel.", &[("bearer", Text), ("subchannel", Integer)]),
    of("bearer.unmapped", "The call has given its subchannel back.", &[("bearer", Text), ("subchannel", Integer)]),
    of("bearer.full", "No subchannel is free, and the call stays on unicast until one is.", &[("bearer", Text)]),
    of("recording.saved", "A talk burst's file is in the recording directory.", &[
        ("file", Text),
        ("duration_ms", IntegerOrNull),
        ("complete", Boolean),
    ]),
    of("recording.failed", "A talk burst has not been recorded in full.", &[
        ("reason", OneOf(&["no_directory", "slow", "limit", "full", "io"])),
        ("detail", Text),
        ("file", OptionalText),
    ]),
    of(LOST, "This reader has missed some events, and should read the node's state again.", &[]),
];

impl EventType {
    /// The name of the type's schema, such as `FloorRevokeSoonEvent`.
    pub fn schema_name(&self) -> String {
        let words = self.name.split(['.', '_']).chain(["event"]);
        words.map(|word| word[..1].to_uppercase() + &word[1..]).collect()
    }

    pub fn schema(&self) -> Value {
        let name = |description| json!({"type": ["string", "null"], "description": description});
        let common = [
            ("type", json!({"type": "string", "const": self.name})),
            ("time", json!({"type": "string", "format": "date-time"})),
            ("call", name("The call's id, if the event concerns one.")),
            ("leg", name("The leg's id, if the event concerns one.")),
            ("user", name("The leg's user. It is left out if `leg` is null, and is null for a link.")),
            ("id", json!({"type": "integer", "format": "int64", "description": "Only in the reply to a poll."})),
        ];
        let own = self.fields.iter().map(|(name, field)| (*name, field.schema()));
        let properties: Map<_, _> = common.into_iter().chain(own).map(|(name, field)| (name.into(), field)).collect();
        let always = self.fields.iter().filter(|(_, field)| !matches!(field, OptionalText)).map(|(name, _)| *name);
        let required = Vec::from_iter(["type", "time", "call", "leg"].into_iter().chain(always));
        json!({"type": "object", "description": self.meaning, "required": required, "properties": properties})
    }
}

impl Field {
    fn schema(&self) -> Value {
        match self {
            Integer => json!({"type": "integer"}),
            IntegerOrNull => json!({"type": ["integer", "null"]}),
            Boolean => json!({"type": "boolean"}),
            Text | OptionalText => json!({"type": "string"}),
            OneOf(values) => json!({"type": "string", "enum": values}),
        }
    }
}
