//! Messages over a Unix socket, each with a payload and descriptors if it needs them.
//!
//! ```text
//! | length of the JSON, 4 bytes | length of the payload, 4 bytes | JSON | payload |      big-endian
//! ```

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::UnixStream;

use super::error::TakeOverError;
use super::message::Message;

/// The limit for one message. The kernel allows 253.
pub(super) const MAX_DESCRIPTORS: usize = 250;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS));
/// Large enough for a worker's live state to go in one write. The kernel may allow less.
const SEND_BUFFER_BYTES: usize = 8 << 20;
/// A length field reserves no more memory than this before its bytes have arrived.
const MAX_RESERVED_BYTES: usize = 64 << 20;

#[derive(Debug)]
pub(super) struct Channel(UnixStream);

#[derive(Debug)]
pub(super) struct Received {
    pub(super) message: Message,
    pub(super) payload: Vec<u8>,
    pub(super) descriptors: Vec<OwnedFd>,
}

impl Channel {
    pub(super) fn new(stream: UnixStream) -> Self {
        _ = socket2::SockRef::from(&stream).set_send_buffer_size(SEND_BUFFER_BYTES);
        Self(stream)
    }

    pub(super) fn into_std(self) -> io::Result<std::os::unix::net::UnixStream> {
        self.0.into_std()
    }

    /// A second handle, by which the socket can be shut down while a receive is waiting.
    pub(super) fn duplicate_socket(&self) -> io::Result<socket2::Socket> {
        socket2::SockRef::from(&self.0).try_clone()
    }

    pub(super) async fn send(&mut self, message: Message) -> Result<(), TakeOverError> {
        self.send_with(message, &[], &[]).await
    }

    /// Like [`Self::send`], but a failure leaves the other side's messages unread.
    pub(super) async fn send_unchecked(&mut self, message: Message) -> io::Result<()> {
        self.write(message, &[], &[]).await
    }

    /// If the other side has hung up after sending [`Message::Failed`], the error has the reason from that message.
    pub(super) async fn send_with(
        &mut self,
        message: Message,
        payload: &[u8],
        descriptors: &[BorrowedFd<'_>],
    ) -> Result<(), TakeOverError> {
        let Err(error) = self.write(message, payload, descriptors).await else { return Ok(()) };
        while matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) {
            match self.receive().await {
                Ok(_) => {}
                Err(reason @ TakeOverError::PeerFailed(_)) => return Err(reason),
                Err(_) => break,
            }
        }
        Err(error.into())
    }

    async fn write(&mut self, message: Message, payload: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let json = serde_json::to_vec(&message)?;
        let length = |bytes: &[u8]| u32::try_from(bytes.len()).map(u32::to_be_bytes).map_err(io::Error::other);
        let head = [&length(&json)?[..], &length(payload)?, &json].concat();
        let with_descriptors = || {
            let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
            let mut control = SendAncillaryBuffer::new(&mut space);
            assert!(descriptors.is_empty() || control.push(SendAncillaryMessage::ScmRights(descriptors)), "they fit");
            Ok(rustix::net::sendmsg(&self.0, &[IoSlice::new(&head)], &mut control, SendFlags::NOSIGNAL)?)
        };
        let sent = self.0.async_io(Interest::WRITABLE, with_descriptors).await?;
        self.0.write_all(&head[sent..]).await?;
        self.0.write_all(payload).await
    }

    /// The other side's [`Message::Failed`] is an error.
    pub(super) async fn receive(&mut self) -> Result<Received, TakeOverError> {
        let mut lengths = [[0; 4]; 2];
        let mut descriptors = Vec::new();
        let with_descriptors = || {
            let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
            let mut control = RecvAncillaryBuffer::new(&mut space);
            let into = &mut [IoSliceMut::new(lengths.as_flattened_mut())];
            let received = rustix::net::recvmsg(&self.0, into, &mut control, RecvFlags::CMSG_CLOEXEC)?;
            for message in control.drain() {
                if let RecvAncillaryMessage::ScmRights(rights) = message {
                    descriptors.extend(rights);
                }
            }
            Ok(received)
        };
        let received = self.0.async_io(Interest::READABLE, with_descriptors).await?;
        if received.flags.contains(ReturnFlags::CTRUNC) {
            return Err(TakeOverError::Unusable(
                "its sockets are more than the limit on file descriptors allows".into(),
            ));
        }
        self.0.read_exact(&mut lengths.as_flattened_mut()[received.bytes..]).await?;
        let json = self.read(lengths[0]).await?;
        let payload = self.read(lengths[1]).await?;
        match serde_json::from_slice(&json).map_err(|error| TakeOverError::Unusable(error.to_string()))? {
            Message::Failed(cause) => Err(TakeOverError::PeerFailed(cause)),
            message => Ok(Received { message, payload, descriptors }),
        }
    }

    /// Fails unless the next message is of the same kind as `expected`.
    pub(super) async fn expect(&mut self, expected: Message) -> Result<Received, TakeOverError> {
        let received = self.receive().await?;
        let is_expected = std::mem::discriminant(&received.message) == std::mem::discriminant(&expected);
        if is_expected { Ok(received) } else { Err(TakeOverError::unexpected_message()) }
    }

    async fn read(&mut self, length: [u8; 4]) -> io::Result<Vec<u8>> {
        let length = u32::from_be_bytes(length) as usize;
        let mut bytes = Vec::with_capacity(length.min(MAX_RESERVED_BYTES));
        let mut rest = (&mut self.0).take(length as u64);
        while bytes.len() < length {
            if rest.read_buf(&mut bytes).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn error_of_a_send_after(last_messages: Vec<Message>) -> TakeOverError {
        let [mut ours, mut theirs] = <[_; 2]>::from(UnixStream::pair().unwrap()).map(Channel::new);
        // It hangs up with this unread, which the kernel reports as a reset.
        ours.send(Message::Ready).await.unwrap();
        for message in last_messages {
            theirs.send(message).await.unwrap();
        }
        drop(theirs);
        ours.send(Message::Ready).await.unwrap_err()
    }

    #[tokio::test]
    async fn a_send_to_one_who_has_hung_up_gives_its_reason() {
        let error = error_of_a_send_after(vec![Message::Ready, Message::Failed("no token".into())]).await;
        assert_eq!(error.to_string(), "the other process has given up: no token");

        let error = error_of_a_send_after(vec![Message::Ready]).await;
        assert!(matches!(error, TakeOverError::Io(_)), "{error}");
    }
}
