//! Seeded properties of the reader and the writer. `PROPTEST_CASES` sets a longer run.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::description::{MAX_BYTES, MAX_MEDIA_LINES};
use super::*;
use crate::codec::Codec;
use crate::problem::Code;

const HEAD: &str = "v=0\r\no=ue 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n";
const LINES: &[&str] = &[
    "m=audio 4000 RTP/AVP 99 0 101",
    "m=audio 65535 RTP/SAVP 98 300 x",
    "m=audio 0 RTP/AVP 0",
    "m=audio 4000/2 UDP/TLS/RTP/SAVPF 111",
    "m=video 4004 RTP/AVP 96",
    "m=application 4002 udp MCPTT",
    "m=application 4006 udp MCPTT",
    "c=IN IP6 2001:db8::1",
    "c=IN IP4 0.0.0.0",
    "b=AS:64",
    "i=speech",
    "a=rtpmap:99 AMR-WB/16000",
    "a=rtpmap:98 amr-wb/16000/1",
    "a=fmtp:98 octet-align=1; mode-set=0,1",
    "a=fmtp:99 crc=1",
    "a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_granted;mc_implicit_request;mc_floor_ssrc=7",
    "a=rtcp:5001 IN IP4 192.0.2.1",
    "a=rtcp-mux",
    "a=ssrc:1234 cname:x",
    "a=candidate:1 1 UDP 1 192.0.2.1 4000 typ host",
    "a=sendonly",
    "a=mid:0",
    "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:SECRET|2^20;inline:SECRET FEC_KEY=inline:SECRET",
    "A=Crypto:2 F8_128_HMAC_SHA1_80 other:SECRET",
    "a=acap:1 key-mgmt:mikey SECRET",
    "k=base64:SECRET",
];

fn place() -> Place {
    let media = "203.0.113.5:30000".parse().unwrap();
    Place { media, floor_port: 30002, floor_ssrc: 11, audio_ssrc: 12, has_floor: true }
}

fn plausible() -> impl Strategy<Value = String> {
    vec(select(LINES), 0..14).prop_map(|lines| format!("{HEAD}{}\r\n", lines.join("\r\n")))
}

fn damaged() -> impl Strategy<Value = String> {
    let edit = (any::<prop::sample::Index>(), 0..4_usize, prop_oneof!["[ =:;/\r\n\t0-9a-z-]{0,3}", "\\PC"]);
    (plausible(), vec(edit, 0..4)).prop_map(|(text, edits)| {
        let mut text: Vec<char> = text.chars().collect();
        for (index, length, new) in edits {
            let start = index.index(text.len());
            text.splice(start..(start + length).min(text.len()), new.chars());
        }
        text.into_iter().collect()
    })
}

fn parameters() -> impl Strategy<Value = FloorParameters> {
    let numbers = (proptest::option::of(1..=u8::MAX), any::<[Option<u32>; 2]>());
    (any::<[bool; 4]>(), numbers).prop_map(|(flags, (priority, [ssrc, floor_ssrc]))| {
        let [queueing, granted, implicit_request, no_floor_control] = flags;
        FloorParameters { queueing, priority, granted, implicit_request, ssrc, no_floor_control, floor_ssrc }
    })
}

/// The node's answer to an offer, and the form in which it would pass that offer on.
fn replies(text: &str) -> Option<[String; 2]> {
    let offer = Description::parse(text).ok()?;
    let answer = Draft::answer(&offer, &[offer.all_formats().next()?], offer.parameters);
    let passing = Passing { replace: Replace { origin_address: true, ..Replace::default() }, ..Passing::default() };
    Some([answer, Draft::passed_on(&offer, offer.parameters, &passing, None)].map(|draft| draft.fill(&place())))
}

fn wrapped(content_type: &str, content: &str, level: usize) -> (String, String) {
    let body = format!(
        "--b{level}\r\nContent-Type: application/xml\r\n\r\n<v>\r\nv=0</v>\r\n\
         --b{level}\r\ncontent-type:{content_type}\r\n\r\n{content}\r\n--b{level}--"
    );
    (format!("multipart/mixed;\r\n boundary=\"b{level}\""), body)
}

