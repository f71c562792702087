//! Reading resources, and the actions that change only what the workers hold.

mod actions;
mod paging;
mod query;
mod views;

pub use paging::Paging;
pub use query::Query;
