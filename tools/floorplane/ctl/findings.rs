//! Explains from a leg's state and counters why its member may not hear.

use std::collections::BTreeMap;

use serde_json::Value;

use super::output::{ago, text};
use super::talkers::Talker;

/// Many NATs forget a UDP mapping that has been idle for this long.
const NAT_TIMEOUT_MS: u64 = 30_000;
/// The drop reasons that keep speech from a listener. They are counted for each worker, and not for each leg.
const OUTBOUND_DROPS: [&str; 7] =
    ["send_failed", "send_buffer_full", "wrong_packing", "no_codec", "codec_overload", "stale", "overload"];

/// The resources that the findings are based on, as the API returns them.
pub(super) struct LegState {
    pub(super) node: Value,
    pub(super) call: Value,
    pub(super) leg: Value,
    /// The leg's session, if it has one.
    pub(super) session: Option<Value>,
    /// The legs that hold the floor.
    pub(super) talkers: Vec<Talker>,
    /// The drops of the whole node, by reason.
    pub(super) drops: BTreeMap<String, u64>,
}

impl LegState {
    /// Follows speech backwards: from the node to the member, and then from the talkers to the node.
    pub(super) fn findings(&self) -> Vec<String> {
        if self.node["role"] == "standby" {
            return vec!["This node stands by, and sends nothing. Ask the active node of the pair.".into()];
        }
        if let Some(call) = self.leg["link"].as_str() {
            return vec![format!(
                "It is a link to the call {call}. Speech passes inside the node, and is not counted."
            )];
        }
        let mut findings = vec![self.path()];
        if let Some(finding) = self.address() {
            findings.push(finding);
        }
        findings.extend(self.other_calls());
        if let Some(finding) = self.lost_copies() {
            findings.push(finding);
        }
        findings.extend(self.speech());
        if let Some(finding) = self.way_to_talk() {
            findings.push(finding.into());
        }
        findings
    }

    /// Says how a member without floor control gets the floor, since it is not heard until then.
    fn way_to_talk(&self) -> Option<&'static str> {
        let is_asked_for =
            self.call["floor"]["mode"] != "none" && self.call["kind"] != "relay" && self.call["kind"] != "ambient";
        if !is_asked_for || self.session.is_some() || !self.leg["floor"].is_null() || self.leg["media"].is_null() {
            return None;
        }
        Some(match self.leg["ptt"].as_str() {
            Some("dtmf") => {
                "It asks for the floor with the key * and releases it with #. It must send keys as RFC 4733 events."
            }
            Some("voice") => "It asks for the floor by speaking, and releases it by a pause.",
            _ => {
                "It has no floor control, so it is heard only once the controller asks for the floor for it. See its `ptt`."
            }
        })
    }

    /// The resource that has the client's addresses, NAT and SDP.
    fn client(&self) -> &Value {
        self.session.as_ref().unwrap_or(&self.leg)
    }

    fn path(&self) -> String {
        let leg = &self.leg;
        let address = text(&leg["remote"]["media"]);
        let bearer = text(&leg["bearer"]);
        match leg["path"].as_str() {
            Some("none") => format!("No speech is sent to it: {}.", why_nothing_is_sent(leg, self.client())),
            Some("bearer") => format!(
                "Speech for it goes on the bearer {bearer}. If it has left that bearer's area, set its `bearer` to null."
            ),
            _ if leg["bearer"].is_null() => format!("Speech for it goes to {address} by unicast."),
            _ => format!(
                "Speech for it goes to {address} by unicast, since the call has no subchannel on its bearer {bearer}."
            ),
        }
    }

    /// Judges whether the leg's address is right. Only packets from the client can show that, since sending gives no
    /// feedback.
    fn address(&self) -> Option<String> {
        let leg = &self.leg;
        let stats = &leg["stats"];
        let client = self.client();
        if leg["path"] != "unicast" {
            return None;
        }
        let heard = &stats["media_heard_ms_ago"];
        let port = text(&leg["local"]["media"]);
        match (client["nat_ip"].as_str(), heard.as_u64()) {
            (Some(nat), _) if !is_port_known(leg, client) => Some(format!(
                "It is behind the NAT {nat} and has sent nothing to {port}, so its real port may be unknown. \
                 It must send a keep-alive there."
            )),
            (Some(_), None) => Some(format!(
                "Its port was learned earlier, and nothing has come to {port} since. Its NAT may have closed it."
            )),
            (Some(_), Some(NAT_TIMEOUT_MS..)) => Some(format!(
                "It last sent to {port} {}, so its NAT may have closed the port. It must send keep-alives more often.",
                ago(heard)
            )),
            (None, None) if stats["floor_heard_ms_ago"].is_null() => Some(
                "Nothing has come from it, as is normal for one who only listens. \
                 If it does send, its address is wrong or it needs `nat_ip`."
                    .into(),
            ),
            _ => None,
        }
    }

    /// Says how the other calls of a multiplexed session keep the member from hearing this one, or from being heard.
    fn other_calls(&self) -> Vec<String> {
        let Some(session) = self.session.as_ref().filter(|session| session["multiplex"] == true) else { return vec![] };
        let leg = &self.leg;
        let mut findings = vec![format!(
            "Its session is multiplexed. For this call the client gets messages with the SSRC {}, must send them with {}, \
             and should talk with {}.",
            leg["floor_ssrc"], leg["local"]["floor_ssrc"], leg["ssrc"]
        )];
        if let Some(count @ 1..) = leg["stats"]["media_packets_withheld"].as_u64() {
            findings.push(format!(
                "{count} packets of speech were not sent while it heard other calls: the session had reached its \
                 `max_heard`, or two talkers had the same SSRC."
            ));
        }
        if let Some(count) = session["stats"]["drops"]["unknown_call"].as_u64() {
            findings
                .push(format!("{count} of the session's packets were dropped, since their SSRC named no one call."));
        }
        findings
    }

    fn lost_copies(&self) -> Option<String> {
        let counted =
            |reason: &&str| Some(format!("{} {reason}", self.drops.get(*reason).filter(|&&count| count > 0)?));
        let counts: Vec<_> = OUTBOUND_DROPS.iter().filter_map(counted).collect();
        (self.leg["path"] != "none" && !counts.is_empty()).then(|| {
            format!(
                "The node has dropped packets on their way to this or other members: {}. That matters if it grows.",
                counts.join(", ")
            )
        })
    }

    fn speech(&self) -> Vec<String> {
        let mode = &self.call["floor"]["mode"];
        if *mode == "none" || self.call["kind"] == "relay" {
            return vec!["The node does not control this call's floor, and passes on whatever the others send.".into()];
        }
        if self.talkers.is_empty() {
            return vec!["Nobody holds the floor, so there is nothing to hear now.".into()];
        }
        let mut findings: Vec<_> = self.talkers.iter().map(|talker| self.talker(talker)).collect();
        if *mode == "dual" && self.talkers.len() > 1 && self.leg["hears"] != "both" {
            findings.push(format!("Of the two it hears only the {} talker.", text(&self.leg["hears"])));
        }
        findings
    }

    fn talker(&self, talker: &Talker) -> String {
        let name = talker.name();
        let leg = &talker.leg;
        let state = if !leg["link"].is_null() {
            return format!("The talker is behind the link {}, in the call {}.", text(&leg["id"]), text(&leg["link"]));
        } else if !talker.is_silent {
            "and is sending"
        } else if leg["stats"]["media_packets_received"] == 0 {
            "but no speech has come from it"
        } else {
            "but sends nothing now"
        };
        if leg["id"] == self.leg["id"] {
            format!("It holds the floor itself, {state}. A talker does not get its own speech back.")
        } else {
            format!("{name} holds the floor, {state}.")
        }
    }
}

