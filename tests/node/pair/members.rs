//! A talker and a listener in a protected emergency call. Like real handsets, they repeat requests that get no answer.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::site::HANDSETS_IP;
use crate::protection::Srtp;
use crate::support::client::Port;
use crate::support::http::Api;
use crate::support::*;

/// How often an unanswered request is repeated. This is a client's T101, shortened.
const REQUEST_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Members {
    talker: Client,
    listener: Client,
    srtp: Srtp,
    /// The SRTCP index of every floor message that has arrived. Both clients have the same key and ask for the same
    /// SSRC, so no index may occur twice.
    indices: BTreeSet<Vec<u8>>,
    last_sequence: Option<u16>,
}

fn waiting(port: &Port) -> impl Iterator<Item = Vec<u8>> {
    arrival::drain(&port.socket).into_iter()
}

impl Members {
    /// Creates the call and joins both clients. `key` must differ from that of every other call.
    pub(super) fn join(api: &Api, call: &str, key: u8) -> Self {
        let path = format!("/v1/calls/{call}");
        let srtp = Srtp::new(key);
        api.put(&path, json!({"urgency": "emergency", "timers_ms": {"t1": 120_000, "t2": 120_000}})).expect(201);
        let [talker, listener] = ["talker", "listener"].map(|name| {
            let mut client = Client::bind(name, HANDSETS_IP);
            let leg = merged(merged(client.addresses(), srtp.field()), json!({"user": client.user, "floor_ssrc": 7}));
            client.connect(&api.put(&format!("{path}/legs/{name}"), leg).expect(201));
            client
        });
        Self { talker, listener, srtp, indices: BTreeSet::new(), last_sequence: None }
    }

    /// The talker releases the floor and requests it until it is granted. Then it talks until the listener hears it.
    #[track_caller]
    pub(super) fn press_and_talk(&mut self) {
        self.take_messages();
        self.srtp.send(&self.talker, RELEASE);
        let mut pressed = None::<Instant>;
        wait_until("a grant", || {
            if pressed.is_none_or(|at| at.elapsed() > REQUEST_INTERVAL) {
                pressed = Some(Instant::now());
                self.srtp.send(&self.talker, REQUEST);
            }
            self.take_messages().contains(&GRANTED)
        });
        self.talk_until_heard();
    }

    #[track_caller]
    pub(super) fn talk_until_heard(&mut self) {
        let mut spoken = BTreeSet::new();
        wait_until("speech to be heard", || {
            spoken.insert(self.talker.speak());
            waiting(&self.listener.media).any(|heard| spoken.contains(&heard))
        });
    }

    /// The sequence number of the last Floor Taken or Floor Idle that the listener has accepted.
    pub(super) fn last_sequence(&mut self) -> u16 {
        self.take_messages();
        self.last_sequence.expect("the listener has been told of the floor")
    }

    /// Reads the floor messages of both clients. Returns the types of the talker's messages that libsrtp2 accepts.
    #[track_caller]
    fn take_messages(&mut self) -> Vec<u8> {
        let mut open = |packet: Vec<u8>| {
            assert!(self.indices.insert(packet[packet.len() - 8..].into()), "{packet:02x?} repeats an index");
            self.srtp.try_open(&packet)
        };
        let kinds = waiting(&self.talker.floor).filter_map(&mut open).map(|message| message.kind()).collect();
        let told = waiting(&self.listener.floor).filter_map(open).last();
        self.last_sequence = told.map(|message| message.number(field::SEQUENCE)).or(self.last_sequence);
        kinds
    }
}
