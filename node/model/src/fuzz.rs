//! The readers of this crate, for the targets in `fuzz/`. Each function panics if an invariant is broken.

use crate::key::Key;
use crate::record::Record;
use crate::sdp::{Crypto, Description, Draft, Passing, Place, Redacted, Replace, multipart};

/// SDP that is accepted gets a reply that can be parsed, names the node's addresses, and passes the check of a record.
pub fn sdp_body(content_type: &str, body: &str) {
    multipart::is_sdp(content_type, body.as_bytes());
    let Ok(text) = multipart::extract(content_type, body) else { return };
    assert!(body.contains(text), "what is found is a part of the body");
    let Ok(offer) = Description::parse(text) else { return };
    let redacted = Redacted::new(text);
    Description::parse(&redacted).unwrap_or_else(|problem| panic!("{problem:?} in {redacted:?}"));
    assert_eq!(Redacted::new(&redacted), redacted);
    let (Ok(()), Some(format)) = (offer.require_audio(), offer.all_formats().next()) else { return };

    let media = ([203, 0, 113, 5], 30000).into();
    let place = Place { media, floor_port: 30002, floor_ssrc: 11, audio_ssrc: 12, has_floor: true };
    let last = offer.all_formats().last().expect("there is a first");
    assert_eq!(format.parameter_at_odds_with(&format), None);
    let format = format.narrowed_to(&last);
    let answer = Draft::answer(&offer, &[format], offer.parameters);
    let passing = Passing { replace: Replace { origin_address: true, ..Replace::default() }, ..Passing::default() };
    for draft in [answer, Draft::passed_on(&offer, offer.parameters, &passing, None)] {
        let mut reply = draft.fill(&place);
        if let Ok(line) = Crypto::choose(&offer, |_| Ok(())) {
            reply = line.add_to(&reply);
        }
        assert!(reply.ends_with("\r\n") && reply.matches('\n').count() == reply.matches("\r\n").count(), "{reply:?}");
        let read = Description::parse(&reply).unwrap_or_else(|problem| panic!("{problem:?} in {reply:?}"));
        assert_eq!(read.media, Some(media), "{reply:?}");
        assert!(read.floor.is_none_or(|floor| floor == (media.ip(), place.floor_port).into()), "{reply:?}");
        draft.check().unwrap_or_else(|problem| panic!("{problem:?} in {draft:?}"));
    }
}

/// A key has one spelling, and a record that is read can be written and read again, to the same effect.
pub fn record(key_text: &str, json: &[u8]) {
    let Some(key) = Key::parse(key_text) else { return };
    assert_eq!(key.to_string(), key_text);
    let rewritten = |json: &[u8]| {
        let mut out = Vec::new();
        Record::read(&key, json)?.write(&mut out);
        String::from_utf8(out).map_err(|error| error.to_string())
    };
    let Ok(once) = rewritten(json) else { return };
    assert_eq!(rewritten(once.as_bytes()).as_ref(), Ok(&once));
}
