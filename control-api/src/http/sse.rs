//! The event stream, as server-sent events.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use floorplane_model::Problem;
use futures_util::{StreamExt, stream};
use http::{HeaderValue, header};
use hyper::body::Bytes;

use super::response::{Response, streamed_body};
use crate::api::Query;
use crate::control::Control;

const CONTENT_TYPE: &str = "text/event-stream";
/// How soon a reader should come back when its stream ends in a take-over.
const RETRY_AFTER_MILLIS: u32 = 100;
/// A quiet stream gets an empty comment this often, so that both ends notice a connection that has broken.
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(15);

pub(super) fn is_stream(response: &Response) -> bool {
    response.headers().get(header::CONTENT_TYPE).is_some_and(|name| name == CONTENT_TYPE)
}

pub(super) fn stream(
    control: &Arc<Control>,
    mut query: Query,
    last_event_id: Option<&str>,
) -> Result<Response, Problem> {
    let call = query.name("call")?;
    query.finish()?;
    let last_id = last_event_id.filter(|id| !id.is_empty()).map(str::parse).transpose();
    let last_id = last_id.map_err(|_| Problem::invalid("Last-Event-ID", "must be the id of an event"))?;

    let events = stream::unfold(Some((control.service.events.reader(call, last_id), control.clone())), async |state| {
        let (mut reader, control) = state?;
        let text: String = tokio::select! {
            biased;
            events = reader.next() => events.iter().map(|(id, json)| format!("id: {id}\ndata: {json}\n\n")).collect(),
            () = control.service.lifecycle.stopped() => {
                // An id without data is not an event. It tells even a reader that has had no event where to resume.
                return Some((format!("id: {}\nretry: {RETRY_AFTER_MILLIS}\n\n", reader.last_id()), None));
            }
            () = tokio::time::sleep(KEEP_ALIVE_INTERVAL) => ":\n\n".into(),
        };
        Some((text, Some((reader, control))))
    });
    // Some clients and proxies show nothing of a response until its body has begun.
    let greeting = stream::once(ready(String::from(": floorplane\n\n")));
    let mut response = Response::new(streamed_body(greeting.chain(events).map(Bytes::from)));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(CONTENT_TYPE));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    Ok(response)
}
