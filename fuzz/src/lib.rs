//! Code that the fuzz targets share. Each target is a file in `targets`, and the `seeds` program writes their first
//! inputs.

#![forbid(unsafe_code)]

mod choices;
mod config;
mod node;
mod output_check;
mod packet;
mod script;

pub use choices::Choices;
pub use node::Node;
pub use packet::master_key;
