//! The call that the demo plays.

use std::time::Duration;

use floorplane_handset::{State, amr};
use serde_json::json;

use super::runner::Runner;

/// The handset whose received speech `--save` writes.
pub(super) const LISTENER: &str = "engine-2";

const CHIEF: &str = "chief";
const ENGINE: &str = "engine-1";
const LADDER: &str = "ladder-7";
const MEDIC: &str = "medic-4";

pub(super) fn play(runner: &mut Runner<'_>, speech: &[&[u8]]) -> anyhow::Result<()> {
    let ms = Duration::from_millis;
    let filler = |frames: u32| (0..frames).map(|number| amr::filler_frame(number).to_vec()).collect();
    let first_burst = amr::FRAME_TIME * speech.len() as u32;

    // T2 must not cut a long file short.
    runner.create_call(&json!({"timers_ms": {"t2": (first_burst.as_millis() + 30_000) as u64}}))?;
    runner.join(CHIEF, json!({}))?;
    runner.join(ENGINE, json!({}))?;
    runner.join(LISTENER, json!({"queueing": false}))?;
    runner.join(LADDER, json!({"class": "emergency"}))?;
    runner.run_for(ms(200))?;

    runner.press(CHIEF, speech.iter().map(|frame| frame.to_vec()).collect(), "presses the button")?;
    runner.run_until_state(CHIEF, State::Talking)?;
    if first_burst >= ms(400) {
        let pause = first_burst.min(ms(2000)) / 4;
        runner.run_for(pause)?;
        runner.press(ENGINE, filler(500), "presses while the chief talks")?;
        runner.run_for(pause)?;
        runner.press(LISTENER, Vec::new(), "presses, but may not queue")?;
        runner.run_for(pause)?;
        runner.join(MEDIC, json!({}))?;
        runner.run_until_state(CHIEF, State::Listening)?;
    } else {
        // The first burst is too short for the other handsets to act during it.
        runner.run_until_state(CHIEF, State::Listening)?;
        runner.press(ENGINE, filler(500), "presses the button")?;
    }
    runner.run_until_state(ENGINE, State::Talking)?;
    runner.run_for(ms(700))?;

    runner.press(LADDER, filler(70), "presses with emergency priority")?;
    runner.run_until_state(LADDER, State::Talking)?;
    runner.run_for(ms(300))?;
    runner.move_to_bearer()?;
    runner.run_until_state(LADDER, State::Listening)?;
    runner.run_for(ms(200))
}
