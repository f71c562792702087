//! Many requests in one, carried out in order, each on its own.

use std::fmt::{self, Write};
use std::sync::Arc;

use futures_util::FutureExt;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::{Answer, LONGEST_BODY_BYTES, Query, Reply, Request, Route};
use crate::control::{Control, Cork};
use crate::registry::{Fate, IfMatch, Receipt};
use floorplane_model::Body;
use floorplane_model::{Code, Problem};

const MOST_REQUESTS: usize = 10_000;
const TOO_MANY: &str = "too many requests";
/// So many are under way at once. Between such steps, other clients get their turn.
const STEP: usize = 32;
/// A short request can ask for a long list. Past this, the rest of the batch is refused.
const LONGEST_REPLY_BYTES: usize = 32 << 20;
/// As long as a request's head. A query of megabytes would take fifty times its size once it is taken apart.
const LONGEST_PATH_BYTES: usize = 64 << 10;

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct BatchBody {
    #[schema(value_type = Vec<BatchRequest>, max_items = 10000)]
    #[serde(deserialize_with = "up_to_limit")]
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

#[derive(Debug, ToSchema)]
pub(crate) struct BatchReply {
    responses: Vec<BatchResponse>,
}

#[derive(Debug, ToSchema)]
struct BatchResponse {
    status: u16,
    #[schema(value_type = Option<Object>)]
    body: String,
    /// Only if it is false: the change holds, and the store does not have it yet.
    durable: Option<bool>,
}

/// As JSON. The bodies are JSON already, and serde would parse each again.
impl fmt::Display for BatchReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"{"responses":["#)?;
        for (index, BatchResponse { status, body, durable }) in self.responses.iter().enumerate() {
            let (comma, body) = (if index == 0 { "" } else { "," }, if body.is_empty() { "null" } else { body });
            let mark = if *durable == Some(false) { r#","durable":false"# } else { "" };
            write!(f, r#"{comma}{{"status":{status},"body":{body}{mark}}}"#)?;
        }
        f.write_str("]}")
    }
}

/// Stops reading at the limit, since sixteen megabytes can hold millions of entries.
fn up_to_limit<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Box<RawValue>>, D::Error> {
    struct Requests;

    impl<'de> Visitor<'de> for Requests {
        type Value = Vec<Box<RawValue>>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list of requests")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
            let requests = std::iter::from_fn(|| list.next_element().transpose()).take(MOST_REQUESTS + 1);
            let requests: Self::Value = requests.collect::<Result<_, _>>()?;
            if requests.len() > MOST_REQUESTS { Err(A::Error::custom(TOO_MANY)) } else { Ok(requests) }
        }
    }

    deserializer.deserialize_seq(Requests)
}

/// The responses so far, and the requests that have been made and not yet answered.
#[derive(Default)]
struct Progress {
    /// The store is waited for only at the end, so that one commit can serve all.
    answers: Vec<(Answer, Receipt)>,
    bytes: usize,
    under_way: Vec<(Reply, Receipt)>,
    cork: Option<Cork>,
}

impl Progress {
    async fn catch_up(&mut self) {
        self.cork = None;
        for (reply, receipt) in self.under_way.drain(..) {
            let answer = reply.await;
            self.bytes += answer.body.len();
            self.answers.push((answer, receipt));
        }
        tokio::task::yield_now().await;
    }

    async fn finish(mut self) -> Answer {
        self.catch_up().await;
        let mut responses = Vec::with_capacity(self.answers.len());
        for (answer, receipt) in self.answers {
            let Answer { status, body, unsaved, .. } = answer.after(receipt.fate().await);
            responses.push(BatchResponse { status: status.as_u16(), body, durable: unsaved.then_some(false) });
        }
        let fate =
            if responses.iter().any(|response| response.durable.is_some()) { Fate::Unsaved } else { Fate::Saved };
        let mut json = String::with_capacity(self.bytes + 32 * (responses.len() + 1));
        _ = write!(json, "{}", BatchReply { responses });
        Answer::text("application/json", json).after(fate)
    }
}

pub(super) fn execute(control: Arc<Control>, body: &[u8]) -> Result<Reply, Problem> {
    let BatchBody { requests } = parse(Body::without_mark(body), "requests")?;
    let run = async move {
        let mut progress = Progress::default();
        for request in requests {
            let request = BatchRequest::parse(&request);
            // Workers contend for a bearer's subchannels, so there the order must be that of the replies.
            // And a list may be long, so the size so far must be known.
            let waits = |route: &Route| route.is_list() || matches!(route, Route::Mapping(..) | Route::Bearer(_));
            if progress.under_way.len() == STEP || request.as_ref().is_ok_and(|(_, route)| waits(route)) {
                progress.catch_up().await;
            }
            progress.cork.get_or_insert_with(|| Cork::new(&control));
            let reply = request.and_then(|(request, route)| request.start(&control, route, progress.bytes));
            progress.under_way.push(reply.unwrap_or_else(super::refused));
        }
        progress.finish().await
    };
    Ok(run.boxed())
}

impl BatchRequest {
    fn parse(json: &RawValue) -> Result<(Self, Route), Problem> {
        let request: Self = parse(json.get().as_bytes(), "path")?;
        if request.path.len() > LONGEST_PATH_BYTES {
            return Err(Problem::of_field(Code::TooLarge, "path", format_args!("is over {LONGEST_PATH_BYTES} bytes")));
        }
        match Route::parse(request.path.split_once('?').map_or(&request.path, |(path, _)| path))? {
            Route::Batch | Route::Events | Route::Metrics => {
                Err(Problem::invalid("path", "names a route that cannot be part of a batch"))
            }
            route => Ok((request, route)),
        }
    }

    /// `reply_bytes` is the size of the responses so far.
    fn start(self, control: &Arc<Control>, route: Route, reply_bytes: usize) -> Result<(Reply, Receipt), Problem> {
        let method = self
            .method
            .to_ascii_uppercase()
            .parse()
            .map_err(|_| Problem::invalid("method", "is not an HTTP method"))?;
        let query = Query::parse(self.path.split_once('?').map_or("", |(_, query)| query))?;
        let body = self.body.as_deref().map_or("", RawValue::get).as_bytes();
        if body.len() > LONGEST_BODY_BYTES {
            return Err(Problem::of_field(Code::TooLarge, "body", format_args!("is over {LONGEST_BODY_BYTES} bytes")));
        }
        if reply_bytes > LONGEST_REPLY_BYTES {
            return Err(Problem::new(
                Code::TooLarge,
                format!("the batch's reply is over {LONGEST_REPLY_BYTES} bytes already"),
            ));
        }
        super::dispatch(control, Request { method, route, query, if_match: IfMatch(None), content_type: "", body })
    }
}

/// `main_field` is blamed for what serde does not place, such as its absence.
fn parse<T: serde::de::DeserializeOwned>(json: &[u8], main_field: &str) -> Result<T, Problem> {
    // Finding the fault's place takes a second pass.
    if json.trim_ascii_start().starts_with(b"{")
        && let Ok(parsed) = serde_json::from_slice(json)
    {
        return Ok(parsed);
    }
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
            None if cause.starts_with(TOO_MANY) => {
                Problem::of_field(Code::TooLarge, "requests", format_args!("has more than {MOST_REQUESTS} entries"))
            }
            None if cause.starts_with("unknown field") => {
                Problem::of_field(Code::UnknownField, &path, "is not a known field")
            }
            None => {
                Problem::invalid(if path == "." { main_field } else { &path }, format_args!("is not valid: {cause}"))
            }
        }
    })
}
