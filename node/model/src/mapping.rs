//! A call's mapping to a bearer.

use std::sync::Arc;

use floorplane_engine::MappingStatus;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::{Body, JsonType, Spec};
use crate::problem::Problem;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = MappingTrigger)]
enum When {
    #[default]
    Always,
    /// The call is mapped when the floor is granted, and unmapped when T15 expires.
    OnDemand,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = MappingSettings)]
pub struct MappingSpec {
    /// An index into the bearer's `subchannels`. By default the node chooses a free one, and a reply shows which.
    #[schema(maximum = 255)]
    pub subchannel: Option<u8>,
    when: When,
    /// The id of the bearer on which Map Group To Bearer is sent. By default the mapped bearer itself.
    pub announce_on: Option<Arc<str>>,
}

#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum MappingState {
    Mapped,
    /// No subchannel is free, so the call is on unicast.
    Waiting,
    /// The mapping is on demand, and nobody has talked recently.
    Unmapped,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Mapping)]
pub struct MappingView {
    /// The id of the bearer.
    id: Arc<str>,
    #[serde(flatten)]
    spec: MappingSpec,
    /// The subchannel in use, if the node chose it.
    assigned: Option<u8>,
    state: MappingState,
    pub(crate) revision: u64,
}

impl Spec for MappingSpec {
    const READ_ONLY: &[(&str, JsonType)] =
        &[("id", JsonType::Text), ("state", JsonType::Text), ("revision", JsonType::Integer)];
}

impl MappingSpec {
    /// Reads a request's body. `current` is the existing mapping for a PATCH. If `subchannel` equals `assigned`, the
    /// body is a reply that is being put back, and the node remains free to choose the subchannel.
    pub fn parse(mut body: Body, current: Option<&Self>) -> Result<Self, Problem> {
        let assigned = body.take("assigned")?;
        let mut spec = body.apply(current)?;
        spec.subchannel.take_if(|index| Some(*index) == assigned);
        Ok(spec)
    }

    pub fn is_on_demand(&self) -> bool {
        self.when == When::OnDemand
    }
}

impl MappingView {
    pub fn new(id: Arc<str>, spec: MappingSpec, status: MappingStatus, revision: u64) -> Self {
        let (state, subchannel) = match status {
            MappingStatus::Mapped(index) => (MappingState::Mapped, Some(index)),
            MappingStatus::Waiting => (MappingState::Waiting, spec.subchannel),
            MappingStatus::Unmapped => (MappingState::Unmapped, spec.subchannel),
        };
        let assigned = subchannel.filter(|_| spec.subchannel.is_none());
        Self { id, spec: MappingSpec { subchannel, ..spec }, assigned, state, revision }
    }
}
