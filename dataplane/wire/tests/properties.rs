//! Seeded properties of the parsers and the writer. `PROPTEST_CASES` sets a longer run.

use floorplane_wire::mcpt::*;
use floorplane_wire::{Content, Rtcp, RtpView, Ssrc, mcmc, mcpc};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn config() -> ProptestConfig {
    let default = ProptestConfig::default();
    let cases = default.cases.max(5000);
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(24_380), failure_persistence: None, ..default }
}

/// Gives a datagram to every parser. Whatever is accepted must be unchanged after being written and parsed again.
fn read_everything(datagram: &[u8]) {
    if let Ok(message) = mcmc::Message::parse(datagram) {
        assert_eq!(mcmc::Message::parse(message.write(Ssrc(1)).unwrap().as_bytes()), Ok(message));
    }
    for message in
        Rtcp::parse(datagram).into_iter().flat_map(Rtcp::apps).filter_map(|app| mcpc::Message::parse(app).ok())
    {
        let written = message.write(Ssrc(1)).unwrap();
        assert_eq!(Rtcp::parse(written.as_bytes()).unwrap().apps().map(mcpc::Message::parse).next(), Some(Ok(message)));
    }
    match Content::parse(datagram) {
        Ok(Content::Rtp(rtp)) => assert!(rtp.payload().unwrap_or_default().len() <= datagram.len() - 12),
        Ok(Content::Rtcp(rtcp)) => {
            for view in rtcp.apps().filter_map(|app| MessageView::parse(app).ok()) {
                let mut message = Message::new(view.message_type(), view.header_ssrc());
                view.fields().for_each(|field| message.push(field).unwrap());
                assert!(MessageView::parse_first(message.as_bytes()).unwrap().fields().eq(view.fields()));
            }
        }
        Ok(Content::KeepAlive) | Err(_) => {}
    }
}

