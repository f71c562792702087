//! What the controller does with pre-established sessions, and how their clients answer.

use std::net::SocketAddr;

use floorplane_engine::Ssrc;
use floorplane_model::Key;
use floorplane_state::Method;
use floorplane_wire::Rtcp;
use floorplane_wire::mcpc::{Message, ReasonCode};
use serde_json::json;

use crate::Verdict;
use crate::controller::user_id;
use crate::model::{session_at, session_ip};
use crate::network::Packet;
use crate::world::{Shown, World};

/// The timers and counters of Connect and Disconnect. They are small, so that sessions go through all their states
/// within a run.
pub(crate) const REPEAT_MILLIS: u32 = 700;
pub(crate) const REPEAT_COUNT: u8 = 3;
pub(crate) const PORTS: [u16; 2] = [4000, 4002];
const BUSY: ReasonCode = ReasonCode(1);

pub(crate) fn session_message(packet: &Packet) -> Option<Message<'_>> {
    session_at(packet.remote.ip())?;
    Message::parse(Rtcp::parse(&packet.bytes).ok()?.apps().next()?).ok()
}

impl World<'_> {
    pub(crate) fn make_sessions(&mut self) -> Verdict {
        for session in 0..self.rng.range(0..3) as usize {
            let [media, floor] = PORTS.map(|port| SocketAddr::new(session_ip(session), port));
            let body =
                json!({"user": user_id(session), "media": media, "floor": floor, "local": self.random_shared_block()});
            self.change(Method::Put, &Key::Session(format!("s{session}").into()), &body)?;
            self.model.sessions.push(None);
        }
        Ok(())
    }

    /// Often returns a free session for a new member to use, if there is one.
    pub(crate) fn free_session(&mut self) -> Option<usize> {
        let is_free = |member: &Option<usize>| member.is_none_or(|member| self.model.members[member].left);
        self.model.sessions.iter().position(is_free).filter(|_| self.rng.percent(70))
    }

    /// A session's client acknowledges every message, and sometimes refuses a call as busy.
    pub(crate) fn session_client_receives(&mut self, packet: &Packet, message: Message<'_>) {
        self.trace(format_args!("user gets  {}", Shown(packet)));
        let mut reason = ReasonCode::ACCEPTED;
        if let Message::Connect(connect) = message {
            let user = &mut self.users[self.model.named(connect.inviting_user.unwrap_or_default())];
            user.in_call |= self.rng.percent(85);
            reason = if user.in_call { reason } else { BUSY };
        }
        let bytes = Message::Acknowledge(reason).write(Ssrc(1)).expect("it is short").as_bytes().into();
        self.network.send(self.now, Packet { to_node: true, bytes, ..packet.clone() }, &mut self.rng);
    }
}
