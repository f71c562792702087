//! Reads and writes every MCPT vector of `messages.json`, which was checked with tshark.

use floorplane_wire::mcpt::*;
use floorplane_wire::{Discard, Rtcp, Ssrc};
use serde_json::{Value, json};

fn mcpt_vectors() -> Vec<Value> {
    let all: Vec<Value> = serde_json::from_str(include_str!("messages.json")).unwrap();
    let vectors: Vec<_> =
        all.into_iter().filter(|v| v["kind"] == "control_datagram" && v["decoded"][0]["app_name"] == "MCPT").collect();
    assert_eq!(vectors.len(), 55);
    vectors
}

fn location_json(location: Location) -> Value {
    let bytes = location.as_bytes();
    let number = |part: &[u8]| part.iter().fold(0_u32, |n, &b| n << 8 | u32::from(b));
    let mut value = match bytes[0] {
        1 => json!({"eci": number(&bytes[4..])}),
        2 => json!({"tac": number(&bytes[4..])}),
        4 => json!({"sai": number(&bytes[1..])}),
        5 => json!({"mbsfn_area": bytes[1]}),
        6 => json!({"latitude_raw": number(&bytes[1..4]), "longitude_raw": number(&bytes[4..])}),
        _ => json!({}),
    };
    if let [1..=3, a, b, c, ..] = *bytes {
        value["mcc"] = format!("{:x}{:x}{:x}", a & 15, a >> 4, b & 15).into();
        value["mnc"] = format!("{:x}{:x}{:x}", c & 15, c >> 4, b >> 4).trim_end_matches('f').into();
    }
    value["type"] = location.location_type().into();
    value
}

fn field_json(field: Field) -> Value {
    let text = |bytes| str::from_utf8(bytes).unwrap();
    match field {
        Field::Priority(n) => json!(n),
        Field::Duration(n) | Field::QueueSize(n) | Field::SequenceNumber(n) => json!(n),
        Field::RejectCause(r) if r.phrase.is_empty() => json!({"cause": r.cause}),
        Field::RejectCause(r) => json!({"cause": r.cause, "phrase": text(r.phrase)}),
        Field::QueueInfo(q) => json!({"position": q.position, "priority": q.priority}),
        Field::GrantedParty(s) | Field::UserId(s) | Field::QueuedUserId(s) => json!(s),
        Field::FunctionalAlias(s) | Field::RevokeUserId(s) => json!(s),
        Field::PermissionToRequest(p) => json!(u8::from(p)),
        Field::Source(Source(n)) | Field::Indicator(FloorIndicator(n)) => json!(n),
        Field::Purpose(Purpose(n)) | Field::CancelResult(CancelResult(n)) => json!(n),
        Field::TrackInfo(t) => json!({
            "queueing": u8::from(t.queueing()),
            "participant_type": text(t.participant_type()),
            "references": t.references().collect::<Vec<_>>(),
        }),
        Field::MessageType(t) => json!(t as u8),
        Field::Ssrc(ssrc) => json!(ssrc.0),
        Field::GrantedUsers(l) | Field::FunctionalAliases(l) | Field::QueuedUsers(l) => l.iter().collect(),
        Field::Ssrcs(l) => l.iter().map(|ssrc| ssrc.0).collect(),
        Field::Location(l) => location_json(l),
        Field::Locations(l) => l.iter().map(location_json).collect(),
        Field::MediaFlow(on) => json!(u16::from(on) << 15),
        other => panic!("no vector form for {other:?}"),
    }
}

/// The ID and value that our tolerant parser should report for a listed field.
fn expected_field(listed: &Value) -> Option<(u8, Value)> {
    let value = listed["value"].clone();
    match listed["id"].as_u64().unwrap() {
        12 => Some((12, json!(value.as_u64().unwrap() & 15))),
        id @ 0..=25 => Some((id as u8, value)),
        102 => Some((0, value)),
        106 => Some((4, value)),
        108 => Some((5, value)),
        111 => Some((8, value)),
        116 => Some((13, value)),
        _ => None,
    }
}

