//! A request's path and query, read into a route and its parameters.

use std::collections::BTreeSet;

use floorplane_engine::CallRelease;
use floorplane_model::{Body, Code, LegSpec, Problem, check_name};
use percent_encoding::percent_decode_str;

use floorplane_state::Paging;

const DEFAULT_PAGE_ITEMS: usize = 100;
const MAX_PAGE_ITEMS: usize = 1000;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Route {
    Health,
    Ready,
    Metrics,
    OpenApi,
    Node,
    Latency,
    Calls,
    Call(String),
    AllLegs,
    Legs(String),
    Leg(String, String),
    Floor(String),
    Mappings(String),
    Mapping(String, String),
    Bearers,
    Bearer(String),
    Page(String),
    Sessions,
    Session(String),
    Batch,
    Events,
    PollEvents,
}

impl Route {
    pub(crate) fn parse(path: &str) -> Result<Self, Problem> {
        let id = |field, text: &str| {
            let id = decode(field, text)?;
            check_name(field, &id).map(|()| id)
        };
        let mut segments = Vec::with_capacity(8);
        segments.extend(path.split('/').take(8));
        Ok(match segments[..] {
            ["", "healthz"] => Self::Health,
            ["", "readyz"] => Self::Ready,
            ["", "metrics"] => Self::Metrics,
            ["", "openapi.json"] => Self::OpenApi,
            ["", "v1", "node"] => Self::Node,
            ["", "v1", "node", "latency"] => Self::Latency,
            ["", "v1", "calls"] => Self::Calls,
            ["", "v1", "calls", call] => Self::Call(id("call", call)?),
            ["", "v1", "calls", call, "legs"] => Self::Legs(id("call", call)?),
            ["", "v1", "calls", call, "legs", leg] => Self::Leg(id("call", call)?, id("leg", leg)?),
            ["", "v1", "calls", call, "floor"] => Self::Floor(id("call", call)?),
            ["", "v1", "calls", call, "bearers"] => Self::Mappings(id("call", call)?),
            ["", "v1", "calls", call, "bearers", bearer] => Self::Mapping(id("call", call)?, id("bearer", bearer)?),
            ["", "v1", "legs"] => Self::AllLegs,
            ["", "v1", "bearers"] => Self::Bearers,
            ["", "v1", "bearers", bearer] => Self::Bearer(id("bearer", bearer)?),
            ["", "v1", "bearers", bearer, "page"] => Self::Page(id("bearer", bearer)?),
            ["", "v1", "sessions"] => Self::Sessions,
            ["", "v1", "sessions", session] => Self::Session(id("session", session)?),
            ["", "v1", "batch"] => Self::Batch,
            ["", "v1", "events"] => Self::Events,
            ["", "v1", "events", "poll"] => Self::PollEvents,
            _ => {
                return Err(Problem::new(
                    Code::NotFound,
                    format!("there is no route {path}; /openapi.json lists them"),
                ));
            }
        })
    }

    pub(crate) fn is_list(&self) -> bool {
        matches!(self, Self::Calls | Self::AllLegs | Self::Legs(_) | Self::Mappings(_) | Self::Bearers | Self::Sessions)
    }

    /// Whether it is a health check, which needs no token and is answered however many connections there are.
    pub(crate) fn is_probe(&self) -> bool {
        matches!(self, Self::Health | Self::Ready)
    }

    /// Whether it names a resource whose id the controller chooses.
    pub(crate) fn is_resource(&self) -> bool {
        matches!(self, Self::Call(_) | Self::Leg(..) | Self::Mapping(..) | Self::Bearer(_) | Self::Session(_))
    }

    /// For the `Allow` header.
    pub(crate) fn methods(&self) -> &'static str {
        match self {
            Self::Node => "GET, PATCH",
            _ if self.is_resource() => "GET, PUT, POST, PATCH, DELETE",
            Self::Floor(_) => "GET, POST",
            Self::Batch | Self::Page(_) => "POST",
            _ => "GET",
        }
    }
}

