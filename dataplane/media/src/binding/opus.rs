//! The binding to libopus. The library resamples and mixes the channels down, so all sound here is mono at 16 kHz.

use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};
use std::sync::LazyLock;

use libloading::Library;

use super::MissingLibrary;
use crate::WIDE;

const MISSING: MissingLibrary = MissingLibrary { file: "libopus.so.0", packages: "the package libopus0" };
const RATE_HZ: i32 = 16_000;
/// A packet holds at most 120 ms.
const MAX_SAMPLES: usize = 6 * WIDE;
/// `OPUS_APPLICATION_VOIP`.
const APPLICATION: c_int = 2048;
/// `OPUS_SET_BITRATE` and `OPUS_SET_COMPLEXITY`, with their values. RFC 7587 §3.1.1 advises 16 to 20 kbit/s for wideband
/// speech.
const SETTINGS: [(c_int, i32); 2] = [(4002, 20_000), (4010, 5)];

#[derive(Debug)]
pub(super) struct Functions {
    decoder_create: unsafe extern "C" fn(i32, c_int, *mut c_int) -> *mut c_void,
    decode: unsafe extern "C" fn(*mut c_void, *const u8, i32, *mut i16, c_int, c_int) -> c_int,
    decoder_destroy: unsafe extern "C" fn(*mut c_void),
    encoder_create: unsafe extern "C" fn(i32, c_int, c_int, *mut c_int) -> *mut c_void,
    encoder_ctl: unsafe extern "C" fn(*mut c_void, c_int, ...) -> c_int,
    encode: unsafe extern "C" fn(*mut c_void, *const i16, c_int, *mut u8, i32) -> i32,
    encoder_destroy: unsafe extern "C" fn(*mut c_void),
    _library: Library,
}

pub(super) static LIBRARY: LazyLock<Result<Functions, MissingLibrary>> = LazyLock::new(|| load().map_err(|_| MISSING));

fn load() -> Result<Functions, libloading::Error> {
    // SAFETY: the library runs no code of its own when it is loaded. The types are those that opus.h declares, which its
    // major version fixes, and the pointers are kept together with the library.
    unsafe {
        let library = Library::new(MISSING.file)?;
        Ok(Functions {
            decoder_create: *library.get("opus_decoder_create")?,
            decode: *library.get("opus_decode")?,
            decoder_destroy: *library.get("opus_decoder_destroy")?,
            encoder_create: *library.get("opus_encoder_create")?,
            encoder_ctl: *library.get("opus_encoder_ctl")?,
            encode: *library.get("opus_encode")?,
            encoder_destroy: *library.get("opus_encoder_destroy")?,
            _library: library,
        })
    }
}

#[derive(Debug)]
pub(crate) struct OpusDecoder {
    state: NonNull<c_void>,
    functions: &'static Functions,
    /// What has been decoded from the start of the next frame on. A packet may be shorter or longer than a frame.
    decoded: Vec<i16>,
}

impl OpusDecoder {
    pub(crate) fn new() -> Option<Self> {
        let functions = LIBRARY.as_ref().ok()?;
        // SAFETY: it returns memory of its own or null, and accepts null as the place for its error code.
        let state = NonNull::new(unsafe { (functions.decoder_create)(RATE_HZ, 1, ptr::null_mut()) })?;
        Some(Self { state, functions, decoded: Vec::new() })
    }

    /// Returns the next frame, given the packets that begin in it, each with the sample at which it does. Whatever is
    /// missing or cannot be decoded is concealed.
    pub(crate) fn decode(&mut self, packets: &[(usize, Vec<u8>)]) -> [i16; WIDE] {
        for (start, packet) in packets {
            self.conceal_until(*start);
            self.decoded.truncate(*start);
            self.append(packet, MAX_SAMPLES);
        }
        self.conceal_until(WIDE);
        let frame = std::array::from_fn(|index| self.decoded[index]);
        self.decoded.drain(..WIDE);
        frame
    }

    fn conceal_until(&mut self, end: usize) {
        if self.decoded.len() < end {
            self.append(&[], end - self.decoded.len());
            self.decoded.resize(end, 0);
        }
    }

    /// Decodes at most `samples`. An empty packet stands for the loss of exactly that many.
    fn append(&mut self, packet: &[u8], samples: usize) {
        let start = self.decoded.len();
        self.decoded.resize(start + samples, 0);
        let (state, out) = (self.state.as_ptr(), self.decoded[start..].as_mut_ptr());
        // SAFETY: the state is ours alone, and the library is told the length of both buffers.
        let count =
            unsafe { (self.functions.decode)(state, packet.as_ptr(), packet.len() as i32, out, samples as c_int, 0) };
        self.decoded.truncate(start + usize::try_from(count).unwrap_or(0));
    }
}

impl Drop for OpusDecoder {
    fn drop(&mut self) {
        // SAFETY: the pointer is from `opus_decoder_create`, and is not used again.
        unsafe { (self.functions.decoder_destroy)(self.state.as_ptr()) }
    }
}

#[derive(Debug)]
pub(crate) struct OpusEncoder {
    state: NonNull<c_void>,
    functions: &'static Functions,
}

impl OpusEncoder {
    pub(crate) fn new() -> Option<Self> {
        let functions = LIBRARY.as_ref().ok()?;
        // SAFETY: it returns memory of its own or null, and accepts null as the place for its error code.
        let state = NonNull::new(unsafe { (functions.encoder_create)(RATE_HZ, 1, APPLICATION, ptr::null_mut()) })?;
        for (request, value) in SETTINGS {
            // SAFETY: the state is ours alone, and each of these requests takes one 32-bit integer.
            unsafe { (functions.encoder_ctl)(state.as_ptr(), request, value) };
        }
        Some(Self { state, functions })
    }

    /// Encodes one frame as a packet that fits `out`, and returns its length. That is zero after an error.
    pub(crate) fn encode(&mut self, samples: &[i16; WIDE], out: &mut [u8]) -> usize {
        let (state, room) = (self.state.as_ptr(), out.len() as i32);
        // SAFETY: the state is ours alone, and the library is told the length of both buffers.
        let length = unsafe { (self.functions.encode)(state, samples.as_ptr(), WIDE as c_int, out.as_mut_ptr(), room) };
        usize::try_from(length).unwrap_or(0)
    }
}

impl Drop for OpusEncoder {
    fn drop(&mut self) {
        // SAFETY: the pointer is from `opus_encoder_create`, and is not used again.
        unsafe { (self.functions.encoder_destroy)(self.state.as_ptr()) }
    }
}
