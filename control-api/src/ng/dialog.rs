//! Who the two parties of a proxied call are, while the proxy tries one callee after another or several at once.

use floorplane_model::Dialog;

use super::signal::Signal;

/// A dialog remembers at most this many forks of an offer.
const MAX_BRANCHES: usize = 32;

/// Until the callee's tag is known, its leg has a placeholder name.
pub(super) fn new(caller: &str, callee: Option<&str>) -> Dialog {
    let callee = callee.unwrap_or(if caller == "callee" { "called" } else { "callee" });
    Dialog { parties: [caller.into(), callee.into()], ..Dialog::default() }
}

pub(super) fn note_offer(dialog: &mut Dialog, signal: &Signal) {
    if signal.to_tag.is_some() {
        // An offer within the dialog shows that the forking is over.
        dialog.branches.clear();
    } else if let Some(branch) = signal.branch.as_deref()
        && dialog.branches.len() + dialog.failed.len() < MAX_BRANCHES
        && !dialog.branches.contains(&branch.into())
    {
        dialog.branches.push(branch.into());
    }
}

/// Checks that a `delete` is for the call, and not for a fork that has lost or failed. The error is a warning for the proxy.
pub(super) fn check_delete(dialog: &mut Dialog, signal: &Signal) -> Result<(), &'static str> {
    const OTHER_BRANCH: &str = "the call goes on by another branch";
    let tags = [&signal.from_tag, &signal.to_tag].map(Option::as_deref);
    let given = tags.iter().flatten().count();
    let known = tags.iter().filter_map(|&tag| dialog.side_of(tag)).count();
    let is_named = |branch: &str| Some(branch) == signal.branch.as_deref();
    match dialog.branches.iter().position(|branch| is_named(branch)) {
        _ if signal.leg.is_some() => Ok(()),
        _ if given > 0 && known == 0 => Err("neither party of the call has this tag"),
        Some(index) if dialog.branches.len() > 1 => {
            dialog.failed.push(dialog.branches.swap_remove(index));
            Err(OTHER_BRANCH)
        }
        None if dialog.failed.iter().any(|branch| is_named(branch)) => Err(OTHER_BRANCH),
        None if dialog.answered && known < given => Err("the call goes on with another callee"),
        _ => Ok(()),
    }
}
