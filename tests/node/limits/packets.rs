//! The limits on the packets that clients send.

use super::*;

const TRACK_INFO: u8 = 11;

#[test]
fn a_datagram_has_up_to_1400_bytes() {
    with_node(&[], |node| {
        let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
        alice.take_floor(&[&bob]);
        let [too_long, longest] = [1401, 1400].map(|bytes| alice.rtp(bytes - 12));

        alice.media.send(&too_long);
        alice.media.send(&longest);

        bob.hear(&longest);
        node.await_drops("oversized", 1);
    });
}

#[test]
fn track_info_has_up_to_94_bytes() {
    with_node(&[], |node| {
        let [alice, _bob] = node.call("fire", json!({})).members(["alice", "bob"]);
        // Track Info grows in references of four bytes, so 98 is the next length after 94.
        let [too_long, longest] = [98, 94].map(|bytes| [&[1, 0][..], &vec![7; bytes - 2]].concat());

        alice.send(REQUEST, &[(TRACK_INFO, &too_long)]);
        alice.send(REQUEST, &[(TRACK_INFO, &longest)]);

        assert_eq!(alice.expect(GRANTED).value(TRACK_INFO), longest);
        assert_eq!(node.metric("drops_total", ""), 1);
    });
}
