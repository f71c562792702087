//! The state of a call's floor, and the requests that act on it.

use std::sync::Arc;

use floorplane_engine::FloorState;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::Spec;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = FloorAction)]
pub enum Action {
    Request,
    Release,
    Revoke,
    Cancel,
    ClearQueue,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct FloorRequest {
    /// Required. What to do.
    pub action: Option<Action>,
    /// The id of the leg to act on. Required, except for `clear_queue`.
    pub leg: Option<String>,
    /// The floor priority of a `request`. By default the highest that the leg may use.
    #[schema(maximum = 255)]
    pub priority: Option<u8>,
}

impl Spec for FloorRequest {}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = FloorState)]
pub struct FloorView {
    /// The ids of the legs that have the floor, in the order in which they were granted it.
    talkers: Vec<Arc<str>>,
    /// The ids of the legs that are queued, with the next talker first.
    queue: Vec<Arc<str>>,
}

impl From<FloorState> for FloorView {
    fn from(FloorState { talkers, queue }: FloorState) -> Self {
        Self { talkers, queue }
    }
}
