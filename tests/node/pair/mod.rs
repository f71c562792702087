//! Pairs with `--state etcd://…`. Some tests use the whole site of `tools/deploy`, and others one etcd member on
//! loopback.

mod churn;
pub(crate) mod etcd;
mod faults;
mod keys;
mod links;
mod media;
mod members;
mod merges;
mod partitions;
mod site;
mod standby;
mod store;
