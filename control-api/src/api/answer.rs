//! The outcome of a request. It is independent of the connection, so that a batch can hold it too.

use floorplane_model::Problem;
use http::StatusCode;
use serde::Serialize;
use tokio::sync::SemaphorePermit;

use floorplane_service::Durability;

#[derive(Debug, Default)]
pub(crate) struct Answer {
    pub(crate) status: StatusCode,
    pub(crate) content_type: &'static str,
    /// These chunks are sent before `body`. A batch's reply is kept in chunks, so that it is never copied as a whole.
    pub(crate) leading_chunks: Vec<String>,
    pub(crate) body: String,
    /// This permit counts a large reply against a limit until the reply has been sent.
    pub(crate) permit: Option<SemaphorePermit<'static>>,
    /// For the `ETag` header.
    pub(crate) revision: Option<u64>,
    /// For the `Allow` header.
    pub(crate) allow: Option<&'static str>,
    /// The change is in effect, but the store does not have it yet.
    pub(crate) unsaved: bool,
}

impl Answer {
    pub(crate) fn text(content_type: &'static str, body: String) -> Self {
        Self { status: StatusCode::OK, content_type, body, ..Self::default() }
    }

    pub(crate) fn json(body: &impl Serialize) -> Self {
        // This is enough for a typical leg. Writing the reply is the largest part of a join, and sonic-rs is faster at that.
        let mut json = Vec::with_capacity(1280);
        sonic_rs::to_writer(&mut json, body).expect("a resource is plain data");
        Self::text("application/json", String::from_utf8(json).expect("JSON is UTF-8"))
    }

    pub(crate) fn resource(body: &impl Serialize, revision: u64, created: bool) -> Self {
        Self::json(body).of_resource(revision, created)
    }

    /// For a resource that was written by bare SDP.
    pub(crate) fn sdp(sdp: String, revision: u64, created: bool) -> Self {
        Self::text("application/sdp", sdp).of_resource(revision, created)
    }

    fn of_resource(self, revision: u64, created: bool) -> Self {
        let status = if created { StatusCode::CREATED } else { StatusCode::OK };
        Self { status, revision: Some(revision), ..self }
    }

    /// Marks the answer to a change that the store lacks, or replaces it if the change has been undone.
    pub(crate) fn after(mut self, durability: Durability) -> Self {
        if let Some(problem) = durability.refusal() {
            return problem.into();
        }
        self.unsaved = durability == Durability::Unsaved;
        if self.unsaved && self.content_type == "application/json" && self.body.pop().is_some() {
            self.body.push_str(r#","durable":false}"#);
        }
        self
    }

    pub(crate) fn no_content() -> Self {
        Self { status: StatusCode::NO_CONTENT, ..Self::default() }
    }
}

impl From<Problem> for Answer {
    fn from(problem: Problem) -> Self {
        Self { status: problem.code.status(), content_type: "application/problem+json", ..Self::json(&problem) }
    }
}
