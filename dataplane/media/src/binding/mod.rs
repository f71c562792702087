//! Bindings to the codecs' libraries, each of which is loaded when it is first needed. Everything but the transcoding of
//! its codec works without it.

mod amr_wb;
mod opus;

pub(crate) use amr_wb::{AmrDecoder, AmrEncoder};
use floorplane_engine::Encoding;
pub(crate) use opus::{OpusDecoder, OpusEncoder};

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("{file} cannot be loaded: install {packages}, and start the node anew")]
pub struct MissingLibrary {
    file: &'static str,
    packages: &'static str,
}

/// Checks that the node can decode and encode this. The result stays the same for the life of the process.
pub fn check_codec(encoding: Encoding) -> Result<(), MissingLibrary> {
    let missing = match encoding {
        Encoding::AmrWb => amr_wb::LIBRARIES.as_ref().err(),
        Encoding::Opus => opus::LIBRARY.as_ref().err(),
        Encoding::Pcmu | Encoding::Pcma => None,
    };
    missing.copied().map_or(Ok(()), Err)
}
