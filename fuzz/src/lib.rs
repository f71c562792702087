//! What the fuzz targets share. Each of them is a file in `targets`, and `seeds` makes their first inputs.

#![forbid(unsafe_code)]

mod choices;
mod config;
mod node;
mod packet;
mod script;
mod watch;

pub use choices::Choices;
pub use node::Node;
pub use packet::master_key;