#[test]
fn every_vector_decodes_to_its_listed_values() {
    for vector in mcpt_vectors() {
        let name = &vector["name"];
        let bytes = hex::decode(vector["hex"].as_str().unwrap()).unwrap();
        let apps: Vec<_> = Rtcp::parse(&bytes).unwrap().apps().collect();
        let listed = vector["decoded"].as_array().unwrap();
        assert_eq!(apps.len(), listed.len(), "{name}");
        for (app, listed) in apps.into_iter().zip(listed) {
            if listed["message"] == "unknown" {
                assert_eq!(MessageView::parse(app).unwrap_err(), Discard::UnknownMessage, "{name}");
                continue;
            }
            let message = MessageView::parse(app).unwrap_or_else(|e| panic!("{name}: {e}"));
            assert_eq!(message.message_type() as u64, listed["subtype"].as_u64().unwrap() & 15, "{name}");
            assert_eq!(message.asks_ack(), listed["ack_required"], "{name}");
            assert_eq!(message.header_ssrc().0, listed["ssrc"], "{name}");
            let read: Vec<_> = message.fields().map(|field| (field.id(), field_json(field))).collect();
            let expected: Vec<_> = listed["fields"].as_array().unwrap().iter().filter_map(expected_field).collect();
            assert_eq!(read, expected, "{name}");
        }
    }
}

#[test]
fn every_vector_for_encoders_is_written_byte_for_byte() {
    for vector in mcpt_vectors().into_iter().filter(|v| v["use"] == "encode_and_decode") {
        let bytes = hex::decode(vector["hex"].as_str().unwrap()).unwrap();
        let mut written = Vec::new();
        for app in Rtcp::parse(&bytes).unwrap().apps() {
            let view = MessageView::parse(app).unwrap();
            let mut message = Message::new(view.message_type(), view.header_ssrc());
            if view.asks_ack() {
                message.ask_ack();
            }
            view.fields().for_each(|field| message.push(field).unwrap());
            written.extend_from_slice(message.as_bytes());
        }
        assert_eq!(written, bytes, "{}", vector["name"]);
    }
}

fn message(first_octet: u8, fields: &[u8]) -> Vec<u8> {
    [&[first_octet, 204, 0, 2 + fields.len() as u8 / 4, 0, 0, 0, 1], &b"MCPT"[..], fields].concat()
}

#[test]
fn track_info_with_the_short_length_is_read_and_echoed_unchanged() {
    let bytes = message(0x80, &[11, 5, 1, 3, b'e', b'm', b's', 0, 0, 0, 0, 9, 0, 2, 7, 0]);
    let view = MessageView::parse_first(&bytes).unwrap();
    let track = view.track_info().unwrap();
    assert_eq!((track.participant_type(), track.references().collect::<Vec<_>>()), (&b"ems"[..], vec![9]));
    assert_eq!(view.priority(), Some(7));

    let mut echo = Message::new(MessageType::Request, Ssrc(1));
    view.fields().for_each(|field| echo.push(field).unwrap());
    assert_eq!(echo.as_bytes(), bytes);
}

#[test]
fn ssrc_list_with_two_spare_octets_is_read() {
    let bytes = message(0x82, &[8, 2, 0, 1, 16, 7, 1, 0, 0, 0, 0, 0, 42, 0, 0, 0]);
    let last = MessageView::parse_first(&bytes).unwrap().fields().last().unwrap();
    assert_eq!(field_json(last), json!([42]));
}

#[test]
fn broken_input_costs_the_field_or_the_message_as_the_standard_says() {
    let error = |first, fields: &[u8]| MessageView::parse_first(&message(first, fields)).err();
    assert_eq!(error(0x90, &[]), Some(Discard::UnknownMessage), "a Request cannot ask for an ack");
    assert_eq!(error(0x80, &[0, 9, 0, 0]), Some(Discard::Truncated));
    assert_eq!(error(0x85, &[8, 1, 0, 0]), Some(Discard::MissingField));
    assert_eq!(error(0x8e, &[21, 2, 0, 0, 22, 2, 5, 0]), Some(Discard::MissingField), "must not cancel everyone");

    let bytes = message(0x80, &[0, 0, 0, 0, 0, 2, 3, 0, 0, 2, 4, 0]);
    assert_eq!(MessageView::parse_first(&bytes).unwrap().priority(), Some(3), "the first well-formed one wins");
}
