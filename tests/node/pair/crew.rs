//! Two members of a protected emergency call, who cope with loss as handsets do.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::site::HANDSETS_IP;
use crate::protection::Srtp;
use crate::support::client::Port;
use crate::support::http::Api;
use crate::support::*;

/// A client's T101, shortened.
const PRESS_EVERY: Duration = Duration::from_millis(100);

pub(super) struct Crew {
    talker: Client,
    listener: Client,
    srtp: Srtp,
    /// The index of every floor message that has come. Both have one key and ask for one SSRC.
    indices: BTreeSet<Vec<u8>>,
    last_sequence: Option<u16>,
}

fn waiting(port: &Port) -> impl Iterator<Item = Vec<u8>> {
    arrival::drain(&port.socket).into_iter()
}

impl Crew {
    /// `key` is a number that no other crew has.
    pub(super) fn join(api: &Api, call: &str, key: u8) -> Self {
        let (path, srtp) = (format!("/v1/calls/{call}"), Srtp::new(key));
        api.put(&path, json!({"urgency": "emergency", "timers_ms": {"t1": 120_000, "t2": 120_000}})).expect(201);
        let [talker, listener] = ["talker", "listener"].map(|name| {
            let mut client = Client::bind(name, HANDSETS_IP);
            let leg = merged(merged(client.addresses(), srtp.field()), json!({"user": client.user, "floor_ssrc": 7}));
            client.connect(&api.put(&format!("{path}/legs/{name}"), leg).expect(201));
            client
        });
        Self { talker, listener, srtp, indices: BTreeSet::new(), last_sequence: None }
    }

    /// The talker lets go and presses again until it is granted, and then speaks until it is heard.
    #[track_caller]
    pub(super) fn press_and_talk(&mut self) {
        self.take_messages();
        self.srtp.send(&self.talker, RELEASE);
        let mut pressed = None::<Instant>;
        wait_until("a grant", || {
            if pressed.is_none_or(|at| at.elapsed() > PRESS_EVERY) {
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

    /// That of the last Floor Taken or Floor Idle that the listener has accepted.
    pub(super) fn last_sequence(&mut self) -> u16 {
        self.take_messages();
        self.last_sequence.expect("the listener has been told of the floor")
    }

    /// Returns the kinds of those to the talker that libsrtp2 accepts.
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
