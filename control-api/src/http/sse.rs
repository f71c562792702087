//! The event stream, as server-sent events.

use std::convert::Infallible;
use std::future::ready;

use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};

use crate::api::Query;
use crate::control::Control;
use crate::model::check_name;
use crate::problem::Problem;

pub(super) fn stream(control: &Control, mut query: Query, last_event_id: Option<&str>) -> Result<Response, Problem> {
    let call = query.take("call");
    call.iter().try_for_each(|call| check_name("call", call))?;
    query.finish()?;
    let last_id = last_event_id.filter(|id| !id.is_empty()).map(str::parse).transpose();
    let last_id = last_id.map_err(|_| Problem::invalid("Last-Event-ID", "must be the id of an event"))?;

    let batches =
        stream::unfold(control.events.reader(call, last_id), async |mut reader| Some((reader.next().await, reader)));
    let events = batches.flat_map(stream::iter).map(|(id, json)| Event::default().id(id.to_string()).data(json));
    // Some clients and proxies show nothing of a response until its body has begun.
    let events = stream::once(ready(Event::default().comment("floorplane"))).chain(events);
    Ok(Sse::new(events.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::new()).into_response())
}
