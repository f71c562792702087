//! What each route does, apart from HTTP itself.

mod answer;
mod batch;
mod batch_body;
mod dispatch;
mod execute;
mod openapi;
mod poll;
mod schemas;
mod target;

pub(crate) use answer::Answer;
pub(crate) use batch::MAX_BATCH_BYTES;
pub(crate) use dispatch::{MAX_BODY_BYTES, Request};
pub(crate) use execute::execute;
pub(crate) use target::{Query, Route};
