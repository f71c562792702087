//! `--egress`. The scenarios in the other modules also run by each way, as `Setup::Xdp` and `Setup::Packet`.

mod auto;
mod bpf;
mod frames;
mod lab;
mod start;
mod tables;
