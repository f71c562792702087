//! A call's floor, and what can be done on it.

use std::sync::Arc;

use floorplane_engine::FloorState;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::Spec;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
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
    /// Required.
    pub action: Option<Action>,
    /// Required, except for `clear_queue`.
    pub leg: Option<String>,
    /// For `request`. By default the leg's highest.
    #[schema(maximum = 255)]
    pub priority: Option<u8>,
}

impl Spec for FloorRequest {}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Floor)]
pub struct FloorView {
    /// Leg ids, in the order of their grants.
    talkers: Vec<Arc<str>>,
    /// Leg ids, the next talker first.
    queue: Vec<Arc<str>>,
}

impl From<FloorState> for FloorView {
    fn from(FloorState { talkers, queue }: FloorState) -> Self {
        Self { talkers, queue }
    }
}
