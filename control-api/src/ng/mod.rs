//! The control protocol of rtpengine, which SIP proxies have built in: a cookie, a space and a dictionary
//! in one datagram, and the same in reply.

mod bencode;
mod commands;
mod encoding;
#[cfg(any(fuzzing, clippy))]
pub(crate) mod fuzz;
mod replies;
mod request;
mod signal;

use std::collections::BTreeMap;
use std::future::ready;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Instant;

use commands::Reply;
use encoding::Encoding;
use floorplane_runtime::RequestPort;
use futures_util::FutureExt;
use ipnet::IpNet;
use parking_lot::Mutex;
use replies::{Replies, Seen};
use request::Request;
pub(crate) use signal::Signal;
use tokio::net::UdpSocket;
use tokio::net::unix::pipe;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::control::Control;
use crate::gate::Pass;
use floorplane_model::{Code, Problem};

const LONGEST_COOKIE_BYTES: usize = 255;
/// Further requests wait in the socket.
const MOST_UNDER_WAY: usize = 1024;

/// Addresses that may use ng: a network in CIDR notation, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cidr(IpNet);

impl FromStr for Cidr {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let one = || text.trim().parse::<IpAddr>().map(|ip| ip.to_canonical().into());
        text.trim()
            .parse()
            .or_else(|_| one())
            .map(Self)
            .map_err(|_| "give an address or a network, such as 10.0.0.0/24")
    }
}

#[derive(Debug)]
pub(crate) struct Totals {
    /// By command and result.
    pub(crate) requests: BTreeMap<(&'static str, &'static str), u64>,
    /// By reason.
    pub(crate) drops: BTreeMap<&'static str, u64>,
}

/// Each count is there from the start, since Prometheus sees no increase in a series that begins at 1.
impl Default for Totals {
    fn default() -> Self {
        let results: [(_, &[_]); 6] = [
            ("ping", &["pong", "error"]),
            ("offer", &["ok", "error", "load limit", "repeated"]),
            ("answer", &["ok", "error", "repeated"]),
            ("delete", &["ok", "error", "repeated"]),
            ("query", &["ok", "error"]),
            ("other", &["error"]),
        ];
        let requests = results.into_iter().flat_map(|(command, all)| all.iter().map(move |&one| ((command, one), 0)));
        Self {
            requests: requests.collect(),
            drops: [("not_allowed", 0), ("malformed", 0), ("receive_buffer_full", 0)].into(),
        }
    }
}

#[derive(Debug)]
struct Server {
    socket: UdpSocket,
    /// If empty, loopback.
    allowed: Vec<Cidr>,
    control: Arc<Control>,
    replies: Mutex<Replies>,
}

/// The ng port, ready to be served. It reads no request until it is [run](Self::run).
#[derive(Debug)]
pub(crate) struct Listener {
    pub(crate) port: RequestPort,
    readiness: pipe::Receiver,
    server: Arc<Server>,
}

impl Listener {
    /// It must be called within the Tokio runtime that is to run it.
    pub(crate) fn new(port: RequestPort, allowed: Vec<Cidr>, control: Arc<Control>) -> io::Result<Self> {
        let server = Server { socket: port.sender()?.try_into()?, allowed, control, replies: Mutex::default() };
        // Tokio's type for pipes can wait for any descriptor to become readable, and needs no unsafe code.
        let readiness = pipe::Receiver::from_owned_fd_unchecked(port.as_fd().try_clone_to_owned()?)?;
        Ok(Self { port, readiness, server: Arc::new(server) })
    }

    pub(crate) async fn run(self) {
        self.server.run(self.port, self.readiness).await;
    }
}

async fn receive(
    port: &mut RequestPort,
    readiness: &pipe::Receiver,
    buffer: &mut [u8],
) -> io::Result<(usize, SocketAddr)> {
    loop {
        readiness.readable().await?;
        match readiness.try_io(|| port.receive(buffer)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            received => return received,
        }
    }
}

