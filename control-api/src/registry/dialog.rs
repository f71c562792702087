//! Who the two parties of a proxied call are, while the proxy tries one callee after another or several at once.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::Signal;

/// Forks beyond so many are not told apart.
const MOST_BRANCHES: usize = 32;

/// It is part of its call's [record](super::record).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Dialog {
    /// The names of the caller's and the callee's legs: their tags, once they are known.
    pub(super) parties: [Arc<str>; 2],
    pub(super) answered: bool,
    /// The call's floor mode is `none` only because of the parties' SDP.
    pub(super) lacks_floor: bool,
    /// The forks of the first offer that have not failed, if the proxy names them.
    branches: Vec<Box<str>>,
    /// Those that have. A proxy may say so more than once.
    failed: Vec<Box<str>>,
}

impl Dialog {
    pub(super) fn new(caller: &str, callee: Option<&str>) -> Self {
        let callee = callee.unwrap_or(if caller == "callee" { "called" } else { "callee" });
        let parties = [caller.into(), callee.into()];
        Self { parties, answered: false, lacks_floor: false, branches: Vec::new(), failed: Vec::new() }
    }

    pub(super) fn with_answer(self, answered: bool) -> Self {
        Self { answered, ..self }
    }

    pub(super) fn has_party(&self, name: &str) -> bool {
        self.side_of(Some(name)).is_some()
    }

    pub(super) fn side_of(&self, tag: Option<&str>) -> Option<usize> {
        self.parties.iter().position(|party| Some(&**party) == tag)
    }

    /// Whether another callee may answer the first offer too.
    pub(super) fn is_forked(&self) -> bool {
        self.branches.len() > 1
    }

    pub(super) fn note_offer(&mut self, signal: &Signal) {
        match signal.branch.as_deref() {
            // Within a dialog, the forking is over.
            _ if signal.to_tag.is_some() => self.branches.clear(),
            Some(branch)
                if self.branches.len() + self.failed.len() < MOST_BRANCHES
                    && !self.branches.contains(&branch.into()) =>
            {
                self.branches.push(branch.into());
            }
            _ => {}
        }
    }

    /// Whether a `delete` is for the call, and not for a fork that has lost or failed.
    pub(super) fn ends_with(&mut self, signal: &Signal) -> Result<(), &'static str> {
        const OTHER_BRANCH: &str = "the call goes on by another branch";
        let tags = [&signal.from_tag, &signal.to_tag].map(Option::as_deref);
        let (given, known) = (tags.iter().flatten().count(), tags.iter().filter_map(|&tag| self.side_of(tag)).count());
        let is_named = |branch: &str| Some(branch) == signal.branch.as_deref();
        match self.branches.iter().position(|branch| is_named(branch)) {
            _ if signal.leg.is_some() => Ok(()),
            _ if given > 0 && known == 0 => Err("neither party of the call has this tag"),
            Some(index) if self.branches.len() > 1 => {
                self.failed.push(self.branches.swap_remove(index));
                Err(OTHER_BRANCH)
            }
            None if self.failed.iter().any(|branch| is_named(branch)) => Err(OTHER_BRANCH),
            None if self.answered && known < given => Err("the call goes on with another callee"),
            _ => Ok(()),
        }
    }
}
