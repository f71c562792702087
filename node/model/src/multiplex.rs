//! The legs of a multiplexed session: the SSRCs by which they are told apart, and SDP of their own.

use std::num::NonZeroU8;

use floorplane_engine::{MultiplexConfig, MultiplexedLeg, Ssrc};

use crate::leg::{LegSpec, Multiplex};
use crate::problem::{Code, Problem};
use crate::sdp::refusal;

impl LegSpec {
    /// The SSRC that the client's control messages must have, if the leg's session is multiplexed.
    pub fn local_floor_ssrc(&self) -> Option<Ssrc> {
        let Multiplex::Leg { local_floor_ssrc } = self.multiplex? else { return None };
        Some(Ssrc(local_floor_ssrc))
    }

    /// Gives a leg of a multiplexed session the SSRCs that its request has left out. `local` is the `local.floor_ssrc` of
    /// the request. `draw` must return a random SSRC that the session does not use.
    ///
    /// An existing leg, which is `old`, keeps its header SSRCs, because the client's messages are recognised by them.
    pub fn choose_ssrcs(
        &mut self,
        old: Option<&Self>,
        local: Option<u32>,
        mut draw: impl FnMut() -> u32,
    ) -> Result<(), Problem> {
        if let Some(old) = old {
            let fields = [
                ("floor_ssrc", self.floor_ssrc, old.floor_ssrc),
                ("local.floor_ssrc", local, old.local_floor_ssrc().map(|ssrc| ssrc.0)),
            ];
            if let Some((field, ..)) = fields.into_iter().find(|(_, new, old)| new.is_some() && new != old) {
                let detail = "cannot be changed on a multiplexed session: delete the leg and create it anew";
                return Err(Problem::of_field(Code::Conflict, field, detail));
            }
            self.floor_ssrc = old.floor_ssrc;
            self.ssrc = self.ssrc.or(old.ssrc);
            self.multiplex = old.multiplex;
            return Ok(());
        }
        let local_floor_ssrc = local.unwrap_or_else(&mut draw);
        // With one SSRC for both directions, the client learns from Connect which one it must send with.
        self.floor_ssrc.get_or_insert(local_floor_ssrc);
        self.ssrc.get_or_insert_with(draw);
        self.multiplex = Some(Multiplex::Leg { local_floor_ssrc });
        Ok(())
    }

    /// Whether the client has joined a call of its session by SIP, with SDP for that call alone. It is then sent neither
    /// Connect nor Disconnect.
    pub fn has_own_dialog(&self) -> bool {
        self.session.is_some() && self.sdp.is_some()
    }

    /// Checks the SDP that a leg of the multiplexed `session` has just negotiated, and gives up the addresses that
    /// it has read from there. `old` is the leg before this change.
    pub fn share_ports_of(&mut self, session: &Self, old: Option<&Self>) -> Result<(), Problem> {
        let Some(remote) = self.remote() else { return Ok(()) };
        let theirs = &remote.description;
        if self.sdes().is_some() {
            return Err(refusal("has SRTP keys in `a=crypto`, which this node does not take on a session"));
        }
        if theirs.parameters.and_then(|floor| floor.floor_ssrc).is_none() {
            return Err(refusal("has no `mc_floor_ssrc`, so its call cannot share the ports of a session"));
        }
        // The session may have moved since the leg's SDP was taken, which must not block a change of another field.
        let is_new = old.and_then(Self::remote).is_none_or(|earlier| earlier.text != remote.text);
        let is_elsewhere = |named: Option<_>, own| named.is_some() && named != own;
        if is_new && (is_elsewhere(theirs.media, session.media) || is_elsewhere(theirs.floor, session.floor)) {
            return Err(Problem::of_field(Code::Conflict, "sdp", "has other addresses than the session"));
        }
        self.media = None;
        self.floor = None;
        self.rtcp_port = None;
        self.rtcp_mux = false;
        if let Some(old) = old {
            self.follow(old, false);
        }
        Ok(())
    }

    pub fn has_ssrc(&self, ssrc: u32) -> bool {
        [self.ssrc, self.floor_ssrc].contains(&Some(ssrc)) || self.local_floor_ssrc() == Some(Ssrc(ssrc))
    }

    /// The field in which this leg has the same header SSRC as another leg of its session.
    pub fn shared_floor_ssrc(&self, other: &Self) -> Option<&'static str> {
        if self.floor_ssrc == other.floor_ssrc {
            return Some("floor_ssrc");
        }
        (self.local_floor_ssrc() == other.local_floor_ssrc()).then_some("local.floor_ssrc")
    }

    /// Whether the client's packets are recognised by the same SSRCs in both versions of a leg.
    pub fn has_same_multiplexing(&self, other: &Self) -> bool {
        self.multiplex == other.multiplex && (self.multiplex.is_none() || self.floor_ssrc == other.floor_ssrc)
    }

    pub(crate) fn multiplex_config(&self) -> Option<MultiplexConfig> {
        let Multiplex::Session { max_heard } = self.multiplex? else { return None };
        Some(MultiplexConfig { max_heard: max_heard.and_then(NonZeroU8::new) })
    }

    pub(crate) fn multiplexed_leg(&self) -> Option<MultiplexedLeg> {
        Some(MultiplexedLeg {
            local_ssrc: self.local_floor_ssrc()?,
            hearing_priority: self.hearing_priority,
            is_restored: false,
        })
    }
}