impl Server {
    async fn run(self: Arc<Self>, mut port: RequestPort, readiness: pipe::Receiver) {
        let (places, mut buffer) = (Arc::new(Semaphore::new(MOST_UNDER_WAY)), vec![0; 1 << 16]);
        // While the gate is closed, requests wait in the socket.
        while let Ok(place) = places.clone().acquire_owned().await
            && let Some(pass) = self.control.gate.enter().await
        {
            let received = tokio::select! {
                biased;
                () = self.control.gate.closing() => continue,
                received = receive(&mut port, &readiness, &mut buffer) => received,
            };
            let dropped = port.take_drops();
            if dropped > 0 && self.count_drops("receive_buffer_full", dropped) {
                tracing::warn!(dropped, "the kernel has dropped ng requests, since too many were waiting");
            }
            let Ok((length, from)) = received else { continue };
            if let Err(reason) = self.handle(&buffer[..length], from, (place, pass))
                && self.count_drops(reason, 1)
            {
                tracing::warn!(%from, reason, "an ng request gets no reply; --ng-allow says who may send one");
            }
        }
    }

    /// Returns whether to log them, which is each time that their total has doubled.
    fn count_drops(&self, reason: &'static str, count: u64) -> bool {
        let mut totals = self.control.ng.lock();
        let total = totals.drops.entry(reason).or_default();
        let before = std::mem::replace(total, *total + count);
        total.leading_zeros() < before.leading_zeros()
    }

    /// Requests are carried out in the order of their arrival. Only the wait for the workers is a task of its own.
    fn handle(
        self: &Arc<Self>,
        datagram: &[u8],
        from: SocketAddr,
        place: (OwnedSemaphorePermit, Pass),
    ) -> Result<(), &'static str> {
        let ip = from.ip().to_canonical();
        if !(self.allowed.iter().any(|Cidr(network)| network.contains(&ip))
            || self.allowed.is_empty() && ip.is_loopback())
        {
            return Err("not_allowed");
        }
        let space = datagram.iter().take(LONGEST_COOKIE_BYTES + 1).position(|&byte| byte == b' ');
        let (cookie, body) = datagram.split_at(space.filter(|&at| at > 0).ok_or("malformed")? + 1);
        let encoding = Encoding::of(body);
        let request = Request::parse(encoding, body);
        if request.as_ref().is_ok_and(Request::is_reply) {
            return Err("malformed");
        }
        let command = request.as_ref().map_or("other", Request::name);
        let changes = matches!(command, "offer" | "answer" | "delete");
        let key = match changes.then(|| self.replies.lock().look_up(Instant::now(), from, datagram)) {
            None => None,
            Some(Seen::Never(key)) => Some(key),
            Some(seen) => {
                self.count(command, "repeated");
                if let Seen::Answered(reply) = seen {
                    _ = self.socket.try_send_to(&reply, from);
                }
                return Ok(());
            }
        };

        // A panic has been printed, and must not end the service for all.
        let panicked = |_| Problem::new(Code::Internal, "the node has failed at this request: see its log");
        let execute = |request| catch_unwind(AssertUnwindSafe(|| commands::execute(&self.control, &request)));
        let reply = request.and_then(|request| execute(request).map_err(panicked));
        let reply = reply.unwrap_or_else(|problem| ready(Reply::refusal(&problem)).boxed());
        let (server, cookie) = (self.clone(), cookie.to_vec());
        tokio::spawn(async move {
            let reply = AssertUnwindSafe(reply).catch_unwind().await;
            let reply = reply.unwrap_or_else(|panic| Reply::refusal(&panicked(panic)));
            server.count(command, reply.result);
            let datagram: Arc<[u8]> = [cookie, reply.into_bytes(encoding)].concat().into();
            key.into_iter().for_each(|key| server.replies.lock().keep(Instant::now(), key, datagram.clone()));
            if let Err(error) = server.socket.send_to(&datagram, from).await {
                tracing::debug!(%error, %from, "an ng reply cannot be sent");
            }
            drop(place);
        });
        Ok(())
    }

    fn count(&self, command: &'static str, result: &'static str) {
        *self.control.ng.lock().requests.entry((command, result)).or_default() += 1;
    }
}
