//! `--egress xdp`. The scenarios of the other files run on it too, as `Setup::Xdp`.

mod frames;
mod lab;
mod start;
mod tables;
