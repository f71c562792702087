//! How a leg without floor control asks for the floor, and the calls in which that can work.

use floorplane_engine as engine;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::call::CallSpec;
use crate::host::Host;
use crate::leg::{LegSpec, Role};
use crate::problem::{Code, Problem};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Ptt {
    /// The controller asks for it, by the floor route.
    Api,
    /// The key `*` asks for the floor, and `#` releases it.
    Dtmf,
    /// Speech asks for the floor, and a pause releases it.
    Voice,
}

impl LegSpec {
    /// The `ptt` that is in effect. A proxy may give every member the same one, so a client that has floor control of
    /// its own is not refused for it.
    pub(crate) fn ptt_in_effect(&self) -> engine::Ptt {
        match self.ptt {
            _ if self.has_floor_port() || self.role != Role::Client => engine::Ptt::Api,
            Ptt::Api => engine::Ptt::Api,
            Ptt::Dtmf => engine::Ptt::Dtmf,
            Ptt::Voice => engine::Ptt::Voice,
        }
    }

    /// Whether the node asks for the floor on this leg's behalf, by its keys or its voice.
    pub fn talks_by_ptt(&self) -> bool {
        self.media.is_some() && self.ptt_in_effect() != engine::Ptt::Api
    }

    /// Checks that the node could read the leg's keys or its voice in this call.
    pub fn check_ptt(&self, call: &CallSpec, host: &dyn Host) -> Result<(), Problem> {
        let refusal = |code, detail: &str| Err(Problem::of_field(code, "ptt", detail));
        if !self.talks_by_ptt() || !call.arbitrates() {
            return Ok(());
        }
        if call.end_to_end {
            return refusal(Code::Conflict, "must be `api` in an `end_to_end` call, whose media the node cannot read");
        }
        if self.ptt != Ptt::Voice {
            return Ok(());
        }
        match self.codec {
            None => refusal(Code::Conflict, "cannot be `voice` unless the leg has a `codec` that the node can decode"),
            Some(codec) => codec
                .check_decoder(host)
                .or_else(|missing| refusal(Code::Unsupported, &format!("cannot be `voice`: to decode, {missing}"))),
        }
    }
}
