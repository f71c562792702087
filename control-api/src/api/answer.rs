//! A response, apart from HTTP, so that a batch can hold it too.

use axum::http::StatusCode;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use crate::problem::Problem;

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: StatusCode,
    pub(crate) content_type: &'static str,
    pub(crate) body: Content,
    /// For the `ETag` header.
    pub(crate) revision: Option<u64>,
    /// For the `Allow` header.
    pub(crate) allow: Option<&'static str>,
}

#[derive(Debug)]
pub(crate) enum Content {
    /// A batch's reply takes it as it is.
    Json(Box<RawValue>),
    Text(String),
}

impl From<Content> for String {
    fn from(content: Content) -> Self {
        match content {
            Content::Json(json) => Box::<str>::from(json).into(),
            Content::Text(text) => text,
        }
    }
}

impl Answer {
    fn new(content_type: &'static str, body: Content) -> Self {
        Self { status: StatusCode::OK, content_type, body, revision: None, allow: None }
    }

    pub(crate) fn text(content_type: &'static str, body: String) -> Self {
        Self::new(content_type, Content::Text(body))
    }

    pub(crate) fn json(body: &impl Serialize) -> Self {
        Self::new("application/json", Content::Json(to_raw_value(body).expect("a resource is plain data")))
    }

    pub(crate) fn resource(body: &impl Serialize, revision: u64, created: bool) -> Self {
        let status = if created { StatusCode::CREATED } else { StatusCode::OK };
        Self { status, revision: Some(revision), ..Self::json(body) }
    }

    /// For a resource that was written by bare SDP.
    pub(crate) fn sdp(sdp: String, revision: u64, created: bool) -> Self {
        let status = if created { StatusCode::CREATED } else { StatusCode::OK };
        Self { status, revision: Some(revision), ..Self::text("application/sdp", sdp) }
    }

    pub(crate) fn no_content() -> Self {
        Self { status: StatusCode::NO_CONTENT, ..Self::text("", String::new()) }
    }
}

impl From<Problem> for Answer {
    fn from(problem: Problem) -> Self {
        Self { status: problem.code.status(), content_type: "application/problem+json", ..Self::json(&problem) }
    }
}