/// Says in a few words what keeps a member from hearing. `client` is the leg's session, or else the leg. A listener who
/// merely sends nothing has no problem.
pub(super) fn hearing_problem(leg: &Value, client: &Value) -> Option<String> {
    if leg["path"] == "none" && leg["link"].is_null() {
        return Some(format!("cannot hear: {}", why_nothing_is_sent(leg, client)));
    }
    let is_behind_nat = leg["path"] == "unicast" && !client["nat_ip"].is_null();
    (is_behind_nat && !is_port_known(leg, client)).then(|| "may not hear: its port behind the NAT is unknown".into())
}

fn why_nothing_is_sent(leg: &Value, client: &Value) -> &'static str {
    if leg["hold"] == true {
        "it is on hold"
    } else if leg["remote"]["media"].is_null() {
        "it has no address yet, which its answer to the invitation would bring"
    } else if leg["stats"]["vanished"] == true {
        "the client has stopped sending its reports or keep-alives"
    } else if leg["stats"]["media_stopped"] == true {
        "the client has asked for its unicast media to stop"
    } else if matches!(client["state"].as_str(), Some("idle" | "releasing")) {
        "its session has not accepted the call"
    } else {
        "its SDP says that it does not receive"
    }
}

/// RTCP reports also count as heard. But unless they are multiplexed, the node does not learn the media port from them.
fn is_port_known(leg: &Value, client: &Value) -> bool {
    let stats = &leg["stats"];
    let has_sent = if client["rtcp_mux"] == true {
        !stats["media_heard_ms_ago"].is_null()
    } else {
        stats["media_packets_received"] != 0
    };
    has_sent || leg["remote"]["media"] != client["media"]
}

/// Explains a reason for dropping a client's packet. A newer node may give reasons that are not known here.
pub(super) fn explain_drop(reason: &str) -> &'static str {
    match reason {
        "no_floor" => "speech that it sent without the floor",
        "hold" => "speech that it sent while on hold",
        "malformed" => "neither RTP nor a control message, or damaged",
        "oversized" => "longer than 1,400 bytes",
        "unknown_message" => "a control message that the node does not know",
        "unexpected" => "sent to the wrong port, or at the wrong time",
        "unknown_source" => "sent before it had joined, or after the call had ended",
        "unknown_call" => "its SSRC does not show which of the session's calls it is for",
        "rtcp_report" => "RTCP, which a group call does not pass on; harmless",
        "not_authorised" => "a dispatcher's request, and it is none",
        "not_authentic" => "not under its `floor_key`: the keys differ, or it sends in clear",
        "replayed" => "a protected message that came twice, or too late",
        "rate_limit" => "sent faster than --max-talker-pps allows",
        "buffer_full" => "more speech than `floor.buffer_ms` keeps",
        "overload" => "the node had too much to send",
        "other" => "earlier drops, whose reasons are not kept",
        _ => "-",
    }
}
