//! A request to create or change a resource.

use floorplane_model::{Body, IfMatch, Problem};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Put,
    Patch,
}

#[derive(Debug)]
pub struct WriteRequest<'a> {
    pub method: Method,
    pub body: Body,
    pub if_match: IfMatch<'a>,
}

impl WriteRequest<'_> {
    /// Takes the result of looking the resource up, and checks the precondition against it. A PUT creates a resource
    /// that is missing, and then this returns `None`. A PATCH does not.
    pub(crate) fn target<T>(&self, found: Result<T, Problem>, revision: fn(&T) -> u64) -> Result<Option<T>, Problem> {
        let current = if self.method == Method::Patch { Some(found?) } else { found.ok() };
        self.if_match.check(current.as_ref().map(revision))?;
        Ok(current)
    }

    /// What the body is merged into: the present resource for a PATCH, and the defaults (`None`) for a PUT.
    pub(crate) fn base<T>(&self, current: Option<T>) -> Option<T> {
        current.filter(|_| self.method == Method::Patch)
    }
}
