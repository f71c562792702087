//! `ctl events`: prints events, and reconnects after restarts, take-overs and failovers.

use std::time::Duration;

use floorplane_client::{EventStream, NoAnswer, Refusal};
use serde_json::Value;

use super::output::{note, text};
use super::{Ctl, call_path, is_not_found};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Prints only the events of this call
    #[arg(long, value_name = "CALL", allow_hyphen_values = true)]
    call: Option<String>,
    /// Begins after the event with this id; 0 gives all that the node has kept [default: from now]
    #[arg(long, value_name = "ID")]
    after: Option<u64>,
    /// Ends after this many events [default: never]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

pub(super) fn follow(ctl: &mut Ctl, options: &Options) -> anyhow::Result<()> {
    let call = options.call.as_deref();
    let mut stream = ctl.client.events(call, options.after)?;
    note(&format!("Following the events of {}", ctl.client.url()));
    // The call may be created later, so this is no error. But a mistyped id would otherwise look like a quiet call.
    if let Some(call) = call.filter(|call| ctl.get(&call_path(call)).is_err_and(|error| is_not_found(&error))) {
        note(&format!("There is no call `{call}` now"));
    }
    for _ in 0..options.count.unwrap_or(u64::MAX) {
        let mut event = loop {
            match stream.next() {
                Some(event) => break event,
                None => stream = resume(ctl, call, stream.last_id())?,
            }
        };
        if ctl.json {
            event.insert("id".into(), stream.last_id().into());
            ctl.out.json_line(&event.into())?;
        } else {
            ctl.out.line(&describe(event))?;
        }
        ctl.out.flush()?;
    }
    Ok(())
}

/// Opens the stream again. It keeps trying for as long as the node does not answer, or answers with a server error.
fn resume(ctl: &Ctl, call: Option<&str>, last_id: Option<u64>) -> anyhow::Result<EventStream> {
    note("The feed has broken off; trying again");
    let mut pause = FIRST_PAUSE;
    loop {
        std::thread::sleep(pause);
        match ctl.client.events(call, last_id) {
            Ok(stream) => {
                note(if last_id.is_some() { "Resumed" } else { "Resumed from now: events may have been missed" });
                return Ok(stream);
            }
            Err(error) if error.is::<NoAnswer>() => {}
            Err(error) if error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.status >= 500) => {}
            Err(error) => return Err(error),
        }
        pause = (pause * 2).min(MAX_PAUSE);
    }
}

fn describe(mut event: serde_json::Map<String, Value>) -> String {
    let [time, kind, call, leg] =
        ["time", "type", "call", "leg"].map(|name| text(&event.remove(name).unwrap_or_default()));
    let details = event.iter().map(|(name, value)| format!("{name}={}", text(value)));
    [time, format!("{kind:18}"), call, leg].into_iter().chain(details).collect::<Vec<_>>().join("  ")
}
