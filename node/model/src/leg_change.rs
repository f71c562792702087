//! A request to create or change a leg.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::{Body, Spec};
use crate::leg::{LegSpec, Role};
use crate::name::check_name;
use crate::problem::{Code, Problem};
use crate::sdp::Description;
use crate::secret::{KeyChange, KeyRequest};

/// A request to create or change a leg.
#[derive(Clone, Debug, Default, ToSchema)]
pub struct LegChange {
    #[serde(flatten)]
    pub spec: LegSpec,
    /// The client's SDP offer, or its answer if it was invited. It supplies the client's addresses. With a
    /// multiplexed `session`, it is the offer for this call alone, and must have the session's addresses.
    #[schema(value_type = Option<String>)]
    pub sdp: Option<Option<String>>,
    /// Makes an implicit floor request for a new leg, or in a PATCH. It is not stored. By default, a new leg makes one
    /// if its offer does.
    pub request_floor: Option<bool>,
    /// The local ports that a new leg should get, if they are available.
    pub local: Option<PreferredPorts>,
    #[schema(value_type = Option<KeyRequest>, required = false)]
    pub floor_key: KeyChange,
    /// Whether a new leg without an address gets an IPv4 or an IPv6 port, if its network has both.
    #[serde(skip)]
    pub ipv4: Option<bool>,
    /// The `local_sdp` of a leg that was read from a node and is being put back. It shows that the offer was answered.
    #[serde(skip)]
    pub local_sdp: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[schema(as = PreferredAddresses)]
pub struct PreferredPorts {
    #[schema(value_type = Option<String>)]
    pub media: Option<SocketAddr>,
    /// This is ignored, because the floor port follows from `media`.
    #[schema(value_type = Option<String>)]
    floor: Option<SocketAddr>,
    /// The SSRC that the client is to send with, for a leg of a multiplexed session. Otherwise this is ignored, because
    /// the node chooses its own SSRC.
    #[schema(format = Int64, maximum = 4294967295_u32)]
    pub floor_ssrc: Option<u32>,
}

impl Spec for PreferredPorts {}

impl From<SocketAddr> for PreferredPorts {
    fn from(media: SocketAddr) -> Self {
        Self { media: Some(media), ..Self::default() }
    }
}

impl PreferredPorts {
    pub(crate) fn take(body: &mut Body) -> Result<Option<Self>, Problem> {
        body.take_object("local")?.flatten().map(|local| local.apply_within("local.", None)).transpose()
    }
}

impl LegChange {
    pub fn to(spec: LegSpec) -> Self {
        Self { spec, ..Self::default() }
    }

    /// Reads a request's body. `current` is the existing leg for a PATCH. The spec is [checked](LegSpec::checked)
    /// later, once its SDP has been read.
    pub fn parse(mut body: Body, current: Option<&LegSpec>) -> Result<Self, Problem> {
        let request_floor = body.take("request_floor")?;
        let sdp = body.has("sdp").then(|| body.take("sdp")).transpose()?;
        let local = PreferredPorts::take(&mut body)?;
        let local_sdp: Option<String> = body.take("local_sdp")?;
        // Oversized SDP is accepted here, because the lines that the node added may have taken it over the limit.
        let is_invalid = |text| Description::parse(text).is_err_and(|fault| fault.code == Code::Invalid);
        if local_sdp.as_deref().is_some_and(is_invalid) {
            return Err(Problem::invalid("local_sdp", "is not SDP that a node has written"));
        }
        let connect = body.take_object("connect")?;
        let location = body.take_object("location")?;
        let nat_rules = body.take_object("nat_rules")?;
        let floor_key = KeyChange::take(&mut body, "floor_key")?;
        let mut spec = match current {
            Some(current) if body.is_empty() => current.clone(),
            _ => body.apply(current)?,
        };
        // `apply` does not carry the key over, and the clone must match. The key is set later, from `floor_key`.
        spec.floor_key = None;
        if let Some(connect) = connect {
            let apply = |body: Body| body.apply_within("connect.", spec.connect.as_deref()).map(Box::new);
            spec.connect = connect.map(apply).transpose()?;
        }
        if let Some(location) = location {
            let apply = |body: Body| body.apply_within("location.", spec.location.as_deref()).map(Box::new);
            spec.location = location.map(apply).transpose()?;
        }
        if let Some(rules) = nat_rules {
            spec.nat_rules = rules.map(|body| body.apply_within("nat_rules.", spec.nat_rules.as_ref())).transpose()?;
        }
        spec.sdp = current.and_then(|current| current.sdp.clone());
        Ok(Self { spec, sdp, request_floor, local, floor_key, ipv4: None, local_sdp })
    }

    /// If the request is for a link, checks it and returns the id of the upstream call and the link's `user`.
    pub fn into_link(self) -> Result<Option<[Arc<str>; 2]>, Problem> {
        let Self { mut spec, sdp, request_floor, local, floor_key, .. } = self;
        let Some(upstream) = spec.link.clone() else { return Ok(None) };
        let user = if spec.user.is_empty() { upstream.clone() } else { spec.user.clone() };
        check_name("link", &upstream).and(check_name("user", &user))?;
        spec.user = user.clone();
        if spec.role == Role::Client {
            spec.role = Role::Upstream;
        }
        let (given, bare) = (spec.to_json(), LegSpec::of_link(upstream.clone(), user.clone()).to_json());
        let fields = given.as_object().into_iter().flatten().map(|(field, value)| (&**field, bare[field] != *value));
        let others = [
            ("sdp", sdp.flatten().is_some()),
            ("request_floor", request_floor == Some(true)),
            ("local", local.is_some()),
            ("floor_key", floor_key.replace("floor_key", None)?.is_some()),
        ];
        match fields.chain(others).find(|(_, is_set)| *is_set) {
            Some((field, _)) => Err(Problem::invalid(field, "does not go with `link`")),
            None => Ok(Some([upstream, user])),
        }
    }
}
