//! The legs that carry a private call's other media lines, such as video, which the node relays without reading them.

use crate::call::{CallSpec, Kind};
use crate::leg::{LegSpec, Role};
use crate::problem::{Code, Problem};
use crate::sdp::{Line, MAX_MEDIA_LINES};

impl LegSpec {
    /// This party's leg for the media line at `index`. Without the party's own `line`, the leg is only invited.
    pub fn for_line(&self, index: usize, line: Option<Line>, old: Option<&Self>) -> Self {
        let mut leg = old.cloned().unwrap_or_else(|| Self::of_user(&self.user));
        leg.line = Some(index as u8 + 1);
        leg.user = self.user.clone();
        leg.network.clone_from(&self.network);
        leg.take_addresses(self);
        // A client that puts the line on hold with the address 0.0.0.0 keeps its earlier address.
        leg.media = line.and_then(|line| line.address.or_else(|| old?.media));
        leg.nat_ip = leg.nat_ip.filter(|ip| leg.media.is_none_or(|media| media.is_ipv4() == ip.is_ipv4()));
        leg.floor = None;
        leg.rtcp_port = line.and_then(|line| line.rtcp_port);
        leg.rtcp_mux = line.is_some_and(|line| line.rtcp_mux);
        leg.ssrc = None;
        leg.floor_ssrc = None;
        leg.keepalive_s = Some(0);
        leg.invite = leg.media.is_none();
        leg.with_exchange(|leg, exchange| {
            exchange.remote = None;
            exchange.was_invited |= leg.invite;
            exchange.lapses = leg.invite;
        });
        leg
    }

    /// A leg that only counts what this callee sends. It is sent nothing, and nothing that it sends is passed on.
    pub fn only_counted(&self) -> Self {
        let mut leg = self.for_line(0, None, None);
        leg.media = self.media;
        leg.invite = false;
        leg.hold = true;
        leg
    }

    /// Whether both clients could send to one port, and each still have its packets recognised.
    pub fn can_be_told_from(&self, other: &Self) -> bool {
        let sends_from_own_address =
            |leg: &Self| leg.media.is_some_and(|media| leg.nat_ip.is_none_or(|ip| ip == media.ip()));
        let are_direct = sends_from_own_address(self) && sends_from_own_address(other);
        self.media.is_some() && if are_direct { self.media != other.media } else { self.nat_ip != other.nat_ip }
    }

    /// The node's port for the media line at `index`, in the SDP that this party was last sent.
    pub fn told_port(&self, index: usize) -> Option<u16> {
        self.sdp.as_ref()?.local.as_ref()?.port_of_line(index)
    }

    pub fn check_line(&self, call: &CallSpec) -> Result<(), Problem> {
        let Some(line) = self.line else { return Ok(()) };
        let is_plain =
            !self.has_floor_port() && self.codec.is_none() && self.role == Role::Client && !self.talks_by_ptt();
        if !(1..=MAX_MEDIA_LINES).contains(&line.into()) {
            Err(Problem::invalid("line", format_args!("must be from 1 to {MAX_MEDIA_LINES}")))
        } else if !is_plain || self.bearer.is_some() {
            Err(Problem::invalid("line", "does not go with `floor`, `session`, `codec`, `ptt`, `role` or `bearer`"))
        } else if call.kind != Kind::Private && !self.hold {
            Err(Problem::of_field(Code::Conflict, "line", "needs a call of the kind `private`"))
        } else {
            Ok(())
        }
    }
}
