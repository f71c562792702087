//! The call that the demo plays.

use std::time::Duration;

use floorplane_handset::{State, amr};
use serde_json::json;

use super::stage::Stage;

/// The one whose ear `--save` is.
pub(super) const LISTENER: &str = "engine-2";

const CHIEF: &str = "chief";
const ENGINE: &str = "engine-1";
const LADDER: &str = "ladder-7";
const MEDIC: &str = "medic-4";

pub(super) fn play(stage: &mut Stage<'_>, speech: &[&[u8]]) -> anyhow::Result<()> {
    let ms = Duration::from_millis;
    let filler = |frames: u32| (0..frames).map(|number| amr::filler_frame(number).to_vec()).collect();
    let first_burst = amr::FRAME_TIME * speech.len() as u32;

    // T2 must not cut a long file short.
    stage.create_call(&json!({"timers_ms": {"t2": (first_burst.as_millis() + 30_000) as u64}}))?;
    stage.join(CHIEF, json!({}))?;
    stage.join(ENGINE, json!({}))?;
    stage.join(LISTENER, json!({"queueing": false}))?;
    stage.join(LADDER, json!({"class": "emergency"}))?;
    stage.run_for(ms(200))?;

    stage.press(CHIEF, speech.iter().map(|frame| frame.to_vec()).collect(), "presses the button")?;
    stage.run_until_state(CHIEF, State::Talking)?;
    if first_burst >= ms(400) {
        let pause = first_burst.min(ms(2000)) / 4;
        stage.run_for(pause)?;
        stage.press(ENGINE, filler(500), "presses while the chief talks")?;
        stage.run_for(pause)?;
        stage.press(LISTENER, Vec::new(), "presses, but may not queue")?;
        stage.run_for(pause)?;
        stage.join(MEDIC, json!({}))?;
        stage.run_until_state(CHIEF, State::Listening)?;
    } else {
        // Too short for anything to happen during it.
        stage.run_until_state(CHIEF, State::Listening)?;
        stage.press(ENGINE, filler(500), "presses the button")?;
    }
    stage.run_until_state(ENGINE, State::Talking)?;
    stage.run_for(ms(700))?;

    stage.press(LADDER, filler(70), "presses with emergency priority")?;
    stage.run_until_state(LADDER, State::Talking)?;
    stage.run_for(ms(300))?;
    stage.move_to_bearer()?;
    stage.run_until_state(LADDER, State::Listening)?;
    stage.run_for(ms(200))
}
