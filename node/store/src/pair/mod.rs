//! A pair's keys in etcd, and the transactions that read and write them.

pub mod access;
pub mod claim;
pub mod layout;
pub mod scout;
pub mod snapshot;
pub mod writer;
