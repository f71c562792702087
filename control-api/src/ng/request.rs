//! From a request's dictionary to a command.

use floorplane_model::plain::{is_call_field, is_leg_field};
use floorplane_model::{CallSpec, Code, LegSpec, Problem, check_name};

use super::bencode::Value;
use super::nat::NatOptions;
use super::options::{Options, normalize, text};
use super::signal::Signal;

pub(super) const MAX_COOKIE_BYTES: usize = 255;
/// The keys with our prefix that do not set a field of a call or a leg.
const OWN_KEYS: [&str; 5] = ["mc-join", "mc-invite", "mc-end", "mc-nat", "mc-leg"];
const OFF: &[&str] = &["off", "no", "none", "disable", "disabled", "false", "0"];
/// The options for features that this node lacks. Each has the values that leave the feature off, and the reason to give.
const UNSUPPORTED: [(&str, &[&str], &str); 8] = [
    ("ICE", &["remove", "default"], "this node has no ICE: use ICE=remove"),
    ("ICE-lite", OFF, "this node has no ICE"),
    ("DTLS", OFF, "this node has no DTLS"),
    ("codec", &[], "this node changes no list of codecs, and transcodes only for members of a group"),
    ("transcode", &[], "this node transcodes only for members of a group, and unasked"),
    ("T.38", &[], "this node has no fax gateway"),
    ("record-call", OFF, "this node records by the flag mc-record"),
    ("media-address", &[], "the address to announce is that of --media-ip"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Command {
    Ping,
    Offer,
    Join,
    Invite,
    Answer,
    Delete { ends_group: bool },
    Query,
}

impl Options {
    /// The name of its command, or "other" if that is unknown.
    pub(super) fn name(&self) -> &'static str {
        let given = self.words("command").pop().unwrap_or_default();
        ["ping", "offer", "answer", "delete", "query"].into_iter().find(|&name| name == given).unwrap_or("other")
    }

    /// Whether the datagram is itself a reply. Answering that could start a loop between two nodes.
    pub(super) fn is_reply(&self) -> bool {
        self.value("result").is_some() && self.value("command").is_none()
    }

    /// Whether the controller understands the result `load limit`, and then tries another node.
    pub(super) fn supports_load_limit(&self) -> bool {
        self.words("supports").iter().any(|word| word == "load-limit")
    }

    pub(super) fn read(&self) -> Result<(Command, Signal), Problem> {
        let mut signal = Signal::default();
        self.read_fields(&mut signal)?;
        let command = match (self.name(), self.flag("mc-join")?, self.flag("mc-invite")?) {
            ("ping", ..) => return Ok((Command::Ping, signal)),
            ("offer", false, false) => Command::Offer,
            ("offer", true, false) => Command::Join,
            ("offer", false, true) => Command::Invite,
            ("offer", true, true) => return Err(Problem::invalid("mc-join", "does not go with `mc-invite`")),
            ("answer", ..) => Command::Answer,
            ("delete", ..) => Command::Delete { ends_group: self.flag("mc-end")? },
            ("query", ..) => Command::Query,
            _ => {
                let given = self.text("command")?.unwrap_or_default();
                return Err(Problem::invalid(
                    "command",
                    format_args!("must be ping, offer, answer, delete or query, not `{given}`"),
                ));
            }
        };
        if self.text("rtpp-flags")?.is_some() {
            return Err(unsupported(
                "rtpp-flags",
                "let the proxy parse the flags, by leaving out the function's last argument",
            ));
        }
        let name = |key| self.text(key)?.map(|name| check_name(key, &name).map(|()| name)).transpose();
        signal.call = name("call-id")?.ok_or_else(|| Problem::invalid("call-id", "is required"))?;
        signal.from_tag = name("from-tag")?;
        signal.to_tag = name("to-tag")?;
        signal.leg = name("mc-leg")?;
        signal.branch = name("via-branch").unwrap_or_default();
        // A proxy's script often gives every command the same flags. A delete or a query must work whatever those are.
        if !matches!(command, Command::Delete { .. } | Command::Query) {
            self.check_supported()?;
            self.read_media(&mut signal)?;
        }
        Ok((command, signal))
    }

    fn read_fields(&self, signal: &mut Signal) -> Result<(), Problem> {
        for (key, value) in self.iter().filter(|(key, _)| !OWN_KEYS.contains(&&**key)) {
            let Some(field) = key.strip_prefix("mc-").map(|field| field.replace('-', "_")) else { continue };
            let text = value.as_ref().map(|value| text(key, value)).transpose()?;
            match &*field {
                field if is_call_field(field) => signal.call_fields.set_text::<CallSpec>(field, text.as_deref())?,
                field if is_leg_field(field) => signal.leg_fields.set_text::<LegSpec>(field, text.as_deref())?,
                _ => return Err(Problem::of_field(Code::UnknownField, key, "is not a field of a call or a leg")),
            }
        }
        Ok(())
    }

    fn read_media(&self, signal: &mut Signal) -> Result<(), Problem> {
        if let Some(Value::Bytes(sdp)) = self.value("sdp") {
            signal.sdp = Some(String::from_utf8_lossy(sdp).into());
        }
        signal.nat = NatOptions::read(self)?;
        let direction = self.texts("direction");
        for (network, (key, by_direction)) in
            signal.networks.iter_mut().zip([("from-interface", direction.first()), ("to-interface", direction.last())])
        {
            *network = self.text(key)?.or(by_direction.cloned()).or(self.text("interface")?).map(Into::into);
        }
        signal.ipv4 = match self.words("address-family").last().map(String::as_str) {
            None => None,
            Some(family @ ("ip4" | "ip6")) => Some(family == "ip4"),
            Some(_) => return Err(Problem::invalid("address-family", "must be IP4 or IP6")),
        };
        let as_flag = self.iter().find(|(key, value)| value.is_none() && key.contains("rtp/"));
        signal.protocol = self.text("transport-protocol")?.or(as_flag.map(|(key, _)| key.to_ascii_uppercase()));
        signal.protocol.take_if(|protocol| protocol == "accept");
        if signal.protocol.as_ref().is_some_and(|protocol| !protocol.to_ascii_uppercase().starts_with("RTP/")) {
            return Err(unsupported("transport-protocol", "this node carries RTP/AVP and RTP/SAVP, and has no DTLS"));
        }
        signal.replace_origin = self.words("replace").iter().any(|word| word.starts_with("origin"))
            || self.iter().any(|(key, _)| key.starts_with("replace-origin"));
        Ok(())
    }

    fn check_supported(&self) -> Result<(), Problem> {
        for (option, harmless, reason) in UNSUPPORTED {
            let name = normalize(option.as_bytes());
            let asks = |(key, value): &(String, Option<Value>)| match (key.strip_prefix(&name), value) {
                (Some(""), Some(Value::List(items))) => !items.is_empty(),
                (Some(""), Some(Value::Dictionary(entries))) => !entries.is_empty(),
                (Some(""), Some(value)) => {
                    !text(key, value).is_ok_and(|text| harmless.contains(&&*normalize(text.as_bytes())))
                }
                (Some(""), None) => true,
                // Such as `codec-transcode-PCMA`.
                (Some(rest), _) => harmless.is_empty() && rest.starts_with('-'),
                (None, _) => false,
            };
            if self.iter().any(asks) {
                return Err(unsupported(option, reason));
            }
        }
        Ok(())
    }
}

fn unsupported(key: &str, reason: &str) -> Problem {
    Problem::of_field(Code::Unsupported, key, format_args!("cannot be served: {reason}"))
}
