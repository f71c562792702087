//! What the controller does with pre-established sessions, and how their clients answer.

use std::net::SocketAddr;

use floorplane_engine::{Command, LegId, SessionConfig, Ssrc, Transport};
use floorplane_wire::Rtcp;
use floorplane_wire::mcpc::{Message, ReasonCode};

use crate::Verdict;
use crate::model::{Session, session_at, session_ip};
use crate::network::Packet;
use crate::world::{Shown, World};

const PORTS: [u16; 2] = [4000, 4002];
const BUSY: ReasonCode = ReasonCode(1);

pub(crate) fn session_message(packet: &Packet) -> Option<Message<'_>> {
    session_at(packet.remote.ip())?;
    Message::parse(Rtcp::parse(&packet.bytes).ok()?.apps().next()?).ok()
}

fn transport(session: usize) -> Transport {
    let [media, floor] = PORTS.map(|port| Some(SocketAddr::new(session_ip(session), port)));
    Transport { block: 0, media, floor, ..Transport::default() }
}

pub(crate) fn session_config(session: usize) -> SessionConfig {
    SessionConfig {
        protection: None,
        name: format!("s{session}").into(),
        transport: transport(session),
        ssrc: Ssrc(500),
        floor_ssrc: None,
    }
}

impl World<'_> {
    pub(crate) fn make_sessions(&mut self) {
        for session in 0..self.rng.range(0..3) {
            let id = LegId(session);
            let worker = self.random_worker();
            self.node.command(self.now, worker, Command::PutSession(id, Box::new(session_config(session as usize))));
            self.model.sessions.push(Session { id, worker, member: None });
        }
    }

    /// Often returns a free session for a new member to use, if there is one.
    pub(crate) fn free_session(&mut self) -> Option<usize> {
        let is_free = |session: &Session| session.member.is_none_or(|member| self.model.members[member].left);
        self.model.sessions.iter().position(is_free).filter(|_| self.rng.percent(70))
    }

    pub(crate) fn attach(&mut self, member: usize, session: usize) -> Verdict {
        // Send the packets for the session's previous member while the oracle still attributes them to that member.
        self.send_ready()?;
        self.model.sessions[session].member = Some(member);
        let leg = &mut self.model.members[member];
        leg.worker = self.model.sessions[session].worker;
        leg.config.transport = transport(session);
        self.users[member].ports = PORTS;
        self.users[member].in_call = false;
        Ok(())
    }

    /// A session's client acknowledges every message, and sometimes refuses a call as busy.
    pub(crate) fn session_client_receives(&mut self, packet: &Packet, message: Message<'_>) {
        self.trace(format_args!("user gets  {}", Shown(packet)));
        let mut reason = ReasonCode::ACCEPTED;
        if let Message::Connect(connect) = message {
            let user = &mut self.users[self.model.named(connect.session.uri)];
            user.in_call |= self.rng.percent(85);
            reason = if user.in_call { reason } else { BUSY };
        }
        let bytes = Message::Acknowledge(reason).write(Ssrc(1)).expect("it is short").as_bytes().into();
        self.network.send(self.now, Packet { to_node: true, bytes, ..packet.clone() }, &mut self.rng);
    }
}
