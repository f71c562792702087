//! Who the two parties of a proxied call are, while the proxy tries one callee after another or several at once.

use floorplane_model::Dialog;

use crate::ng::Signal;

/// Forks beyond so many are not told apart.
const MOST_BRANCHES: usize = 32;

pub(super) trait DialogRules {
    fn new(caller: &str, callee: Option<&str>) -> Self;
    fn with_answer(self, answered: bool) -> Self;
    fn is_forked(&self) -> bool;
    fn note_offer(&mut self, signal: &Signal);
    fn ends_with(&mut self, signal: &Signal) -> Result<(), &'static str>;
}

impl DialogRules for Dialog {
    fn new(caller: &str, callee: Option<&str>) -> Self {
        let callee = callee.unwrap_or(if caller == "callee" { "called" } else { "callee" });
        let parties = [caller.into(), callee.into()];
        Self { parties, answered: false, lacks_floor: false, branches: Vec::new(), failed: Vec::new() }
    }

    fn with_answer(self, answered: bool) -> Self {
        Self { answered, ..self }
    }

    /// Whether another callee may answer the first offer too.
    fn is_forked(&self) -> bool {
        self.branches.len() > 1
    }

    fn note_offer(&mut self, signal: &Signal) {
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
    fn ends_with(&mut self, signal: &Signal) -> Result<(), &'static str> {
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
