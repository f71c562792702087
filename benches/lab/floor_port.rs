//! A member's floor control socket. Its messages are in clear, or protected by SRTCP.

use std::net::{SocketAddr, UdpSocket};
use std::time::SystemTime;

use anyhow::Context;
use floorplane_test_kit::arrival::drain;
use floorplane_wire::MAX_DATAGRAM_BYTES;
use floorplane_wire::mcpt::{Message, MessageType, MessageView};
use floorplane_wire::srtcp::{Protected, SessionKey};

use crate::clients::{Sockets, ssrc};
use crate::kernel;
use crate::key::Key;

#[derive(Debug)]
pub(crate) struct FloorPort {
    pub(crate) call: u32,
    pub(crate) socket: UdpSocket,
    pub(crate) server: SocketAddr,
    key: Option<SessionKey>,
    /// The key before the latest change. Messages under it may still be on their way.
    last_key: Option<SessionKey>,
    /// The next SRTCP index. It is not reset when the key changes, so an earlier key can safely be used again.
    next_index: u32,
}

impl FloorPort {
    /// Discards whatever the socket has received so far.
    pub(crate) fn new(call: u32, sockets: &Sockets, server: SocketAddr, key: Option<Key>) -> anyhow::Result<Self> {
        let socket = sockets.floor.try_clone()?;
        kernel::timestamp_and_buffer(&socket).context("a member's socket cannot be set up")?;
        let key = key.map(|key| key.master().session_key());
        let port = Self { call, socket, server, key, last_key: None, next_index: 0 };
        port.discard();
        Ok(port)
    }

    pub(crate) fn change_key(&mut self, key: Key) {
        self.last_key = self.key.replace(key.master().session_key());
    }

    /// Builds the member's next message, without sending it.
    pub(crate) fn write(&mut self, message_type: MessageType) -> Vec<u8> {
        let mut datagram = Message::new(message_type, ssrc(self.call as usize)).as_bytes().to_vec();
        if let Some(key) = &self.key {
            let trailer = key.protect(&mut datagram, self.next_index);
            datagram.extend(trailer);
            self.next_index += 1;
        }
        datagram
    }

    pub(crate) fn send(&mut self, message_type: MessageType) -> anyhow::Result<()> {
        let datagram = self.write(message_type);
        self.send_datagram(&datagram)
    }

    pub(crate) fn send_datagram(&self, datagram: &[u8]) -> anyhow::Result<()> {
        self.socket.send_to(datagram, self.server).map(drop).context("a floor message cannot be sent")
    }

    /// Returns the arrival time of the next waiting message of this type, if there is one. Messages of other types
    /// before it are checked and skipped.
    pub(crate) fn receive(&self, wanted: MessageType) -> anyhow::Result<Option<SystemTime>> {
        let mut opened = [0; MAX_DATAGRAM_BYTES];
        while let Some((datagram, arrived)) = kernel::receive(&self.socket) {
            let mut type_under = |key: &SessionKey| {
                let message = key.open(&Protected::parse(&datagram)?, &mut opened)?;
                MessageView::parse_first(message).map(|message| message.message_type())
            };
            let message_type = match &self.key {
                Some(key) => type_under(key).or_else(|error| self.last_key.as_ref().map_or(Err(error), type_under)),
                None => MessageView::parse_first(&datagram).map(|message| message.message_type()),
            };
            if message_type.with_context(|| format!("a member of call {} cannot read a message", self.call))? == wanted
            {
                return Ok(Some(arrived));
            }
        }
        Ok(None)
    }

    pub(crate) fn discard(&self) {
        drain(&self.socket);
    }
}
