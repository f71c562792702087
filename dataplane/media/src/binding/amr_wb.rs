//! The bindings to opencore-amrwb and vo-amrwbenc.

use std::ffi::{c_int, c_void};
use std::ptr::NonNull;
use std::sync::LazyLock;

use floorplane_wire::amr_wb::Modes;
use libloading::Library;

use super::MissingLibrary;
use crate::WIDE;
use crate::payload::AmrFrame;

const DECODER: &str = "libopencore-amrwb.so.0";
const ENCODER: &str = "libvo-amrwbenc.so.0";
const PACKAGES: &str = "the packages libopencore-amrwb0 and libvo-amrwbenc0";
/// The modes in the order in which they are chosen. The first is 12.65 kbit/s, the lowest with the full quality of
/// wideband speech.
const PREFERRED_MODES: [u8; 9] = [2, 3, 4, 5, 6, 7, 8, 1, 0];
/// Well above the longest frame, of 61 octets.
const BUFFER_BYTES: usize = 128;

type Init = unsafe extern "C" fn() -> *mut c_void;
type Exit = unsafe extern "C" fn(*mut c_void);
type Decode = unsafe extern "C" fn(*mut c_void, *const u8, *mut i16, c_int);
type Encode = unsafe extern "C" fn(*mut c_void, c_int, *const i16, *mut u8, c_int) -> c_int;
type Libraries = (Functions<Decode>, Functions<Encode>);

pub(super) static LIBRARIES: LazyLock<Result<Libraries, MissingLibrary>> = LazyLock::new(|| {
    // SAFETY: the types are those that dec_if.h and enc_if.h declare, and a library's major version fixes them.
    unsafe {
        let decoder = load(DECODER, ["D_IF_init", "D_IF_decode", "D_IF_exit"])?;
        Ok((decoder, load(ENCODER, ["E_IF_init", "E_IF_encode", "E_IF_exit"])?))
    }
});

#[derive(Debug)]
pub(super) struct Functions<F> {
    init: Init,
    code: F,
    exit: Exit,
    _library: Library,
}

/// # Safety
///
/// The three functions must have the types `Init`, `F` and `Exit`.
unsafe fn load<F: Copy>(file: &'static str, [init, code, exit]: [&str; 3]) -> Result<Functions<F>, MissingLibrary> {
    // SAFETY: neither library runs code of its own when it is loaded. The caller answers for the types, and the
    // pointers are kept together with the library.
    let loaded = unsafe {
        Library::new(file).and_then(|library| {
            let init = *library.get(init)?;
            let code = *library.get(code)?;
            let exit = *library.get(exit)?;
            Ok(Functions { init, code, exit, _library: library })
        })
    };
    loaded.map_err(|_| MissingLibrary { file, packages: PACKAGES })
}

/// The state that a library keeps for one stream.
#[derive(Debug)]
struct State<F: 'static> {
    pointer: NonNull<c_void>,
    functions: &'static Functions<F>,
}

impl<F> State<F> {
    fn new(functions: &'static Functions<F>) -> Option<Self> {
        // SAFETY: it takes nothing, and returns memory of its own or null.
        Some(Self { pointer: NonNull::new(unsafe { (functions.init)() })?, functions })
    }
}

impl<F> Drop for State<F> {
    fn drop(&mut self) {
        // SAFETY: the pointer is from the same library's `init`, and is not used again.
        unsafe { (self.functions.exit)(self.pointer.as_ptr()) }
    }
}

#[derive(Debug)]
pub(crate) struct AmrDecoder {
    state: State<Decode>,
    has_had_speech: bool,
}

impl AmrDecoder {
    pub(crate) fn new() -> Option<Self> {
        State::new(&LIBRARIES.as_ref().ok()?.0).map(|state| Self { state, has_had_speech: false })
    }

    pub(crate) fn decode(&mut self, frame: &AmrFrame) -> [i16; WIDE] {
        let (mut input, mut samples) = ([0; BUFFER_BYTES], [0; WIDE]);
        // If its first frame is comfort noise or a loss, the library produces sound from memory that it has not
        // initialised.
        self.has_had_speech |= frame.is_speech();
        if !self.has_had_speech {
            return samples;
        }
        input[..frame.bytes().len()].copy_from_slice(frame.bytes());
        // SAFETY: the state is ours alone. The library is told no length: it reads as much as the frame's type calls
        // for. An `AmrFrame` has a type that exists, and the buffer is longer than any. It writes 320 samples.
        unsafe {
            (self.state.functions.code)(self.state.pointer.as_ptr(), input.as_mut_ptr(), samples.as_mut_ptr(), 0)
        };
        samples
    }
}

#[derive(Debug)]
pub(crate) struct AmrEncoder(State<Encode>);

impl AmrEncoder {
    pub(crate) fn new() -> Option<Self> {
        State::new(&LIBRARIES.as_ref().ok()?.1).map(Self)
    }

    /// Encodes one frame in one of `modes`. DTX is off, so that a stream has a packet for every frame.
    pub(crate) fn encode(&mut self, mut samples: [i16; WIDE], modes: Modes) -> Option<AmrFrame> {
        let mode = PREFERRED_MODES.into_iter().find(|&mode| modes.contains(mode)).unwrap_or(PREFERRED_MODES[0]);
        let mut out = [0; BUFFER_BYTES];
        let state = self.0.pointer.as_ptr();
        // SAFETY: the state is ours alone. It reads 320 samples, which it may also change, and writes one frame.
        let length = unsafe { (self.0.functions.code)(state, mode.into(), samples.as_mut_ptr(), out.as_mut_ptr(), 0) };
        let (&header, speech) = out.get(..usize::try_from(length).ok()?)?.split_first()?;
        AmrFrame::split(header, speech).map(|(frame, _)| frame)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Generates frames of any type, whose bits are all ones, all zeros or random.
    fn frames() -> impl Strategy<Value = Vec<AmrFrame>> {
        let bits = prop_oneof![Just(vec![0; 60]), Just(vec![0xff; 60]), prop::collection::vec(any::<u8>(), 60)];
        let frame = (prop_oneof![3 => 0..9_u8, 1 => Just(9), 1 => Just(15)], bits);
        prop::collection::vec(frame.prop_map(|(kind, bits)| AmrFrame::split(kind << 3 | 4, &bits).unwrap().0), 40)
    }

    proptest! {
            #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(24_380), failure_persistence: None, cases: 16, ..Default::default() })]

            /// Two decoders would give different output if they read memory that is not theirs or that they have not
            /// initialised.
            #[test]
            fn the_libraries_make_their_output_of_their_input_alone(frames in frames()) {
    let [mut one, mut other] = [(); 2].map(|()| AmrDecoder::new().unwrap());
    let mut encoder = AmrEncoder::new().unwrap();
                for frame in &frames {
                    let samples = one.decode(frame);
                    prop_assert_eq!(samples, other.decode(frame));
                    prop_assert_eq!(encoder.encode(samples, Modes::ALL).unwrap().bytes().len(), 33);
                }
            }
        }
}
