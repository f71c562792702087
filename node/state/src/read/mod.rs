//! Reading resources, and the actions that change only what the workers hold.

mod actions;
mod all_legs;
mod dialogs;
mod paging;
mod query;
mod views;

pub use dialogs::LegTraffic;
pub use paging::Paging;
pub use query::Query;
