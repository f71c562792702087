//! Many requests in one, carried out in order, each on its own.

use std::sync::Arc;

use floorplane_model::{Body, Code, IfMatch, Problem};
use floorplane_service::{DeferredWake, Durability, Receipt};
use futures_util::FutureExt;
use serde_json::value::RawValue;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::answer::Answer;
use super::batch_body::{BatchBody, BatchRequest, parse};
use super::dispatch::{MAX_BODY_BYTES, Reply, Request, dispatch, refused};
use super::target::{Query, Route};
use crate::control::Control;

pub(crate) const MAX_BATCH_BYTES: usize = 16 << 20;
/// This many requests are started before their replies are awaited. Other clients are served during that wait.
const MAX_IN_FLIGHT: usize = 64;
/// A short request can ask for a long list. Once the reply is over this size, the rest of the batch is refused.
const MAX_REPLY_BYTES: usize = 32 << 20;
/// A batch whose reply has grown beyond this goes on only with a permit from [`LARGE_REPLIES`].
const LARGE_REPLY_BYTES: usize = 4 << 20;
/// It bounds the memory that the replies of all batches take. One permit lets a batch finish, so none waits for ever.
static LARGE_REPLIES: Semaphore = Semaphore::const_new(2);
/// Short responses are joined into chunks of about this size. A longer response is a chunk of its own.
const CHUNK_BYTES: usize = 32 << 10;
/// The most bytes that stand between the bodies of two responses.
const FRAME_BYTES: usize = 64;
/// The same limit as for a request's head. A query can take fifty times its size once it is parsed.
const MAX_PATH_BYTES: usize = 64 << 10;

/// The responses so far, and the requests that have been started and not yet answered.
#[derive(Default)]
struct Progress {
    written: Responses,
    /// The responses that follow those. The store is waited for only at the end, so that one commit can serve all.
    held: Vec<(Answer, Receipt)>,
    /// The size of the bodies of both.
    bytes: usize,
    in_flight: Vec<(Reply, Receipt)>,
    deferred_wake: Option<DeferredWake>,
    permit: Option<SemaphorePermit<'static>>,
}

/// The text of the reply, without its end.
struct Responses {
    leading_chunks: Vec<String>,
    chunk: String,
    is_empty: bool,
    durability: Durability,
}

impl Default for Responses {
    fn default() -> Self {
        let chunk = r#"{"responses":["#.into();
        Self { leading_chunks: Vec::new(), chunk, is_empty: true, durability: Durability::Saved }
    }
}

impl Responses {
    /// The body is JSON already, and is freed or moved as soon as it is part of the reply.
    fn push(&mut self, Answer { status, body, unsaved, .. }: Answer) {
        let Self { leading_chunks, chunk, is_empty, durability } = self;
        let separator = if std::mem::take(is_empty) { "" } else { "," };
        chunk.extend([separator, r#"{"status":"#, status.as_str(), r#","body":"#]);
        if body.len() > CHUNK_BYTES {
            leading_chunks.extend([std::mem::take(chunk), body]);
        } else {
            if chunk.len() + body.len() + FRAME_BYTES > CHUNK_BYTES {
                leading_chunks.push(std::mem::replace(chunk, String::with_capacity(CHUNK_BYTES)));
            }
            chunk.push_str(if body.is_empty() { "null" } else { &body });
        }
        if unsaved {
            chunk.push_str(r#","durable":false"#);
            *durability = Durability::Unsaved;
        }
        chunk.push('}');
    }
}

impl Progress {
    async fn await_in_flight(&mut self) {
        self.deferred_wake = None;
        for (reply, receipt) in self.in_flight.drain(..) {
            let answer = reply.await;
            self.bytes += answer.body.len();
            match receipt {
                Receipt::Known(durability) if self.held.is_empty() => self.written.push(answer.after(durability)),
                receipt => self.held.push((answer, receipt)),
            }
        }
        if self.bytes > LARGE_REPLY_BYTES && self.permit.is_none() {
            self.permit = LARGE_REPLIES.acquire().await.ok();
        }
        tokio::task::yield_now().await;
    }

    async fn finish(mut self) -> Answer {
        self.await_in_flight().await;
        for (answer, receipt) in self.held {
            self.written.push(answer.after(receipt.durability().await));
        }
        let Responses { leading_chunks, mut chunk, durability, .. } = self.written;
        chunk.push_str("]}");
        Answer { leading_chunks, permit: self.permit, ..Answer::text("application/json", chunk) }.after(durability)
    }
}

pub(super) fn execute(control: Arc<Control>, body: &[u8]) -> Result<Reply, Problem> {
    let BatchBody { requests } = parse(Body::without_mark(body), "requests")?;
    let run = async move {
        let mut progress = Progress::default();
        for request in requests {
            let request = BatchRequest::parse(&request);
            // Calls on different workers compete for a bearer's subchannels, so such a request waits for the earlier ones.
            // So does a list, which may be long, so that the size of the reply is known before it is added.
            let waits = |route: &Route| route.is_list() || matches!(route, Route::Mapping(..) | Route::Bearer(_));
            if progress.in_flight.len() == MAX_IN_FLIGHT || request.as_ref().is_ok_and(|(_, route)| waits(route)) {
                progress.await_in_flight().await;
            }
            progress.deferred_wake.get_or_insert_with(|| control.service.defer_wake());
            let reply = request.and_then(|(request, route)| request.start(&control, route, progress.bytes));
            progress.in_flight.push(reply.unwrap_or_else(refused));
        }
        progress.finish().await
    };
    Ok(run.boxed())
}

impl<'a> BatchRequest<'a> {
    fn parse(json: &'a RawValue) -> Result<(Self, Route), Problem> {
        let request: Self = parse(json.get().as_bytes(), "path")?;
        if request.path.len() > MAX_PATH_BYTES {
            return Err(Problem::of_field(Code::TooLarge, "path", format_args!("is over {MAX_PATH_BYTES} bytes")));
        }
        match Route::parse(request.path.split_once('?').map_or(&request.path, |(path, _)| path))? {
            Route::Batch | Route::Events | Route::PollEvents | Route::Metrics => {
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
        let body = self.body.map_or("", RawValue::get).as_bytes();
        if body.len() > MAX_BODY_BYTES {
            return Err(Problem::of_field(Code::TooLarge, "body", format_args!("is over {MAX_BODY_BYTES} bytes")));
        }
        if reply_bytes > MAX_REPLY_BYTES {
            return Err(Problem::new(
                Code::TooLarge,
                format!("the batch's reply is over {MAX_REPLY_BYTES} bytes already"),
            ));
        }
        dispatch(control, Request { method, route, query, if_match: IfMatch(None), content_type: "", body })
    }
}
