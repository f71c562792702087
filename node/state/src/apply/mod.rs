//! The one way in which records become entries, whatever their [source](crate::Source).

mod bearer;
mod call;
mod changes;
mod endpoint;
mod leg;
mod link;
mod session;
