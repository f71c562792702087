//! How a leg without floor control asks for the floor.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = PttMethod)]
pub(crate) enum Ptt {
    /// The controller asks for it, by the floor route.
    Api,
    /// The key `*` asks for the floor, and `#` releases it.
    Dtmf,
    /// Speech asks for the floor, and a pause releases it.
    Voice,
}
