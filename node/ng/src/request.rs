//! From a request's dictionary to a command.

use floorplane_model::plain::{is_call_field, is_leg_field};
use floorplane_model::{CallSpec, Code, LegSpec, Problem, check_name};

use crate::bencode::Value;
use crate::flags::{SdpFlags, unsupported};
use crate::nat::NatOptions;
use crate::options::{Options, text};
use crate::signal::Signal;

pub const MAX_COOKIE_BYTES: usize = 255;
/// The keys with our prefix that do not set a field of a call or a leg.
const OWN_KEYS: [&str; 5] = ["mc-join", "mc-invite", "mc-end", "mc-nat", "mc-leg"];
/// rtpengine's commands that the node has, with hyphens in place of spaces.
const COMMANDS: [&str; 9] =
    ["ping", "offer", "answer", "delete", "query", "list", "statistics", "start-recording", "stop-recording"];
const DEFAULT_LIST_LIMIT: usize = 32;
/// No call waits longer for a delayed `delete` than it would for its idle expiry.
const MAX_DELETE_DELAY_S: u32 = 3600;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Ping,
    Query,
    List { limit: usize },
    Statistics,
    Change(Change),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Offer,
    Join,
    Invite,
    Answer,
    Delete {
        with_statistics: bool,
    },
    /// Starts or stops recording, as the signal's call fields say.
    Record,
}

impl Options {
    /// The name of its command, or "other" if that is unknown.
    pub fn name(&self) -> &'static str {
        let given = self.words("command").pop().unwrap_or_default();
        COMMANDS.into_iter().find(|&name| name == given).unwrap_or("other")
    }

    /// Whether the datagram is itself a reply. Answering that could start a loop between two nodes.
    pub fn is_reply(&self) -> bool {
        self.value("result").is_some() && self.value("command").is_none()
    }

    /// Whether the controller understands the result `load limit`, and then tries another node.
    pub fn supports_load_limit(&self) -> bool {
        self.words("supports").iter().any(|word| word == "load-limit")
    }

    /// `dscp` is the one that the node marks its media with.
    pub fn read(&self, dscp: u8) -> Result<(Command, Signal), Problem> {
        let mut signal = Signal::default();
        self.read_fields(&mut signal)?;
        let command = match (self.name(), self.flag("mc-join")?, self.flag("mc-invite")?) {
            ("ping", ..) => return Ok((Command::Ping, signal)),
            ("statistics", ..) => return Ok((Command::Statistics, signal)),
            ("list", ..) => {
                let limit = self.text("limit")?.map_or(Ok(DEFAULT_LIST_LIMIT), |limit| limit.parse());
                let limit = limit.map_err(|_| Problem::invalid("limit", "must be a whole number from 0 up"))?;
                return Ok((Command::List { limit }, signal));
            }
            (name @ ("start-recording" | "stop-recording"), ..) => {
                signal.call_fields.set("record", (name == "start-recording").into());
                Command::Change(Change::Record)
            }
            ("offer", false, false) => Command::Change(Change::Offer),
            ("offer", true, false) => Command::Change(Change::Join),
            ("offer", false, true) => Command::Change(Change::Invite),
            ("offer", true, true) => return Err(Problem::invalid("mc-join", "does not go with `mc-invite`")),
            ("answer", ..) => Command::Change(Change::Answer),
            ("delete", ..) => {
                signal.ends_group = self.flag("mc-end")?;
                signal.is_fatal = self.flag("fatal")?;
                let delay = self.text("delete-delay")?.and_then(|seconds| seconds.parse::<u64>().ok());
                signal.delete_delay_s = delay.unwrap_or(0).min(MAX_DELETE_DELAY_S.into()) as u32;
                Command::Change(Change::Delete { with_statistics: !self.flag("fast")? })
            }
            ("query", ..) => Command::Query,
            _ => {
                let given = self.text("command")?.unwrap_or_default();
                return Err(Problem::invalid(
                    "command",
                    format_args!("is `{given}`, and this node has only {}", COMMANDS.join(", ").replace('-', " ")),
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
        if !matches!(command, Command::Change(Change::Delete { .. }) | Command::Query) {
            signal.sdp_flags = SdpFlags::read(self, dscp)?;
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
        if self.settings("record-call").next().is_some() {
            signal.call_fields.set("record", self.flag("record-call")?.into());
        }
        Ok(())
    }
}
