//! Port blocks beyond the pool, which are bound only when a leg needs one.
//!
//! The control plane binds a block here, on its own thread, and sends it to a worker as a request. A block stays bound
//! until the process exits. The next process keeps only the blocks that its legs use.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use socket2::Socket;

use crate::sockets::{BlockSockets, SOCKETS_PER_BLOCK};
use crate::{Block, Config, Request};

/// After a search has found every port in use, requests are refused for this long without another search.
const SEARCH_AGAIN_AFTER: Duration = Duration::from_secs(1);

/// The reasons why an extra block cannot be bound. Each message says what to change.
#[derive(Debug, thiserror::Error)]
pub enum ExtraBlockError {
    #[error("the node opens no ports beyond its --ports: give it more, or leave the option out")]
    Fixed,
    #[error("the ports {first}-{last} are all in use too: start the node with larger --ports")]
    Exhausted { first: u16, last: u16 },
    #[error(
        "the limit on file descriptors allows only {blocks} further port blocks: \
         raise it (ulimit -Hn, or LimitNOFILE in systemd)"
    )]
    Descriptors { blocks: usize },
    #[error("a further port block cannot be bound ({0})")]
    Bind(#[from] io::Error),
}

impl ExtraBlockError {
    pub fn is_port_in_use(&self) -> bool {
        matches!(self, Self::Bind(error) if error.kind() == io::ErrorKind::AddrInUse)
    }
}

/// A shared handle on the extra blocks of a node.
#[derive(Clone, Debug)]
pub struct ExtraBlocks(Arc<Mutex<State>>);

#[derive(Debug)]
struct State {
    config: Config,
    floating: bool,
    /// The media ports to try, in order. The list is filled at the first search.
    candidates: Vec<u16>,
    /// For each IP address, where the next search starts and when a search last found nothing.
    searches: HashMap<IpAddr, (usize, Option<Instant>)>,
    /// Sockets from the previous process that no leg has asked for yet.
    inherited: HashMap<SocketAddr, Socket>,
    /// The blocks in the order in which they were bound.
    bound: Vec<Arc<BlockSockets>>,
    max_blocks: usize,
    blocks_by_worker: Vec<u32>,
}

impl ExtraBlocks {
    /// `descriptors` is how many file descriptors the extra blocks may use.
    pub(crate) fn new(
        config: &Config,
        floating: bool,
        pool: &[Block],
        inherited: HashMap<SocketAddr, Socket>,
        descriptors: u64,
    ) -> Self {
        let count = |worker| pool.iter().filter(|block| block.worker == worker).count() as u32;
        Self(Arc::new(Mutex::new(State {
            config: config.clone(),
            floating,
            candidates: Vec::new(),
            searches: HashMap::new(),
            inherited,
            bound: Vec::new(),
            max_blocks: usize::try_from(descriptors).unwrap_or(usize::MAX) / SOCKETS_PER_BLOCK,
            blocks_by_worker: (0..config.cpus.len()).map(count).collect(),
        })))
    }

    /// Binds the next free block on `ip` whose media port is `allowed`. A worker must get the requests for its blocks
    /// in the order in which they were bound, and each before any leg on that block.
    pub fn bind_next(
        &self,
        ip: IpAddr,
        worker: usize,
        allowed: impl Fn(u16) -> bool,
    ) -> Result<(Block, Request), ExtraBlockError> {
        let mut state = self.state();
        let range = state.range()?;
        if state.candidates.is_empty() {
            state.candidates = candidates(&range, ephemeral_ports());
        }
        let exhausted = ExtraBlockError::Exhausted { first: *range.start(), last: *range.end() };
        let (start, failed) = state.searches.get(&ip).copied().unwrap_or_default();
        if failed.is_some_and(|failed| failed.elapsed() < SEARCH_AGAIN_AFTER) {
            return Err(exhausted);
        }
        for at in (start..state.candidates.len()).chain(0..start) {
            let port = state.candidates[at];
            if !allowed(port) {
                continue;
            }
            match state.bind(SocketAddr::new(ip, port), worker) {
                Err(error) if error.is_port_in_use() => {}
                outcome => {
                    state.searches.insert(ip, (at, None));
                    return outcome;
                }
            }
        }
        state.searches.insert(ip, (start, Some(Instant::now())));
        Err(exhausted)
    }

    /// Binds the block that a stored leg uses. Returns `None` if an extra block cannot have that media port.
    pub fn bind_at(&self, media: SocketAddr, worker: usize) -> Option<Result<(Block, Request), ExtraBlockError>> {
        let mut state = self.state();
        let is_candidate = starts(&state.range().ok()?).any(|port| port == media.port());
        is_candidate.then(|| state.bind(media, worker))
    }

    /// The blocks that have been bound, without the first `known`.
    pub fn bound_after(&self, known: usize) -> Vec<Arc<BlockSockets>> {
        self.state().bound[known..].to_vec()
    }

    /// Keeps sockets of the previous process for [`Self::bind_at`].
    pub fn inherit(&self, descriptors: Vec<std::os::fd::OwnedFd>) {
        self.state().inherited.extend(crate::inherited::by_address(descriptors));
    }

    /// Closes the sockets of the previous process that no leg has asked for.
    pub(crate) fn close_inherited(&self) {
        self.state().inherited = HashMap::new();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn range(&self) -> Result<RangeInclusive<u16>, ExtraBlockError> {
        self.config.further_ports.clone().ok_or(ExtraBlockError::Fixed)
    }

    fn bind(&mut self, media: SocketAddr, worker: usize) -> Result<(Block, Request), ExtraBlockError> {
        if self.bound.len() >= self.max_blocks {
            return Err(ExtraBlockError::Descriptors { blocks: self.max_blocks });
        }
        let sockets = Arc::new(BlockSockets::open(media, &self.config, self.floating, &mut self.inherited)?);
        self.bound.push(sockets.clone());
        let index = self.blocks_by_worker[worker];
        self.blocks_by_worker[worker] += 1;
        Ok((Block { media, worker, index }, Request::AddBlock(sockets)))
    }
}

/// The media port of each block that fits in the range.
pub(crate) fn starts(range: &RangeInclusive<u16>) -> impl Iterator<Item = u16> + use<> {
    let first = u32::from(*range.start());
    let last = u32::from(*range.end());
    (first.next_multiple_of(2)..).step_by(4).take_while(move |port| port + 2 <= last).map(|port| port as u16)
}

/// The range from which the kernel picks a port for a socket that asks for none. If the setting cannot be read, this is
/// Linux's default.
fn ephemeral_ports() -> RangeInclusive<u16> {
    let text = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
    let mut ends = text.split_whitespace().filter_map(|word| word.parse().ok());
    ends.next().zip(ends.next()).map_or(32_768..=60_999, |(first, last)| first..=last)
}

/// The media ports to try, from the highest down. Blocks in the kernel's ephemeral range come last, because any program
/// may be given one of their ports while the node restarts.
fn candidates(range: &RangeInclusive<u16>, ephemeral: RangeInclusive<u16>) -> Vec<u16> {
    let mut ports: Vec<_> = starts(range).collect();
    ports.sort_by_key(|&port| ((port..=port + 2).any(|port| ephemeral.contains(&port)), std::cmp::Reverse(port)));
    ports
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_that_touch_the_ephemeral_range_come_last() {
        assert_eq!(candidates(&(100..=119), 110..=60_999), [104, 100, 116, 112, 108]);
    }
}
