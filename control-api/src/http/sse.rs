//! The event stream, as server-sent events.

use std::convert::Infallible;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use axum::http::header;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};

use crate::api::Query;
use crate::control::Control;
use floorplane_model::Problem;
use floorplane_model::check_name;

/// How soon a reader should come back when its stream ends in a hand-over.
const RETRY_AFTER: Duration = Duration::from_millis(100);

pub(super) fn is_stream(response: &Response) -> bool {
    response.headers().get(header::CONTENT_TYPE).is_some_and(|name| name == "text/event-stream")
}

pub(super) fn stream(
    control: &Arc<Control>,
    mut query: Query,
    last_event_id: Option<&str>,
) -> Result<Response, Problem> {
    let call = query.take("call");
    call.iter().try_for_each(|call| check_name("call", call))?;
    query.finish()?;
    let last_id = last_event_id.filter(|id| !id.is_empty()).map(str::parse).transpose();
    let last_id = last_id.map_err(|_| Problem::invalid("Last-Event-ID", "must be the id of an event"))?;

    let reading = Some((control.events.reader(call, last_id), control.clone()));
    let batches = stream::unfold(reading, async |reading| {
        let (mut reader, control) = reading?;
        let numbered = |id: u64| Event::default().id(id.to_string());
        tokio::select! {
            biased;
            events = reader.next() => {
                let events = events.into_iter().map(|(id, json)| numbered(id).data(json)).collect();
                Some((events, Some((reader, control))))
            }
            // An id without data is no event, and gives even a reader that has had none a place to resume from.
            () = control.gate.handed_over() => Some((vec![numbered(reader.last_id()).retry(RETRY_AFTER)], None)),
        }
    });
    let events = batches.flat_map(stream::iter);
    // Some clients and proxies show nothing of a response until its body has begun.
    let events = stream::once(ready(Event::default().comment("floorplane"))).chain(events);
    Ok(Sse::new(events.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::new()).into_response())
}
