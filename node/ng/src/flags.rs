//! rtpengine's flags that change the SDP or the media. Each is carried out or refused.
//!
//! A flag that is not named here is ignored. It asks for what the node does anyway, or is unknown to rtpengine too.

use floorplane_model::sdp::Replace;
use floorplane_model::{Code, Problem, Remote, RtcpMux};

use crate::options::Options;

const OFF: &[&str] = &["off", "no", "none", "disable", "disabled", "false", "0"];
const SAME_CODECS: &str = "this node changes no list of codecs, and transcodes only for members of a group";
const SAME_ATTRIBUTES: &str = "this node passes SDP attributes on as they are";
const SAME_MEDIA: &str = "this node passes media on as it is";
const SAME_KEYS: &str = "this node passes the parties' keys on as they are";
const OWN_FILES: &str = "this node chooses the names and the contents of its recordings";

/// The options for features that this node lacks: their names, the values that ask for nothing, and the reason to give.
const UNSUPPORTED: &[(&[&str], &[&str], &str)] = &[
    (&["ICE"], &["remove", "default", "lite-off"], "this node has no ICE: use ICE=remove"),
    (&["WebRTC"], OFF, "this node has no ICE"),
    (&["DTLS"], OFF, "this node passes DTLS between two parties, and is no DTLS endpoint itself"),
    (&["SDES"], &["off", "no", "disable", "disabled", "nonew", "pad", "static", "prefer"], SAME_KEYS),
    (&["OSRTP", "recrypt"], OFF, SAME_KEYS),
    (&["codec", "transcode", "always-transcode", "force-transcoding", "single-codec"], &[], SAME_CODECS),
    (&["reuse-codecs", "no-codec-renegotiation", "static-codecs", "ptime"], &[], SAME_CODECS),
    (&["T.38"], &["stop"], "this node relays T.38, and has no fax gateway"),
    (&["media-address"], &[], "the address to announce is that of --media-ip"),
    (&["sdp-attr", "sdp-media-remove", "extmap", "strip-extmap", "bundle", "generate-mid"], &[], SAME_ATTRIBUTES),
    (&["full-rtcp-attribute"], &[], SAME_ATTRIBUTES),
    (&["media-echo", "delay-buffer", "audio-player", "generate-RTCP", "pierce-NAT", "NAT-wait"], OFF, SAME_MEDIA),
    (&["block-DTMF", "block-short", "DTMF-security", "DTMF-delay", "trigger"], OFF, SAME_MEDIA),
    (&["drop-traffic"], &["stop"], SAME_MEDIA),
    (&["recording", "output-destination", "exclude-recording", "discard-recording"], &[], OWN_FILES),
    (&["template", "peer", "inbound-peer", "outbound-peer"], &[], "give the flags and the `direction` themselves"),
];

#[derive(Debug, Default)]
pub(crate) struct SdpFlags {
    pub(crate) replace: Replace,
    pub(crate) rtcp_mux: RtcpMux,
    /// The attributes that are taken out of the SDP, each with the flag that asks for that.
    removed: Vec<(&'static str, &'static [&'static str])>,
}

impl SdpFlags {
    /// `dscp` is the one that the node marks its media with.
    pub(crate) fn read(options: &Options, dscp: u8) -> Result<Self, Problem> {
        for &(names, harmless, reason) in UNSUPPORTED {
            let asks = |name: &&&str| options.settings(name).any(|value| !harmless.contains(&&*value));
            if let Some(name) = names.iter().find(asks) {
                return Err(unsupported(name, reason));
            }
        }
        // A value below 0 or above 255 asks for no change.
        if options.settings("TOS").any(|tos| tos.parse::<u8>().is_ok_and(|tos| tos >> 2 != dscp)) {
            return Err(unsupported("TOS", &format!("all media has TOS {}, by --dscp-media", dscp << 2)));
        }
        let has = |name, values: &[&str]| options.settings(name).any(|value| values.contains(&&*value));
        let mux = |values| has("rtcp-mux", values);
        let removed: [(_, &[_], _); 3] = [
            ("SDES", &["crypto"], has("SDES", OFF)),
            ("DTLS", &["fingerprint", "setup", "tls-id"], has("DTLS", OFF)),
            ("rtcp-mux", &["rtcp-mux"], mux(&["reject"])),
        ];
        Ok(Self {
            replace: Replace {
                origin_address: has("replace", &["origin", "origin-full"]),
                user_name: has("replace", &["username", "origin-full"]),
                session_id: has("replace", &["origin-full"]),
                session_name: has("replace", &["session-name"]),
                version: has("replace", &["sdp-version", "origin-full"]),
                forces_version: has("replace", &["force-increment-sdp-ver"]),
            },
            rtcp_mux: RtcpMux {
                offered: if mux(&["offer", "require"]) { Some(true) } else { mux(&["demux"]).then_some(false) },
                accepted: mux(&["accept", "demux"]),
            },
            removed: removed
                .into_iter()
                .filter(|(.., is_asked)| *is_asked)
                .map(|(flag, names, _)| (flag, names))
                .collect(),
        })
    }

    /// Takes out of a party's SDP what the flags forbid. It fails if that leaves SRTP without keys.
    pub(crate) fn apply(&self, mut remote: Remote) -> Result<Remote, Problem> {
        for &(flag, attributes) in &self.removed {
            if remote.description.is_keyed_only_by(attributes[0]) {
                return Err(unsupported(flag, "it is off, the SDP has no other keys, and this node converts none"));
            }
            remote = remote.without(attributes)?;
        }
        Ok(remote)
    }
}

pub(crate) fn unsupported(key: &str, reason: &str) -> Problem {
    Problem::of_field(Code::Unsupported, key, format_args!("cannot be served: {reason}"))
}
