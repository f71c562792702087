//! The packets that a client may send: arbitrary bytes, or a packet that is well-formed enough to reach its call.

use floorplane_wire::Ssrc;
use floorplane_wire::mcpc::{self, ReasonCode};
use floorplane_wire::mcpt::{
    Field, FloorIndicator, ListBuf, Message, MessageType, Purpose, QueueInfo, RejectCause, Source, TrackInfo,
};
use floorplane_wire::srtcp::MasterKey;

use crate::Choices;
use crate::config::{MEMBERS, user};

/// Key number 0 is the one in the SRTCP test vector.
pub fn master_key(number: u8) -> MasterKey {
    MasterKey {
        key: std::array::from_fn(|at| at as u8 ^ number),
        salt: std::array::from_fn(|at| 0xa0 + at as u8),
        mki: [0x20, 0, 0, number + 1],
    }
}

pub(crate) fn noise(choices: &mut Choices<'_>) -> Vec<u8> {
    let count = choices.below(128);
    let mut bytes = choices.bytes(count).to_vec();
    bytes.resize(choices.pick(&[count, count, count, count, 1376, 1400, 1401]), 0);
    bytes
}

pub(crate) fn media(member: usize, sequence: u16, choices: &mut Choices<'_>) -> Vec<u8> {
    // Comfort noise in both packings of AMR-WB, two payloads that are in neither, the key `*`, and the end of the key `#`.
    let payloads: [&[u8]; 6] = [
        &[0xf4, 0xc0, 0, 0, 0, 0, 0],
        &[0xf0, 0x4c, 0, 0, 0, 0, 0],
        &[1; 1388],
        &[],
        &[10, 0, 0, 0],
        &[11, 0x80, 0, 0],
    ];
    let head = [0x80, choices.pick(&[99, 0x80 | 99, 98, 97, 0])];
    let timestamp = 320 * u32::from(sequence);
    let ssrc = member as u32 ^ choices.pick(&[0, 0, 0, 1]);
    [&head[..], &sequence.to_be_bytes(), &timestamp.to_be_bytes(), &ssrc.to_be_bytes(), choices.pick(&payloads)]
        .concat()
}

pub(crate) fn report(member: usize) -> Vec<u8> {
    vec![0x80, 201, 0, 1, 0, 0, 0, member as u8]
}

pub(crate) fn acknowledge(member: usize, choices: &mut Choices<'_>) -> Vec<u8> {
    let message = mcpc::Message::Acknowledge(ReasonCode(choices.pick(&[0, 0, 0, 1, 3])));
    message.write(Ssrc(member as u32)).expect("it is short").as_bytes().into()
}

pub(crate) fn floor_message(member: usize, choices: &mut Choices<'_>) -> Vec<u8> {
    let message_type = |choices: &mut Choices<'_>| {
        let number = choices.below(24) as u8;
        MessageType::from_number(number)
            .unwrap_or([MessageType::Request, MessageType::Release][usize::from(number % 2)])
    };
    let mut message = Message::new(message_type(choices), Ssrc(member as u32));
    if choices.flag() {
        message.ask_ack();
    }
    for _ in 0..choices.below(4) {
        let other = user(choices.below(MEMBERS));
        let mut list = ListBuf::default();
        let track = [1, 0, 0, 0, 0, choices.below(MEMBERS) as u8, 0, 0, 0, choices.below(MEMBERS) as u8];
        let field = match choices.below(15) {
            0 => Field::Priority(choices.byte()),
            1 => Field::Indicator(FloorIndicator(choices.number())),
            2 => Field::Ssrc(Ssrc(choices.byte().into())),
            3 => Field::Source(Source(choices.below(4) as u16)),
            4 => Field::MessageType(message_type(choices)),
            5 => Field::Purpose(Purpose(choices.below(4) as u16)),
            6 => Field::QueuedUsers(list.uris([&*other]).expect("it is short")),
            7 => Field::RevokeUserId(&other),
            8 => Field::MediaFlow(choices.flag()),
            9 => Field::TrackInfo(TrackInfo::parse(&track, false).expect("it has two references")),
            10 | 11 => Field::TrackInfo(TrackInfo::parse(&track[..6], false).expect("it has one")),
            12 => Field::RejectCause(RejectCause { cause: choices.byte().into(), phrase: &[] }),
            13 => Field::QueueInfo(QueueInfo { position: choices.byte(), priority: 0 }),
            _ => Field::SequenceNumber(choices.number()),
        };
        message.push(field).expect("it is short");
    }
    let mut bytes = message.as_bytes().to_vec();
    if choices.below(4) == 3 {
        let id = choices.below(32) as u8;
        let length = choices.byte();
        let end = bytes.len() + 2 + usize::from(length);
        let given = choices.below(16).min(length.into());
        bytes.extend([id, length].iter().chain(choices.bytes(given)));
        bytes.resize(end.next_multiple_of(4), 0);
        bytes[3] = (bytes.len() / 4 - 1) as u8;
    }
    bytes
}
