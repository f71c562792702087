//! The one way in which records become entries, whatever their [source](crate::Source).

mod bearer;
mod call;
mod changes;
mod endpoint;
mod leg;
mod link;
mod session;

pub use call::LEGS_FOR_A_HOME;
