//! Polling for events, for clients that cannot read a stream.

use std::sync::Arc;
use std::time::Duration;

use floorplane_model::Problem;
use floorplane_service::Service;
use floorplane_service::events::MAX_EVENTS_PER_READ;

use super::answer::Answer;
use super::target::Query;

pub(super) const MAX_WAIT_S: u64 = 60;

/// The future is ready once there is an event to return, or once the client's `wait_s` is over.
pub(super) fn events(service: Arc<Service>, mut query: Query) -> Result<impl Future<Output = Answer>, Problem> {
    let call = query.name("call")?;
    let limit = query.limit()?.min(MAX_EVENTS_PER_READ);
    let after = query.take("after").map(|id| id.parse()).transpose();
    let after = after.map_err(|_| Problem::invalid("after", "must be the id of an event, or 0"))?;
    let wait_s = query.take("wait_s").map_or(Some(0), |text| text.parse().ok().filter(|&wait_s| wait_s <= MAX_WAIT_S));
    let wait_s = wait_s.ok_or_else(|| Problem::invalid("wait_s", format!("must be from 0 to {MAX_WAIT_S}")))?;
    query.finish()?;

    let mut reader = service.events.reader(call, after);
    Ok(async move {
        let events = tokio::select! {
            biased;
            events = reader.next_at_most(limit) => events,
            // A take-over waits for every request that is under way.
            () = service.lifecycle.closing() => Vec::new(),
            () = tokio::time::sleep(Duration::from_secs(wait_s)) => Vec::new(),
        };
        // Each event is already the text of a JSON object, so its id is put in after the opening brace.
        let items = Vec::from_iter(events.iter().map(|(id, json)| format!(r#"{{"id":{id},{}"#, &json[1..])));
        Answer::text("application/json", format!(r#"{{"items":[{}],"next":{}}}"#, items.join(","), reader.last_id()))
    })
}
