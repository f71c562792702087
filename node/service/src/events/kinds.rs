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
