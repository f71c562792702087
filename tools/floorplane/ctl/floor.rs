//! `ctl floor`.

use anyhow::ensure;
use floorplane_client::Request;
use serde_json::{Value, json};

use super::{Ctl, call_path, talkers};

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The call's id
    call: String,
    /// An action to carry out before the floor is shown
    action: Option<Action>,
    /// The leg that the action is for
    #[arg(required_if_eq_any = ["request", "release", "revoke", "cancel"].map(|action| ("action", action)))]
    leg: Option<String>,
    /// The priority of a request [default: the leg's highest]
    #[arg(long, value_name = "N", requires = "leg")]
    priority: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Action {
    /// Asks for the floor, and fails if the leg is then neither talking nor queued
    Request,
    /// Gives up the floor or the place in the queue
    Release,
    /// Takes the floor from the leg, with the usual grace period
    Revoke,
    /// Takes the leg out of the queue
    Cancel,
    /// Empties the queue
    #[value(alias = "clear_queue")]
    ClearQueue,
}

impl Action {
    fn name_in_api(self) -> &'static str {
        match self {
            Self::Request => "request",
            Self::Release => "release",
            Self::Revoke => "revoke",
            Self::Cancel => "cancel",
            Self::ClearQueue => "clear_queue",
        }
    }
}

pub(super) fn run(ctl: &mut Ctl, Options { call, action, leg, priority }: &Options) -> anyhow::Result<()> {
    let path = call_path(call) + "/floor";
    let floor = ctl.client.send(&match action {
        Some(action) => Request::post(path, json!({"action": action.name_in_api(), "leg": leg, "priority": priority})),
        None => Request::get(path),
    })?;
    if ctl.json {
        ctl.out.json_line(&floor)?;
    } else {
        let floors = [(call.as_str(), &floor)];
        // A talker who has only just been granted the floor has had no time to send.
        let talking =
            if action.is_some() { talkers::read(ctl, &floors, "talkers") } else { talkers::watch(ctl, &floors) }?;
        let queue = talkers::read(ctl, &floors, "queue")?;
        ctl.out.facts(&[("Talking", talkers::names(&talking)), ("Queue", talkers::names(&queue))])?;
    }
    ensure!(
        *action != Some(Action::Request) || floor_status(&floor, &json!(leg)).is_some(),
        "the request was denied, or awaits the call's upstream; `floorplane ctl events --after 0 --call CALL` has the reason"
    );
    Ok(())
}

/// Says whether the leg is talking, or its position in the queue. `None` if it is neither.
pub(super) fn floor_status(floor: &Value, leg: &Value) -> Option<String> {
    let place_in = |list: &str| floor[list].as_array()?.iter().position(|other| other == leg);
    place_in("talkers").map(|_| "talking".into()).or_else(|| Some(format!("queued {}", place_in("queue")? + 1)))
}
