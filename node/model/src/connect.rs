//! What the Connect message tells the client of a pre-established session about its call.

use std::sync::Arc;

use floorplane_engine::{self as engine, Ssrc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::Spec;
use crate::call::CallSpec;
use crate::name::check_name;
use crate::problem::Problem;

/// The MCPTT Session Identity field has at most 255 octets, one of which is the session type.
const MAX_SESSION_URI_BYTES: usize = 254;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum AnswerState {
    Unconfirmed,
    Confirmed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum SessionType {
    None,
    Private,
    Prearranged,
    Chat,
}

/// The optional fields of the Connect message that the session's client is sent when the leg is created.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = ConnectSettings)]
pub struct ConnectSpec {
    inviting_user: Option<Arc<str>>,
    invited_user: Option<Arc<str>>,
    answer_state: Option<AnswerState>,
    warning: Option<Arc<str>>,
    /// A MIKEY-SAKKE message, in hex.
    key_message: Option<String>,
    /// The session type. By default `private` for a private or ambient call, and otherwise `prearranged`.
    session_type: Option<SessionType>,
}

impl Spec for ConnectSpec {}

impl ConnectSpec {
    /// Combines these fields with those of the call, and checks that the result fits in one message.
    pub(crate) fn session_call(self, call: &CallSpec) -> Result<engine::SessionCall, Problem> {
        let ConnectSpec { inviting_user, invited_user, answer_state, warning, key_message, session_type } = self;
        for (field, text) in [("inviting_user", &inviting_user), ("invited_user", &invited_user), ("warning", &warning)]
        {
            if let Some(text) = text {
                check_name(&format!("connect.{field}"), text)?;
            }
        }
        let key_message = key_message.map(|hex| {
            hex::decode(hex).map_err(|_| Problem::invalid("connect.key_message", "must be pairs of hex digits"))
        });
        let info = call.session_call();
        let info = engine::SessionCall {
            session_type: match session_type {
                None => info.session_type,
                Some(SessionType::None) => engine::SessionType::NONE,
                Some(SessionType::Private) => engine::SessionType::PRIVATE,
                Some(SessionType::Prearranged) => engine::SessionType::PREARRANGED,
                Some(SessionType::Chat) => engine::SessionType::CHAT,
            },
            group: info.group.filter(|_| session_type != Some(SessionType::Private)),
            confirmed: answer_state.map(|state| state == AnswerState::Confirmed),
            key_message: key_message.transpose()?,
            inviting_user,
            invited_user,
            warning,
            ..info
        };
        if info.uri.len() > MAX_SESSION_URI_BYTES {
            let detail = format_args!("needs the call's `session_uri` to be at most {MAX_SESSION_URI_BYTES} bytes");
            return Err(Problem::invalid("session", detail));
        }
        match info.connect_message(Ssrc(0)) {
            Ok(_) => Ok(info),
            Err(_) => Err(Problem::invalid("connect.key_message", "is too long for Connect to fit in 1,400 bytes")),
        }
    }
}
