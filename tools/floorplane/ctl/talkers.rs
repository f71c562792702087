//! Names those who talk or are queued by their users, and finds the talkers who send nothing.

use std::time::{Duration, Instant};

use serde_json::Value;

use super::output::{items, text};
use super::{Ctl, call_path, leg_path};

/// A talker who sends nothing for this long has stopped sending. Even silence gives comfort noise more often.
const MAX_PAUSE: Duration = Duration::from_secs(1);
const READ_EVERY: Duration = Duration::from_millis(100);

/// A leg that has the floor, or is queued for it.
pub(super) struct Talker {
    pub(super) call: String,
    pub(super) leg: Value,
    /// Only [`watch`] sets this.
    pub(super) is_silent: bool,
}

/// Reads the legs in the list `list` of each call's floor. It leaves out those that have been deleted since.
pub(super) fn read(ctl: &Ctl, floors: &[(&str, &Value)], list: &str) -> anyhow::Result<Vec<Talker>> {
    let names = floors.iter().flat_map(|&(call, floor)| items(&floor[list]).iter().map(move |leg| (call, leg)));
    let legs = ctl.get_all(names.clone().map(|(call, leg)| leg_path(call, &text(leg))))?;
    let found = names.zip(legs).filter(|(_, leg)| !leg.is_null());
    Ok(found.map(|((call, _), leg)| Talker { call: call.into(), leg, is_silent: false }).collect())
}

/// Reads the talkers, and waits until each has sent a packet or has been silent for too long. The time since a leg was
/// last heard would not tell, because its RTCP reports count there too.
pub(super) fn watch(ctl: &Ctl, floors: &[(&str, &Value)]) -> anyhow::Result<Vec<Talker>> {
    let mut talkers = read(ctl, floors, "talkers")?;
    let packets = |leg: &Value| leg["stats"]["media_packets_received"].as_u64();
    // Speech that comes through a link is not counted.
    let mut silent: Vec<_> = talkers.iter_mut().filter(|talker| talker.leg["link"].is_null()).collect();
    let start = Instant::now();
    while !silent.is_empty() && start.elapsed() < MAX_PAUSE {
        std::thread::sleep(READ_EVERY);
        let legs = ctl.get_all(silent.iter().map(|talker| leg_path(&talker.call, &text(&talker.leg["id"]))))?;
        let unchanged = silent.into_iter().zip(legs).filter(|(talker, leg)| packets(leg) == packets(&talker.leg));
        silent = unchanged.map(|(talker, _)| talker).collect();
    }
    // A talker may have released the floor meanwhile.
    let floors = ctl.get_all(silent.iter().map(|talker| call_path(&talker.call) + "/floor"))?;
    for (talker, floor) in silent.into_iter().zip(floors) {
        talker.is_silent = items(&floor["talkers"]).contains(&talker.leg["id"]);
    }
    Ok(talkers)
}

impl Talker {
    /// The user, and then the leg's id, which the other commands take.
    pub(super) fn name(&self) -> String {
        let id = text(&self.leg["id"]);
        match self.leg["user"].as_str() {
            Some(user) if !user.is_empty() && user != id => format!("{user} ({id})"),
            _ => id,
        }
    }
}

/// Formats talkers for a table's cell.
pub(super) fn names<'a>(talkers: impl IntoIterator<Item = &'a Talker>) -> String {
    let name = |talker: &Talker| talker.name() + if talker.is_silent { " but sends nothing" } else { "" };
    text(&talkers.into_iter().map(name).collect())
}
