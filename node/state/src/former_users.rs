//! The users of legs that have been deleted or renamed. A worker's events name no user, and some of them, such as the end
//! of a talker's burst, arrive only after the leg has gone.

use std::collections::HashMap;
use std::sync::Arc;

use floorplane_engine::LegId;

/// At least this many legs are remembered, and at most twice as many. A batch deletes fewer, and a worker reports on a
/// deleted leg within one turn.
const MIN_REMEMBERED: usize = 10_240;

/// The name is part of the key, because ids are used again.
type Leg = (LegId, Arc<str>);

#[derive(Debug, Default)]
pub(crate) struct FormerUsers {
    newer: HashMap<Leg, Arc<str>>,
    older: HashMap<Leg, Arc<str>>,
}

impl FormerUsers {
    pub(crate) fn insert(&mut self, leg: Leg, user: Arc<str>) {
        if self.newer.len() == MIN_REMEMBERED {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(leg, user);
    }

    pub(crate) fn get(&self, leg: &Leg) -> Option<&Arc<str>> {
        self.newer.get(leg).or_else(|| self.older.get(leg))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_legs_are_remembered_and_the_oldest_are_forgotten() {
        let mut users = FormerUsers::default();
        let leg = |number: usize| (LegId(number as u32), Arc::from("leg"));

        for number in 0..=2 * MIN_REMEMBERED {
            users.insert(leg(number), number.to_string().into());
        }

        assert_eq!(users.get(&leg(MIN_REMEMBERED - 1)), None);
        assert_eq!(users.get(&leg(MIN_REMEMBERED)), Some(&MIN_REMEMBERED.to_string().into()));
    }
}
