//! Datagrams that a node must drop. They are made beforehand, and sent over and over in a random order.

use std::net::{SocketAddr, UdpSocket};

use anyhow::Context;
use floorplane_wire::MAX_DATAGRAM_BYTES;
use floorplane_wire::mcpt::{Message, MessageType};
use oorandom::Rand32;

use crate::crowd::{Sockets, speech, ssrc};
use crate::floor_port::FloorPort;
use crate::kernel;
use crate::key::Key;
use crate::node::Local;

/// The most that crosses the link in one frame.
const LARGEST_BYTES: u32 = 1472;
/// Far ahead of a member's own, so that a node that believed it would shut the member out.
const FORGED_INDEX: u32 = 1 << 29;

#[derive(Debug)]
pub(crate) struct Garbage {
    /// How many datagrams each train has.
    train_len: usize,
    sockets: Vec<UdpSocket>,
    trains: Vec<Train>,
    random: Rand32,
}

/// Datagrams of one kind and length, which leave in one system call.
#[derive(Debug)]
struct Train {
    socket: usize,
    to: SocketAddr,
    datagrams: Vec<u8>,
}

impl Garbage {
    pub(crate) fn new(train_len: usize) -> Self {
        Self { train_len, sockets: Vec::new(), trains: Vec::new(), random: Rand32::new(1) }
    }

    /// Five kinds for each port: random bytes, a true header before random bytes, speech, a Floor Request, and
    /// a datagram that is too long.
    pub(crate) fn add_mixed(&mut self, call: u32, from: &Sockets, to: Local) -> anyhow::Result<()> {
        let (speech, request) = (speech(call as usize, 0), Message::new(MessageType::Request, ssrc(call as usize)));
        for (from, to, header) in [(&from.media, to.media, &speech[..12]), (&from.floor, to.floor, request.as_bytes())]
        {
            self.sockets.push(from.try_clone()?);
            let short = self.random.rand_range(1..200);
            let long = self.random.rand_range(MAX_DATAGRAM_BYTES as u32 + 1..LARGEST_BYTES + 1);
            self.add(to, |random| noise(random, short));
            self.add(to, |random| [header, &noise(random, short)].concat());
            self.add(to, |_| speech.to_vec());
            self.add(to, |_| request.as_bytes().to_vec());
            self.add(to, |random| noise(random, long));
        }
        Ok(())
    }

    /// Three kinds from a protected member's own address, each a Floor Release: one with its MKI under another key,
    /// one in clear, and a replay. The member sends the original of that now, so it must not have the floor.
    pub(crate) fn add_forged(&mut self, member: &mut FloorPort, key: Key) -> anyhow::Result<()> {
        let mut wrong = key.master();
        wrong.key[0] ^= 1;
        let (wrong, clear) = (wrong.session_key(), Message::new(MessageType::Release, ssrc(member.call as usize)));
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

    /// From the socket that was added last.
    fn add(&mut self, to: SocketAddr, mut datagram: impl FnMut(&mut Rand32) -> Vec<u8>) {
        let datagrams = (0..self.train_len).flat_map(|_| datagram(&mut self.random)).collect();
        self.trains.push(Train { socket: self.sockets.len() - 1, to, datagrams });
    }

    /// Sends one train, and returns how many datagrams that was.
    pub(crate) fn send(&mut self) -> anyhow::Result<u64> {
        let Train { socket, to, datagrams } =
            &self.trains[self.random.rand_range(0..self.trains.len() as u32) as usize];
        kernel::send_train(&self.sockets[*socket], datagrams, self.train_len, *to).context("junk cannot be sent")?;
        Ok(self.train_len as u64)
    }
}

fn noise(random: &mut Rand32, len: u32) -> Vec<u8> {
    (0..len).map(|_| random.rand_u32() as u8).collect()
}
