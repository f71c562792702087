//! The address plan of the lab. These addresses exist only inside its namespaces.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::str::FromStr;

pub(crate) const SERVER_IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
/// Every address in this /16 is local to the clients' namespace, so sockets can be bound to it.
pub(crate) const REAL_NETWORK: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 0);
/// Frames for this /9 cross the link, and are then counted and dropped. A member with such an address is a *sink*.
pub(crate) const SINK_NETWORK: Ipv4Addr = Ipv4Addr::new(10, 128, 0, 0);

/// One handset, with an IP address of its own.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Member {
    pub(crate) media: SocketAddrV4,
    pub(crate) floor: SocketAddrV4,
}

impl Member {
    /// A member that has no socket.
    pub(crate) fn sink(number: u32) -> Self {
        Self::at(SINK_NETWORK, number)
    }

    /// The sinks of one call, where all calls have this size.
    pub(crate) fn sinks(call: u32, size: u32) -> impl Iterator<Item = Self> {
        (call * size..(call + 1) * size).map(Self::sink)
    }

    /// A member whose sockets can be bound in the clients' namespace.
    pub(crate) fn real(number: u32) -> Self {
        Self::at(REAL_NETWORK, number)
    }

    pub(crate) fn is_sink(self) -> bool {
        *self.media.ip() >= SINK_NETWORK
    }

    /// A number that identifies the member.
    pub(crate) fn number(self) -> u32 {
        self.media.ip().to_bits() & 0x00ff_ffff
    }

    fn at(network: Ipv4Addr, number: u32) -> Self {
        let ip = Ipv4Addr::from_bits(network.to_bits() + 1 + number);
        Self { media: SocketAddrV4::new(ip, 4000), floor: SocketAddrV4::new(ip, 4002) }
    }
}

/// One talker, and the members who hear it, in the order in which they are added to the server.
#[derive(Debug)]
pub(crate) struct Stream {
    pub(crate) talker: Member,
    pub(crate) listeners: Vec<Member>,
}

impl Stream {
    /// The listeners' media addresses, separated by commas.
    pub(crate) fn destinations(&self) -> String {
        self.listeners.iter().map(|member| member.media.to_string()).collect::<Vec<_>>().join(",")
    }
}

/// The calls that a server is given.
#[derive(Debug)]
pub(crate) struct Calls {
    pub(crate) streams: Vec<Stream>,
    /// If this is set, each two consecutive streams are the directions of one private call without floor control.
    /// Otherwise each stream is a group call.
    pub(crate) are_private: bool,
}

/// A number of calls, each with one talker and the same number of listeners. It is written as `10x100`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) calls: u32,
    pub(crate) listeners: u32,
}

impl Shape {
    pub(crate) fn plan(self) -> Calls {
        let stream = |call| Stream { talker: self.talker(call), listeners: self.listeners_of(call).collect() };
        Calls { streams: (0..self.calls).map(stream).collect(), are_private: false }
    }

    pub(crate) fn talker(self, call: u32) -> Member {
        Member::real(3 * call)
    }

    /// The first and the last listener of a call, which have real sockets.
    pub(crate) fn probes(self, call: u32) -> [Member; 2] {
        [1, 2].map(|index| Member::real(3 * call + index))
    }

    /// The listeners of a call, in the order in which they are added to the server.
    pub(crate) fn listeners_of(self, call: u32) -> impl Iterator<Item = Member> {
        let [first, last] = self.probes(call);
        let between = (2..self.listeners).map(move |index| Member::sink(call * self.listeners + index));
        [first].into_iter().chain(between).chain([last])
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}x{}", self.calls, self.listeners)
    }
}

impl FromStr for Shape {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(calls, listeners): (&str, &str)| {
            Some(Self { calls: calls.parse().ok()?, listeners: listeners.parse().ok()? })
        };
        let shape = text.split_once('x').and_then(parse).ok_or("give calls and listeners, such as 10x100")?;
        // A call needs its two real listeners, and the bare relay's submission queue must hold a whole fan-out.
        let fits = (1..=1000).contains(&shape.calls) && (2..=4096).contains(&shape.listeners);
        fits.then_some(shape).ok_or("give 1 to 1000 calls, of 2 to 4096 listeners")
    }
}
