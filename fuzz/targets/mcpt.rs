//! Fuzzes floor control messages. Whatever is parsed can be written, and parses to the same again.

#![no_main]

use floorplane_wire::mcpt::{Field, Message, MessageView};
use floorplane_wire::{MAX_DATAGRAM_BYTES, Rtcp};

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    let apps = Rtcp::parse(datagram).into_iter().flat_map(Rtcp::apps);
    for view in apps.filter_map(|app| MessageView::parse(app).ok()) {
        view.fields().for_each(read_items);
        if view.as_bytes().len() > MAX_DATAGRAM_BYTES {
            continue;
        }
        let mut message = Message::new(view.message_type(), view.header_ssrc());
        if view.asks_ack() {
            message.ask_ack();
        }
        view.fields().for_each(|field| message.push(field).expect("what came in a message fits in one"));

        let again = MessageView::parse_first(message.as_bytes()).expect("what is written can be read");
        let parts = |view: MessageView<'_>| (view.message_type(), view.header_ssrc(), view.asks_ack());
        assert_eq!(parts(again), parts(view));
        assert_eq!(again.fields().collect::<Vec<_>>(), view.fields().collect::<Vec<_>>());
    }
});

fn read_items(field: Field<'_>) {
    std::hint::black_box(match field {
        Field::GrantedUsers(list) | Field::FunctionalAliases(list) | Field::QueuedUsers(list) => list.iter().count(),
        Field::Ssrcs(list) => list.iter().count(),
        Field::Locations(list) => list.iter().count(),
        Field::TrackInfo(track) => track.references().count(),
        _ => 0,
    });
}
