//! `If-Match` (RFC 9110 §13.1.1), against a resource's revision.

use crate::problem::{Code, Problem};

/// The header's value, if the request has one.
#[derive(Clone, Copy, Debug, Default)]
pub struct IfMatch<'a>(pub Option<&'a str>);

impl IfMatch<'_> {
    /// `revision` is `None` for a resource that does not exist. The quotes of a tag may be left out.
    pub fn check(self, revision: Option<u64>) -> Result<(), Problem> {
        let Some(tags) = self.0 else { return Ok(()) };
        let Some(revision) = revision else {
            return Err(Problem::new(Code::PreconditionFailed, "If-Match was given, and the resource does not exist"));
        };
        if tags.split(',').map(str::trim).any(|tag| tag == "*" || tag.trim_matches('"').parse() == Ok(revision)) {
            return Ok(());
        }
        Err(Problem::new(Code::PreconditionFailed, format!("If-Match is stale: the revision is now {revision}")))
    }
}
