//! A state on a machine that exists only in memory, for simulations and fuzzers.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use floorplane_model::{Body, Host, IfMatch};

use crate::machine::{BindError, Block, Machine};
use crate::plan::{Method, WriteRequest};
use crate::state::{Config, State, Storage};

/// The media address of every such state.
pub const MEDIA_IP: [u8; 4] = [192, 0, 2, 1];
/// The media port of the first block. Each further block is four ports higher.
pub const FIRST_PORT: u16 = 20_000;

/// It has every route and the codec libraries, and binds no further blocks. Its random numbers follow from a seed.
#[derive(Debug)]
struct FakeMachine(AtomicU64);

/// A state whose blocks are dealt out to the workers in turn.
pub fn state(workers: usize, blocks: usize, storage: Storage, seed: u64) -> State {
    let ip = IpAddr::from(MEDIA_IP);
    let block = |number: usize| Block {
        media: SocketAddr::new(ip, FIRST_PORT + 4 * number as u16),
        worker: number % workers,
        index: (number / workers) as u32,
    };
    let config = Config {
        workers,
        media_ips: vec![ip.to_string().parse().expect("it is a unicast address")],
        blocks: (0..blocks).map(block).collect(),
        control_addresses: Vec::new(),
        has_large_send_buffers: true,
        has_recorders: true,
        max_legs: 1_000_000,
        storage,
        refuses_floor_keys: false,
    };
    State::new(config, Arc::new(FakeMachine(seed.into())))
}

/// A request without a precondition.
///
/// # Panics
///
/// If `json` is not a JSON object.
pub fn request(method: Method, json: &str) -> WriteRequest<'static> {
    WriteRequest { method, body: Body::parse(json.as_bytes()).expect("the body is an object"), if_match: IfMatch(None) }
}

impl Host for FakeMachine {
    fn random(&self) -> u64 {
        // Multiplying a counter by a large odd number spreads it over all bits, which is random enough for ids.
        (self.0.fetch_add(1 << 32 | 1, Relaxed) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32)
    }

    fn check_codec(&self, _: floorplane_engine::Encoding) -> Result<(), String> {
        Ok(())
    }

    fn is_local(&self, ip: IpAddr) -> bool {
        ip == IpAddr::from(MEDIA_IP)
    }

    fn has_route(&self, _: IpAddr, _: SocketAddr) -> bool {
        true
    }

    fn interface_named(&self, _: &str) -> Option<u32> {
        Some(1)
    }

    fn interface_with(&self, ip: IpAddr) -> Option<u32> {
        self.is_local(ip).then_some(1)
    }

    fn interface_for(&self, ip: IpAddr) -> Option<u32> {
        self.interface_with(ip)
    }
}

impl Machine for FakeMachine {
    fn bind_next(&self, _: IpAddr, _: usize, _: &dyn Fn(u16) -> bool) -> Result<Block, BindError> {
        Err(BindError { cause: "this machine has no further ports".into(), is_port_in_use: false })
    }

    fn bind_at(&self, _: SocketAddr, _: usize) -> Option<Result<Block, BindError>> {
        None
    }

    fn take_bound_blocks(&self) -> Vec<Block> {
        Vec::new()
    }
}
