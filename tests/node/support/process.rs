//! The product's binary, and the kit's child processes.

use std::process::Command;

pub(crate) use floorplane_test_kit::process::{Ended, Process, tool, without_options};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_floorplane");

/// A command for the product, without any options from the developer's own environment.
pub(crate) fn floorplane() -> Command {
    without_options(Command::new(BINARY))
}