/// The parameters that have not been taken yet.
#[derive(Debug)]
pub(crate) struct Query(Vec<(String, String)>);

impl Query {
    pub(crate) fn parse(query: &str) -> Result<Self, Problem> {
        let pairs = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
            let pair = pair.replace('+', " ");
            let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
            Ok((decode(name, name)?, decode(name, value)?))
        });
        pairs.collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(other, _)| other == name)
    }

    pub(crate) fn take(&mut self, name: &str) -> Option<String> {
        let index = self.0.iter().position(|(other, _)| other == name)?;
        Some(self.0.remove(index).1)
    }

    pub(crate) fn flag(&mut self, name: &str) -> Result<Option<bool>, Problem> {
        let parse = |value: String| {
            value.to_ascii_lowercase().parse().map_err(|_| Problem::invalid(name, "must be true or false"))
        };
        self.take(name).map(parse).transpose()
    }

    /// What the clients of sessions are told when their legs are deleted.
    pub(crate) fn release(&mut self) -> Result<CallRelease, Problem> {
        if self.flag("disconnect")? == Some(false) {
            return self.take("cause").map_or(Ok(CallRelease::Silent), |_| {
                Err(Problem::invalid("cause", "does not go with `disconnect=false`"))
            });
        }
        let cause = self.take("cause").map(|cause| cause.parse()).transpose();
        Ok(CallRelease::Disconnect { cause: cause.map_err(|_| Problem::invalid("cause", "must be from 0 to 65535"))? })
    }

    /// The id of a resource.
    pub(crate) fn name(&mut self, parameter: &str) -> Result<Option<String>, Problem> {
        self.take(parameter).map(|name| check_name(parameter, &name).map(|()| name)).transpose()
    }

    /// A `limit` above the maximum is not an error. The client gets a full page, and `next` leads to the rest.
    pub(crate) fn limit(&mut self) -> Result<usize, Problem> {
        let limit =
            self.take("limit").map_or(Some(DEFAULT_PAGE_ITEMS), |text| text.parse().ok().filter(|&limit| limit > 0));
        limit.ok_or_else(|| Problem::invalid("limit", "must be a whole number from 1 up"))
    }

    pub(crate) fn paging(&mut self) -> Result<Paging, Problem> {
        let limit = self.limit()?;
        let search = self.take("search").filter(|text| !text.is_empty());
        if let Some(text) = &search {
            check_name("search", text)?;
        }
        Ok(Paging::new(self.take("after"), limit.min(MAX_PAGE_ITEMS), search.as_deref()))
    }

    /// Takes what is left as the fields of a leg or a session.
    pub(crate) fn fields(&mut self) -> Result<Body, Problem> {
        let mut body = Body::default();
        let mut seen = BTreeSet::new();
        for (name, value) in self.0.drain(..) {
            if name == "sdp" || !seen.insert(name.clone()) {
                return Err(Problem::invalid(&name, "is given twice"));
            }
            body.set_text::<LegSpec>(&name, Some(&value))?;
        }
        Ok(body)
    }

    /// Refuses what is left, so that a misspelt parameter is not ignored.
    pub(crate) fn finish(self) -> Result<(), Problem> {
        match self.0.first() {
            Some((name, _)) => {
                Err(Problem::of_field(Code::UnknownField, name, "is not a parameter of this request, or is repeated"))
            }
            None => Ok(()),
        }
    }
}

fn decode(field: &str, text: &str) -> Result<String, Problem> {
    if !text.contains('%') {
        return Ok(text.into());
    }
    let whole_escape =
        |rest: &str| rest.as_bytes().first_chunk::<2>().is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit));
    let decoded = percent_decode_str(text).decode_utf8().ok().filter(|_| text.split('%').skip(1).all(whole_escape));
    decoded.map(Into::into).ok_or_else(|| Problem::invalid(field, "must be percent-encoded UTF-8"))
}