/// Generates fields with plausible IDs and small octets, so that their counts and lengths are often consistent.
fn raw_field() -> impl Strategy<Value = Vec<u8>> {
    let id = prop_oneof![8 => 0..27_u8, 4 => 0..4_u8, 1 => 100..118_u8, 1 => any::<u8>()];
    let octet = prop_oneof![4 => 0..7_u8, 1 => any::<u8>()];
    let length_error = prop_oneof![9 => Just(0), 1 => any::<u8>()];
    (id, vec(octet, 0..16), length_error).prop_map(|(id, value, error)| {
        let mut field = [&[id, (value.len() as u8).wrapping_add(error)], &value[..]].concat();
        field.resize(field.len().next_multiple_of(4), 0);
        field
    })
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn no_bytes_make_a_parser_panic(first in any::<u8>(), rest in vec(any::<u8>(), 0..100)) {
        read_everything(&rest);
        read_everything(&[&[0x80 | first & 0x3f], &rest[..]].concat());
    }

    #[test]
    fn no_fields_make_a_parser_panic(subtype in 0..64_u8, fields in vec(raw_field(), 0..6), cut in 0..200_usize) {
        let fields = fields.concat();
        let header = [0x80 | subtype, 204, 0, 2 + (fields.len() / 4) as u8, 1, 2, 3, 4];
        for (name, first) in [(b"MCPT", header[0]), (b"MCPC", header[0] & 0x93), (b"MCMC", header[0] & 0x83)] {
            let datagram = [&[first], &header[1..], &name[..], &fields].concat();
            read_everything(&datagram);
            read_everything(&datagram[..cut.min(datagram.len())]);
            read_everything(&[&datagram[..4], &datagram[8..]].concat());
        }
    }

    #[test]
    fn what_is_written_reads_back_the_same(
        (number, octet, ssrc, flag) in any::<(u16, u8, u32, bool)>(),
        uri in "\\PC{0,20}",
        uris in vec("\\PC{0,10}", 0..5),
        ssrcs in vec(any::<u32>(), 0..9),
        coordinates in any::<[u8; 6]>(),
        order in Just((0..26).collect::<Vec<usize>>()).prop_shuffle(),
    ) {
        let mut buffers: [ListBuf; 3] = Default::default();
        let [for_uris, for_ssrcs, for_locations] = &mut buffers;
        let uri_list = for_uris.uris(uris.iter().map(String::as_str)).unwrap();
        let ssrc_list = for_ssrcs.ssrcs(ssrcs.iter().copied().map(Ssrc)).unwrap();
        prop_assert!(uri_list.iter().eq(&uris));
        prop_assert!(ssrc_list.iter().map(|ssrc| ssrc.0).eq(ssrcs));
        let location = [&[6], &coordinates[..]].concat();
        let location = Location::parse(&location).unwrap();
        let track = [&[1, 2, b'f', b'd', 0, 0], &ssrc.to_be_bytes()[..]].concat();
        let fields = [
            Field::Priority(octet),
            Field::Duration(number),
            Field::RejectCause(RejectCause { cause: number, phrase: uri.as_bytes() }),
            Field::QueueInfo(QueueInfo { position: octet, priority: !octet }),
            Field::GrantedParty(&uri),
            Field::PermissionToRequest(flag),
            Field::UserId(&uri),
            Field::QueueSize(number),
            Field::SequenceNumber(number),
            Field::QueuedUserId(&uri),
            Field::Source(Source(number)),
            Field::TrackInfo(TrackInfo::parse(&track, flag).unwrap()),
            Field::MessageType(MessageType::Release),
            Field::Indicator(FloorIndicator(number)),
            Field::Ssrc(Ssrc(ssrc)),
            Field::GrantedUsers(uri_list),
            Field::Ssrcs(ssrc_list),
            Field::FunctionalAlias(&uri),
            Field::FunctionalAliases(uri_list),
            Field::Location(location),
            Field::Locations(for_locations.locations([location, Location::NOT_PROVIDED]).unwrap()),
            Field::Purpose(Purpose(number)),
            Field::QueuedUsers(uri_list),
            Field::CancelResult(CancelResult(number)),
            Field::MediaFlow(flag),
            Field::RevokeUserId(&uri),
        ];
        let fields: Vec<_> = order.into_iter().map(|index| fields[index]).collect();
        let mut message = Message::new(MessageType::Taken, Ssrc(ssrc));
for &field in fields.iter() { message.push(field).unwrap(); }

        let view = MessageView::parse_first(message.as_bytes()).unwrap();
        prop_assert_eq!(view.header_ssrc(), Ssrc(ssrc));
        prop_assert_eq!(view.fields().collect::<Vec<_>>(), fields);
    }

    #[test]
    fn a_field_that_does_not_fit_leaves_the_message_whole(lengths in vec(150..300_usize, 1..12)) {
        let mut message = Message::new(MessageType::Request, Ssrc(1));
        let fitted = lengths.iter().filter(|&&n| message.push(Field::UserId(&"u".repeat(n))).is_ok()).count();
        prop_assert_eq!(MessageView::parse_first(message.as_bytes()).unwrap().fields().count(), fitted);
    }

    #[test]
    fn rtp_reads_as_an_independent_parser_reads_it(first in 0x80..0xc0_u8, rest in vec(0..4_u8, 0..90)) {
        let datagram = [&[first], &rest[..]].concat();
        let ours = RtpView::parse(&datagram).and_then(|rtp| {
            Ok((rtp.marker(), rtp.payload_type(), rtp.sequence(), rtp.timestamp(), rtp.ssrc().0, rtp.payload()?.to_vec()))
        });
        let theirs = rtp_types::RtpPacket::parse(&datagram).map(|rtp| {
            (rtp.marker_bit(), rtp.payload_type(), rtp.sequence_number(), rtp.timestamp(), rtp.ssrc(), rtp.payload().to_vec())
        });
        prop_assert_eq!(ours.ok(), theirs.ok());
    }
}
