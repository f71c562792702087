//! The type and the fields that each of the engine's events has for users.

use floorplane_engine::{Channel, DenyCause, DequeueReason, EventKind, RecordingFault, RevokeCause};
use serde_json::{Value, json};

pub(super) fn describe(kind: EventKind) -> (&'static str, Value) {
    match kind {
        EventKind::Granted { priority } => ("floor.granted", json!({"priority": priority})),
        EventKind::Queued { position } => ("floor.queued", json!({"position": position})),
        EventKind::Dequeued(reason) => {
            let reason = match reason {
                DequeueReason::Withdrawn => "withdrawn",
                DequeueReason::Cancelled => "cancelled",
                DequeueReason::TimedOut => "timed_out",
                DequeueReason::Left => "left",
            };
            ("floor.dequeued", json!({"reason": reason}))
        }
        EventKind::Denied(cause) => {
            let reason = match cause {
                DenyCause::ANOTHER_HAS_PERMISSION => "taken",
                DenyCause::ONLY_ONE_PARTICIPANT => "alone",
                DenyCause::RECEIVE_ONLY => "receive_only",
                DenyCause::QUEUE_FULL => "queue_full",
                _ => "other",
            };
            ("floor.denied", json!({"cause": cause.0, "reason": reason}))
        }
        EventKind::RevokeSoon(remaining) => ("floor.revoke_soon", json!({"remaining_ms": remaining.as_millis()})),
        EventKind::Revoked(cause) => {
            let reason = match cause {
                RevokeCause::BURST_TOO_LONG => "too_long",
                RevokeCause::NO_PERMISSION => "no_permission",
                RevokeCause::PRE_EMPTED => "preempted",
                RevokeCause::BY_ANOTHER_CLIENT => "dispatcher",
                _ => "other",
            };
            ("floor.revoked", json!({"cause": cause.0, "reason": reason}))
        }
        EventKind::Released(reason) => ("floor.released", json!({"reason": reason.name()})),
        EventKind::Idle => ("floor.idle", json!({})),
        EventKind::InactiveSoon(remaining) => ("call.inactive_soon", json!({"remaining_ms": remaining.as_millis()})),
        EventKind::Inactive => ("call.inactive", json!({})),
        EventKind::MaxDuration => ("call.max_duration", json!({})),
        EventKind::CallExpired => ("call.expired", json!({})),
        EventKind::Learned { channel, address, .. } => {
            ("leg.learned", json!({"channel": channel_name(channel), "address": address}))
        }
        EventKind::Connected => ("session.connected", json!({})),
        EventKind::Refused { reason } => {
            let names =
                ["accepted", "busy", "not_accepted", "authentication_failed", "integrity_failed", "decryption_failed"];
            ("session.refused", json!({"cause": reason, "reason": names.get(usize::from(reason)).unwrap_or(&"other")}))
        }
        EventKind::Unanswered => ("session.unanswered", json!({})),
        EventKind::Mapped { subchannel } => ("bearer.mapped", json!({"subchannel": subchannel})),
        EventKind::Unmapped { subchannel } => ("bearer.unmapped", json!({"subchannel": subchannel})),
        EventKind::BearerFull => ("bearer.full", json!({})),
        EventKind::RecordingSaved { duration_ms, complete } => {
            ("recording.saved", json!({"duration_ms": duration_ms, "complete": complete}))
        }
        EventKind::RecordingFailed { fault, .. } => ("recording.failed", describe_fault(fault)),
        EventKind::Silent => ("leg.silent", json!({})),
        EventKind::Recovered => ("leg.recovered", json!({})),
        EventKind::Vanished => ("leg.vanished", json!({})),
        EventKind::Returned => ("leg.returned", json!({})),
        EventKind::LegExpired => ("leg.expired", json!({})),
        EventKind::Misbehaving => ("leg.misbehaving", json!({"reason": "media_without_floor"})),
        EventKind::Floods(channel) => ("leg.misbehaving", json!({"reason": format!("{}_rate", channel_name(channel))})),
    }
}

