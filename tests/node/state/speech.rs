//! A talker who goes on while the test does other things, and listeners who must hear every packet.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::support::*;

/// A minute, after which it stops by itself.
const MOST_PACKETS: u32 = 60_000;

pub(super) struct Speech {
    stop: Arc<AtomicBool>,
    /// How many each listener has heard, once and in order.
    heard: Vec<Arc<AtomicU32>>,
    threads: Vec<JoinHandle<()>>,
}

impl Speech {
    /// It is a packet each millisecond, so that one is likely to be under way at any step.
    pub(super) const RATE: (&str, &str) = ("--max-talker-pps", "1000000");

    pub(super) fn start(talker: &Client, listeners: &[&Client]) -> Self {
        let (stop, mut packet) = (Arc::new(AtomicBool::new(false)), talker.rtp(5));
        let (socket, to, stopped) = (talker.media.socket.try_clone().unwrap(), talker.media.node, stop.clone());
        let mut threads = vec![std::thread::spawn(move || {
            for number in 0..MOST_PACKETS {
                let is_last = stopped.load(Relaxed) || number + 1 == MOST_PACKETS;
                packet.splice(12.., number.to_be_bytes().into_iter().chain([is_last.into()]));
                socket.send_to(&packet, to).unwrap();
                if is_last {
                    return;
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        })];
        let heard: Vec<_> = listeners.iter().map(|_| Arc::new(AtomicU32::new(0))).collect();
        for (listener, heard) in listeners.iter().zip(heard.clone()) {
            let socket = listener.media.socket.try_clone().unwrap();
            // For all that has waited, at once.
            rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 16 << 20).unwrap();
            threads.push(std::thread::spawn(move || listen(&socket, &heard)));
        }
        Self { stop, heard, threads }
    }

    /// Returns when everyone has heard some more.
    #[track_caller]
    pub(super) fn await_more(&self) {
        for heard in &self.heard {
            let before = heard.load(Relaxed);
            wait_until("more speech", || heard.load(Relaxed) > before + 20);
        }
    }

    /// No packet has been lost, doubled or reordered.
    #[track_caller]
    pub(super) fn finish(mut self) {
        self.await_more();
        self.stop.store(true, Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().expect("every packet, once and in order"));
    }
}

impl Drop for Speech {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

fn listen(socket: &UdpSocket, heard: &AtomicU32) {
    loop {
        let packet = arrival::receive(socket).bytes;
        assert_eq!(u32::from_be_bytes(packet[12..16].try_into().unwrap()), heard.fetch_add(1, Relaxed));
        if packet[16] == 1 {
            return;
        }
    }
}
