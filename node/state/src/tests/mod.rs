//! Seeded runs of random requests, and stories of the faults that the state must not have.

mod node;
mod properties;
mod requests;
mod stories;
