//! The SIP dialog of a private call through a proxy, as it is stored with the call.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Dialog {
    /// The names of the caller's and the callee's legs. They are the SIP tags, once those are known.
    pub parties: [Arc<str>; 2],
    pub answered: bool,
    /// The call's floor mode is `none` only because a party's SDP has no floor control.
    pub lacks_floor: bool,
    /// The forks of the first offer that have not failed, if the proxy names them.
    pub branches: Vec<Box<str>>,
    /// The forks that have failed. They are kept because a proxy may report a failure more than once.
    pub failed: Vec<Box<str>>,
}

impl Dialog {
    /// Returns 0 for the caller's tag and 1 for the callee's.
    pub fn side_of(&self, tag: Option<&str>) -> Option<usize> {
        self.parties.iter().position(|party| Some(&**party) == tag)
    }

    pub fn has_party(&self, name: &str) -> bool {
        self.side_of(Some(name)).is_some()
    }
}
