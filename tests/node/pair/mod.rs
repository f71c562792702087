//! `--state etcd://…`: on the whole site of `tools/deploy`, and against one etcd on loopback.

mod crew;
pub(crate) mod etcd;
mod faults;
mod keys;
mod ledger;
mod links;
mod media;
mod merges;
mod partitions;
mod site;
mod standby;
mod store;
