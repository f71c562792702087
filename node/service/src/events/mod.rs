//! What the workers report, in the form in which users read it.

mod failures;
mod kinds;
mod log;
mod types;

pub use kinds::channel_name;
pub(crate) use log::Excerpt;
pub use log::{Events, MAX_EVENTS_PER_READ, Reader};
pub use types::{EventType, TYPES};
