//! Datagrams that a node must drop. They are built beforehand, and sent repeatedly in a random order.

use std::net::{SocketAddr, UdpSocket};

use anyhow::Context;
use floorplane_wire::MAX_DATAGRAM_BYTES;
use floorplane_wire::mcpt::{Message, MessageType};
use oorandom::Rand32;

use crate::clients::{Sockets, speech, ssrc};
use crate::floor_port::FloorPort;
use crate::kernel;
use crate::key::Key;
use crate::node::Local;

/// The largest UDP payload that crosses the link in one frame.
const MAX_PAYLOAD_BYTES: u32 = 1472;
/// The lowest SRTCP index of a forged message. It is far ahead of the member's own, so a node that accepted it would
/// then reject the member's real messages as replays.
const FORGED_INDEX: u32 = 1 << 29;

#[derive(Debug)]
pub(crate) struct Garbage {
    /// How many datagrams each batch has.
    batch_len: usize,
    sockets: Vec<UdpSocket>,
    batches: Vec<Batch>,
    random: Rand32,
}

/// Datagrams of one kind and length, which are sent by one system call.
#[derive(Debug)]
struct Batch {
    socket: usize,
    to: SocketAddr,
    datagrams: Vec<u8>,
}

impl Garbage {
    pub(crate) fn new(batch_len: usize) -> Self {
        Self { batch_len, sockets: Vec::new(), batches: Vec::new(), random: Rand32::new(1) }
    }

    /// Adds five kinds of junk for each of the two ports: random bytes, a valid header followed by random bytes,
    /// speech, a Floor Request, and a datagram that is too long.
    pub(crate) fn add_mixed(&mut self, call: u32, from: &Sockets, to: Local) -> anyhow::Result<()> {
        let speech = speech(call as usize, 0);
        let request = Message::new(MessageType::Request, ssrc(call as usize));
        for (from, to, header) in [(&from.media, to.media, &speech[..12]), (&from.floor, to.floor, request.as_bytes())]
        {
            self.sockets.push(from.try_clone()?);
            let short = self.random.rand_range(1..200);
            let long = self.random.rand_range(MAX_DATAGRAM_BYTES as u32 + 1..MAX_PAYLOAD_BYTES + 1);
            self.add(to, |random| noise(random, short));
            self.add(to, |random| [header, &noise(random, short)].concat());
            self.add(to, |_| speech.to_vec());
            self.add(to, |_| request.as_bytes().to_vec());
            self.add(to, |random| noise(random, long));
        }
        Ok(())
    }

    /// Adds three kinds of Floor Release from a protected member's own address: one with the member's MKI but under
    /// another key, one in clear, and a replay. This sends the original of the replay at once, so the member must not
    /// hold the floor.
    pub(crate) fn add_forged(&mut self, member: &mut FloorPort, key: Key) -> anyhow::Result<()> {
        let mut wrong = key.master();
        wrong.key[0] ^= 1;
        let wrong = wrong.session_key();
        let clear = Message::new(MessageType::Release, ssrc(member.call as usize));
        let original = member.write(MessageType::Release);
        member.send_datagram(&original)?;
        self.sockets.push(member.socket.try_clone()?);
        self.add(member.server, |random| {
            let mut datagram = clear.as_bytes().to_vec();
            let trailer = wrong.protect(&mut datagram, random.rand_range(FORGED_INDEX..2 * FORGED_INDEX));
            [&datagram[..], &trailer].concat()
        });
        self.add(member.server, |_| clear.as_bytes().to_vec());
        self.add(member.server, |_| original.clone());
        Ok(())
    }

    /// Adds a batch that is sent from the socket that was added last.
    fn add(&mut self, to: SocketAddr, mut datagram: impl FnMut(&mut Rand32) -> Vec<u8>) {
        let datagrams = (0..self.batch_len).flat_map(|_| datagram(&mut self.random)).collect();
        self.batches.push(Batch { socket: self.sockets.len() - 1, to, datagrams });
    }

    /// Sends one batch, chosen at random, and returns how many datagrams it had.
    pub(crate) fn send(&mut self) -> anyhow::Result<u64> {
        let Batch { socket, to, datagrams } =
            &self.batches[self.random.rand_range(0..self.batches.len() as u32) as usize];
        kernel::send_segmented(&self.sockets[*socket], datagrams, self.batch_len, *to)
            .context("junk cannot be sent")?;
        Ok(self.batch_len as u64)
    }
}

fn noise(random: &mut Rand32, len: u32) -> Vec<u8> {
    (0..len).map(|_| random.rand_u32() as u8).collect()
}
