//! Sends random changes, and remembers enough of them to tell in the end whether a durable one has been lost.
//!
//! No leg's name is used twice, and a change to a leg appends to its `user`. So the `user` is the leg's history, and one
//! version follows from another exactly if it begins with the other.

use std::collections::BTreeMap;

use floorplane_engine::CallRelease;
use floorplane_model::{IfMatch, Key, Part, Problem};
use floorplane_state::testing::request;
use floorplane_state::{Method, State, Transaction};

use super::network::Network;

/// A commit of this many legs does not fit in one transaction.
const LEGS_OF_A_LARGE_COMMIT: usize = 125;

/// A leg and its new `user`, or `None` if it is deleted.
pub(super) type LegChange = (Key, Option<String>);

#[derive(Debug, Default)]
pub(super) struct Controller {
    count: u32,
    pub(super) durable: Vec<LegChange>,
    /// The versions that each leg had when a request deleted it, whether or not that was durable.
    deleted: BTreeMap<Key, Vec<String>>,
}

impl Controller {
    /// Carries out one request, and returns what it has changed.
    pub(super) fn send(&mut self, network: &mut Network, state: &mut State) -> Vec<LegChange> {
        let call = format!("call-{}", network.below(4));
        let is_in_call = |key: &Key| matches!(key, Key::Call(name, Part::Leg(_)) if **name == *call);
        let legs: Vec<_> = state.keys().into_iter().filter(is_in_call).collect();
        let leg = legs.get(network.below(legs.len().max(1) as u32) as usize);
        let changes = match (network.below(200), leg) {
            (0, _) => state.transact(|it| (0..LEGS_OF_A_LARGE_COMMIT).map(|_| self.put(it, &call, None)).collect()),
            (1..16, _) => self.delete(state, Key::call(&call), &legs),
            (_, _) if legs.len() >= LEGS_OF_A_LARGE_COMMIT => self.delete(state, Key::call(&call), &legs),
            (16..50, Some(leg)) => self.delete(state, leg.clone(), std::slice::from_ref(leg)),
            (50..120, Some(leg)) => state.transact(|it| Ok(vec![self.put(it, &call, Some(leg))?])),
            _ => state.transact(|it| Ok(vec![self.put(it, &call, None)?])),
        };
        changes.expect("every request is valid")
    }

    /// Checks that each durable change holds in `state`, or has been followed by a request that had seen it.
    pub(super) fn check(&self, state: &State) {
        for (key, promised) in &self.durable {
            let found = user_of(state, key);
            let holds = match (promised, &found) {
                (None, found) => found.is_none(),
                (Some(promised), Some(found)) => found.starts_with(promised),
                (Some(promised), None) => {
                    self.deleted.get(key).into_iter().flatten().any(|last| last.starts_with(promised))
                }
            };
            assert!(holds, "{key} was acknowledged as durable with {promised:?}, and now has {found:?}");
        }
    }

    /// Changes `leg`, or creates a new one.
    pub(super) fn put(
        &mut self,
        transaction: &mut Transaction<'_>,
        call: &str,
        leg: Option<&Key>,
    ) -> Result<LegChange, Problem> {
        self.count += 1;
        let count = self.count;
        let user = format!("{}{count}.", leg.and_then(|leg| user_of(transaction, leg)).unwrap_or_default());
        let (name, method, body) = match leg {
            Some(Key::Call(_, Part::Leg(name))) => {
                (name.to_string(), Method::Patch, format!(r#"{{"user": "{user}"}}"#))
            }
            _ => {
                let media = format!("10.0.{}.{}:4000", count / 200, 1 + count % 200);
                (format!("leg-{count}"), Method::Put, format!(r#"{{"user": "{user}", "media": "{media}"}}"#))
            }
        };
        transaction.write_leg((call, &name), request(method, &body), leg.is_none())?;
        Ok((Key::leg(call, &name), Some(user)))
    }

    /// `legs` are those that go with `key`.
    pub(super) fn delete(&mut self, state: &mut State, key: Key, legs: &[Key]) -> Result<Vec<LegChange>, Problem> {
        for leg in legs {
            self.deleted.entry(leg.clone()).or_default().extend(user_of(state, leg));
        }
        state.transact(|transaction| transaction.delete(key, IfMatch(None), CallRelease::Silent))?;
        Ok(legs.iter().map(|leg| (leg.clone(), None)).collect())
    }
}

fn user_of(state: &State, key: &Key) -> Option<String> {
    let Key::Call(call, Part::Leg(leg)) = key else { return None };
    Some(state.leg_spec((call, leg)).ok()?.user.to_string())
}
