//! The parameters of `a=fmtp:MCPTT` (TS 24.380 §12.1.2, §14).

use std::str::FromStr;

use sdp_types::{Attribute, Media};

use super::attributes::{refusal, values};
use crate::problem::Problem;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FloorParameters {
    pub queueing: bool,
    pub priority: Option<u8>,
    pub granted: bool,
    pub implicit_request: bool,
    pub ssrc: Option<u32>,
    pub no_floor_control: bool,
    pub floor_ssrc: Option<u32>,
}

impl FloorParameters {
    /// Reads leniently, since clients differ in case and separators, repeat the format's name, and add parameters.
    pub(super) fn read(line: &Media) -> Result<Self, Problem> {
        let mut parameters = Self::default();
        for text in values(&line.attributes, "fmtp") {
            let text = text.to_ascii_lowercase().replace(" =", "=").replace("= ", "=");
            for word in text.split([';', ':', ',', ' ']) {
                let (name, value) = word.split_once('=').unwrap_or((word, ""));
                let on = !matches!(value, "0" | "false");
                match name {
                    "mc_queueing" | "mc_queuing" | "mc_queing" => parameters.queueing = on,
                    "mc_granted" => parameters.granted = on,
                    "mc_implicit_request" => parameters.implicit_request = on,
                    "mc_no_floor_ctrl" => parameters.no_floor_control = on,
                    "mc_priority" => parameters.priority = Some(number(name, value, u8::MAX.into())?),
                    "mc_ssrc" => parameters.ssrc = Some(number(name, value, u32::MAX)?),
                    "mc_floor_ssrc" => parameters.floor_ssrc = Some(number(name, value, u32::MAX)?),
                    _ => {}
                }
            }
        }
        Ok(parameters)
    }

    /// The `a=fmtp` attribute. It is `None` if there are no parameters, since an empty one is not valid.
    pub(super) fn attribute(&self) -> Option<Attribute> {
        let flag = |on: bool, name: &str| on.then(|| name.to_owned());
        let words = [
            flag(self.queueing, "mc_queueing"),
            // The range starts at 1, and some clients refuse 0.
            self.priority.filter(|&priority| priority > 0).map(|priority| format!("mc_priority={priority}")),
            flag(self.granted, "mc_granted"),
            flag(self.implicit_request, "mc_implicit_request"),
            self.ssrc.map(|ssrc| format!("mc_ssrc={ssrc}")),
            flag(self.no_floor_control, "mc_no_floor_ctrl"),
            self.floor_ssrc.map(|ssrc| format!("mc_floor_ssrc={ssrc}")),
        ];
        let words: Vec<_> = words.into_iter().flatten().collect();
        (!words.is_empty()).then(|| Attribute::with_value("fmtp", format!("MCPTT {}", words.join(";"))))
    }
}

fn number<T: FromStr>(name: &str, value: &str, max: u32) -> Result<T, Problem> {
    value.parse().map_err(|_| refusal(format_args!("has `{name}={value}`, which must be a number from 0 to {max}")))
}