fn describe_fault(fault: RecordingFault) -> Value {
    use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};

    let (reason, detail) = match fault {
        RecordingFault::NoDirectory => ("no_directory", "the node has no --record-dir".into()),
        RecordingFault::Slow => ("slow", "the disk does not keep up".into()),
        RecordingFault::Limit => ("limit", "too many recordings are open, or the talker sends too much".into()),
        RecordingFault::LowDiskSpace => ("full", "the rest of the disk is kept free for the store".into()),
        RecordingFault::Io(number) => {
            let error = std::io::Error::from_raw_os_error(number);
            let is_full = matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge);
            (if is_full { "full" } else { "io" }, error.to_string())
        }
    };
    json!({"reason": reason, "detail": detail})
}

pub fn channel_name(channel: Channel) -> &'static str {
    match channel {
        Channel::Media => "media",
        Channel::Floor => "floor",
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::time::Duration;

    use floorplane_engine::EndReason;

    use super::*;
    use crate::events::types::{LOST, TYPES};

    /// Each kind of event, with each of its reasons.
    fn samples() -> Vec<EventKind> {
        use EventKind::*;
        use RecordingFault::{Io, Limit, LowDiskSpace, NoDirectory, Slow};

        #[rustfmt::skip]
        let mut kinds = vec![
            Granted { priority: 1 }, Queued { position: 1 }, RevokeSoon(Duration::ZERO), Idle, InactiveSoon(Duration::ZERO),
            Inactive, MaxDuration, CallExpired, LegExpired, Vanished, Returned, Misbehaving, Silent, Recovered, Connected,
            Unanswered, Mapped { subchannel: 0 }, Unmapped { subchannel: 0 }, BearerFull,
        ];
        for cause in 1..=255 {
            kinds.extend([Denied(DenyCause(cause)), Revoked(RevokeCause(cause)), Refused { reason: cause }]);
        }
        for channel in [Channel::Media, Channel::Floor] {
            kinds.extend([Floods(channel), Learned { channel, address: ([192, 0, 2, 1], 4000).into(), given: None }]);
        }
        let dequeued =
            [DequeueReason::Withdrawn, DequeueReason::Cancelled, DequeueReason::TimedOut, DequeueReason::Left];
        kinds.extend(dequeued.map(Dequeued));
        kinds.extend([EndReason::Release, EndReason::Silence, EndReason::Revoked, EndReason::Left].map(Released));
        kinds.extend([None, Some(20)].map(|duration_ms| RecordingSaved { duration_ms, complete: true }));
        kinds.extend(
            [NoDirectory, Slow, Limit, LowDiskSpace, Io(5)].map(|fault| RecordingFailed { fault, burst: None }),
        );
        kinds
    }

    #[test]
    fn every_event_fits_the_schema_of_its_type() {
        let mut seen = BTreeSet::from([LOST]);
        for (name, fields) in samples().into_iter().map(describe) {
            let schema = TYPES.iter().find(|event_type| event_type.name == name).expect(name).schema();
            for (field, value) in fields.as_object().unwrap() {
                let property = &schema["properties"][field];
                let json_type = match value {
                    Value::Null => "null",
                    Value::Bool(_) => "boolean",
                    Value::Number(_) => "integer",
                    _ => "string",
                };
                assert!(property["type"].to_string().contains(json_type), "{name} has {fields}");
                assert!(property["enum"].as_array().is_none_or(|all| all.contains(value)), "{name} has {fields}");
            }
            let added_by_the_log = ["type", "time", "call", "leg", "session", "bearer", "file"];
            for field in schema["required"].as_array().unwrap().iter().filter_map(Value::as_str) {
                assert!(added_by_the_log.contains(&field) || fields.get(field).is_some(), "{name} lacks {field}");
            }
            seen.insert(name);
        }
        assert_eq!(seen.len(), TYPES.len());
    }
}
