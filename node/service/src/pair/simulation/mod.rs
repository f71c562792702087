//! A seeded simulation of a pair, in virtual time.
//!
//! Each node has the real machine, state, writer and transactions. Only the network, etcd, the timers and the service's
//! group commit are made up. Nodes crash and freeze, the address moves, and etcd is cut off, late, full or compacted.
//! Meanwhile a controller sends changes to every node that serves. This must hold:
//!
//! - Only the holder of the newest epoch changes records, and the fencing token never goes back.
//! - A node serves only while it has the address. Without etcd both nodes may serve, since the address alone decides.
//! - Once both have reached a working etcd for some seconds, exactly one node serves, even if both have the address.
//! - In the end both nodes and etcd have the same records, and no change that was acknowledged as durable is lost.

mod controller;
mod etcd;
mod network;
mod node;
mod scenario;
