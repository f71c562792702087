//! The real machine, as the state sees it.

use std::collections::HashMap;
use std::hash::Hash;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Once;
use std::time::{Duration, Instant};

use floorplane_model::Host;
use floorplane_runtime::{ExtraBlockError, ExtraBlocks, Request, host};
use floorplane_state::{BindError, Block, Machine};
use parking_lot::Mutex;

/// Finding out whether an address is local or has a route takes several system calls, and a gateway's legs all have one
/// IP address. So an answer is used again for at most this long.
const ANSWER_LIFETIME: Duration = Duration::from_millis(100);

/// The kernel's recent answers to one kind of question, and when the first of them was given.
#[derive(Debug)]
struct Answers<Question>(Mutex<(Instant, HashMap<Question, bool>)>);

impl<Question: Eq + Hash> Answers<Question> {
    fn new() -> Self {
        Self(Mutex::new((Instant::now(), HashMap::new())))
    }

    fn get(&self, question: Question, ask: impl FnOnce() -> bool) -> bool {
        let (since, answers) = &mut *self.0.lock();
        if since.elapsed() >= ANSWER_LIFETIME {
            *since = Instant::now();
            answers.clear();
        }
        *answers.entry(question).or_insert_with(ask)
    }
}

#[derive(Debug)]
pub(crate) struct SystemMachine {
    pub(crate) extra_blocks: ExtraBlocks,
    /// The blocks that have been bound, and that the state has not taken yet.
    bound: Mutex<Vec<Block>>,
    /// The requests that give such blocks to their workers.
    unsent: Mutex<Vec<(usize, Request)>>,
    local_addresses: Answers<IpAddr>,
    /// By source and destination.
    routes: Answers<[IpAddr; 2]>,
    first_further_block: Once,
}

impl SystemMachine {
    pub(crate) fn new(extra_blocks: ExtraBlocks) -> Self {
        Self {
            extra_blocks,
            bound: Mutex::default(),
            unsent: Mutex::default(),
            local_addresses: Answers::new(),
            routes: Answers::new(),
            first_further_block: Once::new(),
        }
    }

    /// Each request must be sent to its worker before the state's next commands.
    pub(crate) fn take_block_requests(&self) -> Vec<(usize, Request)> {
        std::mem::take(&mut self.unsent.lock())
    }

    fn note_bound(
        &self,
        outcome: Result<(floorplane_runtime::Block, Request), ExtraBlockError>,
    ) -> Result<Block, BindError> {
        let (block, request) =
            outcome.map_err(|error| BindError { cause: error.to_string(), is_port_in_use: error.is_port_in_use() })?;
        self.first_further_block.call_once(|| {
            tracing::warn!(
                first = %block.media,
                "the default ports cannot tell so many legs behind NATs or at one address apart, so further ones are in \
                 use: a firewall must let in UDP to them"
            );
        });
        self.unsent.lock().push((block.worker, request));
        self.bound.lock().push(block_of(&block));
        Ok(block_of(&block))
    }
}

pub(crate) fn block_of(block: &floorplane_runtime::Block) -> Block {
    Block { media: block.media, worker: block.worker, index: block.index }
}

impl Machine for SystemMachine {
    fn bind_next(&self, ip: IpAddr, worker: usize, allowed: &dyn Fn(u16) -> bool) -> Result<Block, BindError> {
        self.note_bound(self.extra_blocks.bind_next(ip, worker, allowed))
    }

    fn bind_at(&self, media: SocketAddr, worker: usize) -> Option<Result<Block, BindError>> {
        self.extra_blocks.bind_at(media, worker).map(|outcome| self.note_bound(outcome))
    }

    fn take_bound_blocks(&self) -> Vec<Block> {
        std::mem::take(&mut self.bound.lock())
    }
}

impl Host for SystemMachine {
    fn random(&self) -> u64 {
        getrandom::u64().expect("the kernel has random numbers")
    }

    fn check_codec(&self, encoding: floorplane_engine::Encoding) -> Result<(), String> {
        floorplane_runtime::check_codec(encoding).map_err(|missing| missing.to_string())
    }

    fn is_local(&self, ip: IpAddr) -> bool {
        self.local_addresses.get(ip, || host::is_local(ip))
    }

    /// Connecting a UDP socket looks the route up, and sends no packet.
    fn has_route(&self, from: IpAddr, to: SocketAddr) -> bool {
        self.routes.get([from, to.ip()], || {
            let Ok(socket) = UdpSocket::bind((from, 0)) else { return true };
            !socket.connect(to).is_err_and(|error| {
                matches!(
                    error.kind(),
                    ErrorKind::NetworkUnreachable | ErrorKind::HostUnreachable | ErrorKind::InvalidInput
                )
            })
        })
    }

    fn interface_named(&self, name: &str) -> Option<u32> {
        host::interface_named(name)
    }

    fn interface_with(&self, ip: IpAddr) -> Option<u32> {
        host::interface_with(ip)
    }

    fn interface_for(&self, ip: IpAddr) -> Option<u32> {
        host::interface_for(ip)
    }
}
