//! What the workers report, in the form in which users read it.

mod failures;
mod kinds;
mod log;

pub use kinds::channel_name;
pub(crate) use log::Excerpt;
pub use log::{Events, Reader, TYPES};
