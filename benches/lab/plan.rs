//! Who has which address. All of them exist only inside the lab.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::str::FromStr;

pub(crate) const SUBJECT_IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
/// Every address in this /16 is local to the crowd's namespace, so sockets can be bound to it.
pub(crate) const REAL_NETWORK: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 0);
/// Frames for this /9 cross the link, and are counted and dropped.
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

    /// The members of one of many calls of this size.
    pub(crate) fn sinks(call: u32, size: u32) -> impl Iterator<Item = Self> {
        (call * size..(call + 1) * size).map(Self::sink)
    }

    /// A member whose sockets can be bound in the crowd's namespace.
    pub(crate) fn real(number: u32) -> Self {
        Self::at(REAL_NETWORK, number)
    }

    /// No other member has it.
    pub(crate) fn number(self) -> u32 {
        self.media.ip().to_bits() & 0x00ff_ffff
    }

    fn at(network: Ipv4Addr, number: u32) -> Self {
        let ip = Ipv4Addr::from_bits(network.to_bits() + 1 + number);
        Self { media: SocketAddrV4::new(ip, 4000), floor: SocketAddrV4::new(ip, 4002) }
    }
}

/// So many calls, each of one talker and so many listeners. Written as `10x100`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) calls: u32,
    pub(crate) listeners: u32,
}

impl Shape {
    pub(crate) fn talker(self, call: u32) -> Member {
        Member::real(3 * call)
    }

    /// The first and the last listener, which are real sockets.
    pub(crate) fn probes(self, call: u32) -> [Member; 2] {
        [1, 2].map(|place| Member::real(3 * call + place))
    }

    /// In the order in which a subject is told of them.
    pub(crate) fn listeners_of(self, call: u32) -> impl Iterator<Item = Member> {
        let [first, last] = self.probes(call);
        let between = (2..self.listeners).map(move |place| Member::sink(call * self.listeners + place));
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
        // Two listeners are real sockets, and the bare relay's ring holds a whole fan-out.
        let fits = (1..=1000).contains(&shape.calls) && (2..=4096).contains(&shape.listeners);
        fits.then_some(shape).ok_or("give 1 to 1000 calls, of 2 to 4096 listeners")
    }
}