proptest! {
    #![proptest_config(crate::seeded::seeded(500))]

    #[test]
    fn whatever_is_accepted_is_answered_line_for_line_with_only_our_addresses(text in damaged()) {
        for reply in replies(&text).into_iter().flatten() {
            let (offer, read) = (Description::parse(&text).unwrap(), Description::parse(&reply).unwrap());
            prop_assert!(reply.ends_with("\r\n") && reply.matches('\n').count() == reply.matches("\r\n").count());
            prop_assert_eq!(read.session.medias.len(), offer.session.medias.len());
            prop_assert_eq!((read.audio, read.control, read.rtcp_port), (offer.audio, offer.control, None));
            prop_assert_eq!(read.media, Some(place().media));
            prop_assert_eq!(read.floor, offer.control.map(|_| "203.0.113.5:30002".parse().unwrap()));
            let open = read.session.medias.iter().filter(|line| line.port != 0).count();
            prop_assert_eq!(open, 1 + usize::from(offer.control.is_some()));
        }
    }

    #[test]
    fn nothing_of_the_clients_address_is_passed_on(text in plausible()) {
        for reply in replies(&text).into_iter().flatten() {
            prop_assert!(!reply.contains("192.0.2.1") && !reply.contains("2001:db8"), "{}", reply);
        }
    }

    #[test]
    fn redacted_sdp_has_no_key(text in plausible()) {
        prop_assert!(!Redacted::new(&text).contains("SECRET"));
    }

    #[test]
    fn redacted_sdp_is_no_longer_means_the_same_and_stays_as_it_is(text in damaged()) {
        let redacted = Redacted::new(&text);
        prop_assert!(redacted.len() <= text.len());
        prop_assert_eq!(&Redacted::new(&redacted), &redacted);
        if let Ok(whole) = Description::parse(&text) {
            let read = Description::parse(&redacted).unwrap();
            prop_assert!(read.repeats(&whole) && read.has_hop_keys() == whole.has_hop_keys());
        }
    }

    #[test]
    fn line_ends_and_spaces_change_nothing(
        text in plausible(),
        start in select(&["", "\u{feff}", "\r\n", "  "][..]),
        end in select(&["\n", "\r", " \r\n", "\r\n\r\n", "\n\t"][..]),
        space in select(&[" ", "  ", "\t"][..]),
    ) {
        let other = format!("{start}{}", text.trim_end().replace(' ', space).replace("\r\n", end));
        prop_assert_eq!(replies(&other), replies(&text));
    }

    #[test]
    fn floor_parameters_survive_every_spelling(
        floor in parameters(),
        separator in select(&[";", ":", "; ", " ; ", ";x-own=1;"][..]),
        tail in select(&["", ";", "\r\na=floorid:0 mstrm:1"][..]),
        [capitals, repeated, misspelt] in any::<[bool; 3]>(),
    ) {
        let fmtp = floor.attribute().and_then(|attribute| attribute.value).unwrap_or("MCPTT".into());
        let fmtp = fmtp.replace(';', separator).replace("queueing", if misspelt { "queing" } else { "queueing" });
        let lines = format!("application 4002 udp MCPTT\r\na=fmtp:{}{fmtp}{tail}", if repeated { "MCPTT " } else { "" });
        let text = format!("{HEAD}m={}", if capitals { lines.to_uppercase() } else { lines });
        prop_assert_eq!(Description::parse(&text).unwrap().parameters, Some(floor));
    }

    #[test]
    fn a_version_rises_by_one_with_each_change_and_only_then(floors in vec(parameters(), 1..5), moved: bool) {
        let offer = |floor| Draft::offer(&[Format::ours(Codec::AmrWb)], false, false, Some(floor));
        let version = |draft: &Draft| Description::parse(&draft.fill(&place())).unwrap().session.origin.sess_version;
        let (mut before, mut draft) = (floors[0], offer(floors[0]));
        for floor in floors {
            let next = offer(floor).following(&draft, moved);
            prop_assert_eq!(version(&next), version(&draft) + u64::from(moved || floor != before));
            before = floor;
            draft = next;
        }
    }

    #[test]
    fn a_part_is_found_up_to_the_greatest_depth(text in plausible(), depth in 0..7_usize, labelled: bool) {
        let start = ("application/sdp".to_owned(), text.clone());
        let (content_type, body) = (0..depth).fold(start, |(content_type, body), level| wrapped(&content_type, &body, level));
        let found = multipart::extract(if labelled { &content_type } else { "" }, &body).ok();
        prop_assert_eq!(found.map(str::trim_end), (depth <= multipart::MAX_DEPTH).then_some(text.trim_end()));
    }

    #[test]
    fn what_is_found_in_any_body_is_a_part_of_it(body in "(--|b|é|\r\n|\n| |c:|multipart/x|application/sdp|;boundary=){0,40}") {
        prop_assert!(multipart::extract("multipart/mixed;boundary=b", &body).ok().is_none_or(|part| body.contains(part)));
    }
}

#[test]
fn size_and_media_lines_are_limited() {
    let padded = |bytes: usize| format!("{HEAD}a={}", "x".repeat(bytes - HEAD.len() - 2));
    assert!(Description::parse(&padded(MAX_BYTES)).is_ok());
    assert_eq!(Description::parse(&padded(MAX_BYTES + 1)).unwrap_err().code, Code::TooLarge);
    let lines = |count| format!("{HEAD}{}", "m=video 0 RTP/AVP 96\r\n".repeat(count));
    assert!(Description::parse(&lines(MAX_MEDIA_LINES)).is_ok());
    assert_eq!(Description::parse(&lines(MAX_MEDIA_LINES + 1)).unwrap_err().code, Code::Invalid);
}

