//! Many requests in one, carried out in order, each on its own.

use std::sync::Arc;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::{Answer, LONGEST_BODY_BYTES, Query, Reply, Request, Route, now};
use crate::control::Control;
use crate::model::Body;
use crate::problem::{Code, Problem};
use crate::registry::IfMatch;

const MOST_REQUESTS: usize = 10_000;
/// So many are under way at once. Between such steps, other clients get their turn.
const STEP: usize = 128;
/// A short request can ask for a long list. Past this, the rest of the batch is refused.
const LONGEST_REPLY_BYTES: usize = 32 << 20;

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct BatchBody {
    #[schema(value_type = Vec<BatchRequest>, max_items = 10000)]
    requests: Vec<Box<RawValue>>,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct BatchRequest {
    method: String,
    /// A path, perhaps with a query. Not the metrics, the events or another batch.
    path: String,
    #[schema(value_type = Option<Object>)]
    body: Option<Box<RawValue>>,
}

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct BatchReply {
    responses: Vec<BatchResponse>,
}

#[derive(Debug, Serialize, ToSchema)]
struct BatchResponse {
    status: u16,
    #[schema(value_type = Option<Object>)]
    body: Option<Box<RawValue>>,
}

pub(super) fn execute(control: Arc<Control>, body: &[u8]) -> Result<Reply, Problem> {
    let BatchBody { requests } = parse(Body::without_mark(body), "requests")?;
    if requests.len() > MOST_REQUESTS {
        let detail = format_args!("has {} entries, and the limit is {MOST_REQUESTS}", requests.len());
        return Err(Problem::of_field(Code::TooLarge, "requests", detail));
    }
    let run = async move {
        let (mut responses, mut bytes) = (Vec::with_capacity(requests.len()), 0);
        let mut under_way = Vec::new();
        for (index, request) in requests.iter().enumerate() {
            let (reply, is_list) =
                start(&control, request, bytes).unwrap_or_else(|problem| (now(problem.into()), false));
            under_way.push(reply);
            if is_list || under_way.len() == STEP || index + 1 == requests.len() {
                for reply in under_way.drain(..) {
                    let Answer { status, body, .. } = reply.await;
                    bytes += body.len();
                    responses.push(BatchResponse { status: status.as_u16(), body: RawValue::from_string(body).ok() });
                }
                tokio::task::yield_now().await;
            }
        }
        Answer::json(&BatchReply { responses })
    };
    Ok(run.boxed())
}

/// `reply_bytes` is the size of the responses so far. Also tells whether the request is for a list.
fn start(control: &Arc<Control>, request: &RawValue, reply_bytes: usize) -> Result<(Reply, bool), Problem> {
    let request: BatchRequest = parse(request.get().as_bytes(), "path")?;
    let method =
        request.method.to_ascii_uppercase().parse().map_err(|_| Problem::invalid("method", "is not an HTTP method"))?;
    let (path, query) = request.path.split_once('?').unwrap_or((&request.path, ""));
    let route = Route::parse(path)?;
    let body = request.body.as_deref().map_or("", RawValue::get).as_bytes();
    if matches!(route, Route::Batch | Route::Events | Route::Metrics) {
        return Err(Problem::invalid("path", "names a route that cannot be part of a batch"));
    }
    if body.len() > LONGEST_BODY_BYTES {
        return Err(Problem::of_field(Code::TooLarge, "body", format_args!("is over {LONGEST_BODY_BYTES} bytes")));
    }
    if reply_bytes > LONGEST_REPLY_BYTES {
        return Err(Problem::new(
            Code::TooLarge,
            format!("the batch's reply is over {LONGEST_REPLY_BYTES} bytes already"),
        ));
    }
    let is_list = route.is_list();
    let request = Request { method, route, query: Query::parse(query)?, if_match: IfMatch(None), body };
    Ok((super::execute(control, request), is_list))
}

/// `main_field` is blamed for what serde does not place, such as its absence.
fn parse<T: serde::de::DeserializeOwned>(json: &[u8], main_field: &str) -> Result<T, Problem> {
    let whole: &RawValue = serde_json::from_slice(json)
        .map_err(|error| Problem::new(Code::Malformed, format!("the body is not JSON in UTF-8: {error}")))?;
    if !whole.get().starts_with('{') {
        return Err(Problem::new(Code::Malformed, "a batch, and each of its requests, must be a JSON object"));
    }
    serde_path_to_error::deserialize(whole).map_err(|error| {
        let (path, cause) = (error.path().to_string(), error.inner().to_string());
        let missing = cause.strip_prefix("missing field `").and_then(|rest| rest.split('`').next());
        match missing {
            Some(field) => Problem::invalid(field, "is required"),
            None if cause.starts_with("unknown field") => {
                Problem::of_field(Code::UnknownField, &path, "is not a known field")
            }
            None => {
                Problem::invalid(if path == "." { main_field } else { &path }, format_args!("is not valid: {cause}"))
            }
        }
    })
}
