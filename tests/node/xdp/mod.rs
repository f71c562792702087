//! `--egress xdp`. The scenarios in the other modules also run with it, as `Setup::Xdp`.

mod frames;
mod lab;
mod start;
mod tables;