#[test]
fn unambiguous_syntax_errors_are_tolerated() {
    let audio = "m=audio 4000 RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\na=fmtp:97 mode-set=0,1,octet-align=1";
    let read = Description::parse(&format!("{HEAD}{audio}\r\nm=video 0 RTP/AVP\r\n\0")).unwrap();

    assert_eq!((read.session.medias.len(), read.formats()[0].codec), (2, Some(Codec::AmrWbOctet)));
}

#[test]
fn a_fault_in_a_line_that_the_node_does_not_need_is_repaired() {
    let clean = format!("{HEAD}m=audio 4000 RTP/AVP 0\r\nm=video 0 RTP/AVP 96\r\n");
    let origin = "o=ue 1 1 IN IP4 192.0.2.1";
    for (line, faulty, passed_on) in [
        (origin, "o=Desk Phone 7 8 IN IP4 192.0.2.1", "o=Desk_Phone 7 8 IN IP4 203.0.113.5"),
        (origin, "o=ue 1 123456789012345678901234 IN IP4 pbx", "o=ue 1 6789012345678901234 IN IP4 203.0.113.5"),
        (origin, "o=ue 1 18446744073709551615 IN IP4 pbx", "o=ue 1 18446744073709551615 IN"),
        (origin, "o=5 6 IN IP4 192.0.2.1", "o=- 5 6 IN"),
        (origin, "o=ue 5 6", "o=ue 5 6 IN IP4 203.0.113.5"),
        ("s=-", "s=one\r\ns=two\r\ni=a\r\ni=b", "s=one\r\ni=a\r\nc="),
        ("t=0 0", "b=AS:12.5\r\nb=CT\r\nb=RS:x\r\nt=0 0", "b=AS:13\r\nt=0 0"),
        ("t=0 0", "r=1\r\nt=0\r\nz=x", "t=0 0\r\nm="),
        ("c=IN IP4 192.0.2.1", "c=IN IP6 192.0.2.1/127", "c=IN IP4 203.0.113.5"),
        ("c=IN IP4 192.0.2.1", "c=IN 192.0.2.1", "c=IN IP4 203.0.113.5"),
        ("video 0 RTP/AVP 96", "application 5070 UDP/BFCP", "m=application 0 UDP/BFCP *"),
        ("video 0 RTP/AVP 96", "video 0\r\nc=IN IP4", "m=video 0 udp *"),
        ("video 0 RTP/AVP 96", "video 4 RTP/AVP 96\r\nc=IN IP4 224.0.0.1/3", "m=video 0 RTP/AVP 96"),
    ] {
        let text = clean.replace(line, faulty);
        assert_eq!(Description::parse(&text).unwrap().media, Some("192.0.2.1:4000".parse().unwrap()), "{faulty}");
        let [_, reply] = replies(&text).unwrap();
        assert!(reply.contains(passed_on), "{faulty} became {reply}");
    }
}

#[test]
fn audio_in_clear_is_preferred_unless_the_keys_go_from_end_to_end() {
    for (keys, port) in
        [("crypto:1 AES_CM_128_HMAC_SHA1_80 inline:x", 4002), ("fingerprint:x", 4002), ("key-mgmt:x", 4000)]
    {
        let text = format!("{HEAD}m=audio 4000 RTP/SAVP 0\r\na={keys}\r\nm=audio 4002 RTP/AVP 0\r\n");
        assert_eq!(Description::parse(&text).unwrap().media.unwrap().port(), port, "{keys}");
    }
}

#[test]
fn the_lines_of_an_answer_are_matched_to_those_of_its_offer() {
    let parse = |lines: &str| Description::parse(&format!("{HEAD}{}", lines.replace(", ", "\r\n"))).unwrap();
    let offer = parse("m=video 1 RTP/AVP 96, m=audio 2 RTP/SAVP 0, a=crypto:1, m=audio 3 RTP/AVP 0");
    for (answer, ports, audio) in [
        ("m=audio 7 RTP/AVP 0", [0, 0, 7], Some(2)),
        ("m=audio 7 RTP/SAVP 0, m=video 8 RTP/AVP 96, m=image 9 udptl t38", [8, 7, 0], None),
        ("m=video 0 RTP/AVP 96, m=audio 7 RTP/SAVP 0, m=audio 8 RTP/AVP 0", [0, 7, 8], Some(2)),
    ] {
        let read = parse(answer).answering(&offer).unwrap();
        assert_eq!((read.session.medias.iter().map(|line| line.port).collect(), read.audio), (ports.to_vec(), audio));
    }
}

#[test]
fn keys_that_an_earlier_version_has_stored_are_dropped_when_they_are_read() {
    let stored = serde_json::json!(format!(
        "{HEAD}m=audio 9 RTP/SAVP 0\r\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:SECRET\r\n"
    ));

    let draft: Draft = serde_json::from_value(stored.clone()).unwrap();
    let remote: Redacted = serde_json::from_value(stored).unwrap();

    for text in [&*draft.fill(&place()), &remote] {
        assert!(text.ends_with("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:*\r\n"), "{text}");
    }
}
