//! The JSON of a batch and of its reply.

use std::borrow::Cow;
use std::fmt;

use floorplane_model::{Code, Problem};
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use utoipa::ToSchema;

const MAX_REQUESTS: usize = 10_000;
const TOO_MANY: &str = "too many requests";

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct BatchBody {
    #[schema(value_type = Vec<BatchRequest>, max_items = 10000)]
    #[serde(deserialize_with = "up_to_limit")]
    pub(super) requests: Vec<Box<RawValue>>,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct BatchRequest<'a> {
    #[serde(borrow)]
    pub(super) method: Cow<'a, str>,
    /// A path, perhaps with a query. Not the metrics, the events or another batch.
    #[serde(borrow)]
    pub(super) path: Cow<'a, str>,
    #[schema(value_type = Option<Object>)]
    #[serde(borrow)]
    pub(super) body: Option<&'a RawValue>,
}

// This type and the next only describe the reply in OpenAPI. `Responses` writes it.
#[derive(Debug, ToSchema)]
#[expect(dead_code)]
pub(super) struct BatchReply {
    responses: Vec<BatchResponse>,
}

#[derive(Debug, ToSchema)]
#[expect(dead_code)]
struct BatchResponse {
    status: u16,
    #[schema(value_type = Option<Object>)]
    body: String,
    /// Only if it is false: the change holds, and the store does not have it yet.
    durable: Option<bool>,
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
            let requests = std::iter::from_fn(|| list.next_element().transpose()).take(MAX_REQUESTS + 1);
            let requests: Self::Value = requests.collect::<Result<_, _>>()?;
            if requests.len() > MAX_REQUESTS { Err(A::Error::custom(TOO_MANY)) } else { Ok(requests) }
        }
    }

    deserializer.deserialize_seq(Requests)
}

/// A refusal names `main_field` if serde cannot tell which field is at fault.
pub(super) fn parse<'a, T: Deserialize<'a>>(json: &'a [u8], main_field: &str) -> Result<T, Problem> {
    // Tracking the path to each field is slow, so that is done in a second pass, and only if the first has failed.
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
        let path = error.path().to_string();
        let cause = error.inner().to_string();
        let missing = cause.strip_prefix("missing field `").and_then(|rest| rest.split('`').next());
        match missing {
            Some(field) => Problem::invalid(field, "is required"),
            None if cause.starts_with(TOO_MANY) => {
                Problem::of_field(Code::TooLarge, "requests", format_args!("has more than {MAX_REQUESTS} entries"))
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
