//! The `a=crypto` attribute, which carries an SRTP master key (RFC 4568). No refusal quotes any part of one.

use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use floorplane_engine::{MAX_MKI_BYTES, SrtpMasterKey, SrtpSuite};
use sdp_types::{Attribute, Session};

use super::attributes::{refusal, values};
use super::description::Description;
use super::line::served_lines;
use crate::problem::Problem;

/// Some clients leave out the padding, and others require it.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);
const HIDDEN_KEY: &str = "*";

/// An `a=crypto` line that the node can honour.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Crypto {
    pub(crate) tag: u32,
    pub(crate) suite: SrtpSuite,
    /// `None` where the line has `*` in place of the key.
    pub(crate) key: Option<SrtpMasterKey>,
}

impl Crypto {
    /// The first of the client's lines that the node can honour and that passes `check`. If there is none, the refusal
    /// gives the cause for each line.
    pub(crate) fn choose(
        theirs: &Description,
        check: impl Fn(&Self) -> Result<(), &'static str>,
    ) -> Result<Self, Problem> {
        let of_audio = theirs.audio_line().into_iter().flat_map(|line| values(&line.attributes, "crypto"));
        let mut causes = Vec::new();
        for value in of_audio.chain(values(&theirs.session.attributes, "crypto")) {
            match Self::read(value).and_then(|line| check(&line).map(|()| line)) {
                Ok(line) => return Ok(line),
                Err(cause) if !causes.contains(&cause) => causes.push(cause),
                Err(_) => {}
            }
        }
        Err(refusal(format_args!("has no `a=crypto` line that this node can honour: {}", causes.join("; "))))
    }

    /// Adds this line to the audio of SDP that the node has written.
    pub(crate) fn add_to(&self, sdp: &str) -> String {
        let key = self.key.as_ref().map_or(HIDDEN_KEY.into(), |key| BASE64.encode(key.key_and_salt()));
        let mut session = Session::parse(sdp.as_bytes()).expect("what the crate has written, it can read");
        if let Some(audio) = served_lines(&session).0 {
            let value = format!("{} {} inline:{key}", self.tag, self.suite.name());
            session.medias[audio].attributes.push(Attribute::with_value("crypto", value));
        }
        session.to_string()
    }

    fn read(value: &str) -> Result<Self, &'static str> {
        let mut words = value.split_ascii_whitespace();
        let tag = words.next().and_then(|tag| tag.parse().ok()).ok_or("a tag is not a number")?;
        let suite = words.next().and_then(SrtpSuite::named).ok_or(
            "a suite is not AES_CM_128_HMAC_SHA1_80 or _32, AES_256_CM_HMAC_SHA1_80 or _32, AEAD_AES_128_GCM or \
             AEAD_AES_256_GCM",
        )?;
        let key = match words.next().and_then(|key| key.split_once(':')) {
            Some((method, key)) if method.eq_ignore_ascii_case("inline") => read_key(suite, key)?,
            _ => return Err("a line has no `inline:` key"),
        };
        words.try_for_each(check_parameter)?;
        Ok(Self { tag, suite, key })
    }
}

/// Reads `key|lifetime|MKI:length`, of which the last two are optional. It is for the sender to keep to the lifetime.
fn read_key(suite: SrtpSuite, text: &str) -> Result<Option<SrtpMasterKey>, &'static str> {
    if text == HIDDEN_KEY {
        return Ok(None);
    }
    if text.contains(';') {
        return Err("a line has several keys");
    }
    let mut parts = text.split('|');
    let key = parts.next().and_then(|key| BASE64.decode(key).ok()).ok_or("a key is not Base64")?;
    let mki = match parts.find_map(|part| part.split_once(':')) {
        Some((value, length)) => read_mki(value, length).ok_or("an MKI is not a number of 1 to 4 bytes")?,
        None => Vec::new(),
    };
    SrtpMasterKey::new(suite, &key, &mki).map(Some).ok_or("a key has the wrong length for its suite")
}

fn read_mki(value: &str, length: &str) -> Option<Vec<u8>> {
    let value: [u8; MAX_MKI_BYTES] = value.parse::<u32>().ok()?.to_be_bytes();
    let length = length.parse().ok().filter(|length| (1..=MAX_MKI_BYTES).contains(length))?;
    let (unused, mki) = value.split_at(MAX_MKI_BYTES - length);
    unused.iter().all(|&byte| byte == 0).then(|| mki.into())
}

/// A session parameter must be honoured unless it is a hint or begins with a hyphen (RFC 4568 §6.3).
fn check_parameter(parameter: &str) -> Result<(), &'static str> {
    let parameter = parameter.to_ascii_uppercase();
    match parameter.split_once('=').unwrap_or((&parameter, "")) {
        (name, _) if name.starts_with('-') => Ok(()),
        ("WSH", _) | ("FEC_ORDER", "FEC_SRTP") | ("KDR", "0") => Ok(()),
        ("KDR", _) => Err("a line has a key derivation rate (KDR)"),
        ("UNENCRYPTED_SRTP", _) => Err("a line has UNENCRYPTED_SRTP"),
        ("UNENCRYPTED_SRTCP", _) => Err("a line has UNENCRYPTED_SRTCP"),
        ("UNAUTHENTICATED_SRTP", _) => Err("a line has UNAUTHENTICATED_SRTP"),
        _ => Err("a line has a session parameter for FEC, or an unknown one"),
    }
}
