//! The media lines of a proxied call besides its audio and floor control, such as video and T.38.
//!
//! Each party has one more leg for such a line, and the node passes packets between the two without reading them. A line
//! that cannot get its legs is declined, and the call goes on without it.

use std::net::SocketAddr;

use floorplane_model::sdp::{Description, Line, MAX_MEDIA_LINES, PassedLine};
use floorplane_model::{CallSpec, Kind, LegChange, LegSpec, Problem, RtcpMux};
use floorplane_state::Transaction;

use crate::legs::remove_leg;

/// One party of a call. `side` is 0 for the caller.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Party<'a> {
    pub(crate) call: &'a str,
    pub(crate) side: usize,
    pub(crate) tag: &'a str,
    pub(crate) leg: &'a LegSpec,
}

/// The lines of an offer that the call may carry. A second audio line would get round floor control and recording, and
/// an ambient call must go only one way.
pub(crate) fn relayed(offer: &Description, call: &CallSpec) -> Vec<Line> {
    let guards_speech = offer.has_floor_control() || call.is_recorded();
    offer.other_lines().filter(|line| call.kind == Kind::Private && !(line.is_audio && guards_speech)).collect()
}

/// Gives the receiver of an offer a port for each line. Returns the lines as they are offered to it.
pub(crate) fn offer(
    transaction: &mut Transaction<'_>,
    receiver: Party<'_>,
    lines: &[Line],
    mux: RtcpMux,
) -> Vec<PassedLine> {
    let mut passed = Vec::new();
    for &line in lines {
        let port = port_of(transaction, receiver, line.index).or_else(|| put(transaction, receiver, line, None));
        passed.extend(port.map(|port| PassedLine::at(line.with_rtcp_mux(mux.offers(line.rtcp_mux)), port)));
    }
    passed
}

/// Connects the lines that both parties want, and removes all others. Returns the lines as they are answered to the
/// party that has made the offer.
pub(crate) fn answer(
    transaction: &mut Transaction<'_>,
    [offerer, answerer]: [Party<'_>; 2],
    (offered, answer): (&[Line], &Description),
    mux: RtcpMux,
) -> Result<Vec<PassedLine>, Problem> {
    let mut passed = Vec::new();
    for theirs in answer.other_lines() {
        let Some(&ours) = offered.iter().find(|line| line.index == theirs.index) else { continue };
        // An earlier fork may have declined the line. Its leg is then made again, on the port that was offered.
        let Some(told) = answerer.leg.told_port(theirs.index) else { continue };
        let [offerer_mux, answerer_mux] = mux.settle(ours.rtcp_mux, theirs.rtcp_mux);
        if put(transaction, answerer, theirs.with_rtcp_mux(answerer_mux), Some(told)) == Some(told) {
            let earlier = offerer.leg.told_port(ours.index);
            let port = put(transaction, offerer, ours.with_rtcp_mux(offerer_mux), Some(earlier.unwrap_or(0)));
            passed.extend(port.map(|port| PassedLine::at(theirs.with_rtcp_mux(offerer_mux), port)));
        }
    }
    let is_declined = |index, _: &LegSpec| passed.iter().all(|passed| passed.line.index != index);
    remove(transaction, offerer.call, is_declined)?;
    Ok(passed)
}

/// Removes the legs that an offer has made and that no answer has connected.
pub(crate) fn withdraw(transaction: &mut Transaction<'_>, call: &str) -> Result<(), Problem> {
    remove(transaction, call, |_, leg| !leg.is_connected())
}

/// The names of the legs that a party may have for other lines.
pub(crate) fn names(side: usize) -> impl Iterator<Item = (usize, String)> {
    (0..MAX_MEDIA_LINES).map(move |index| (index, name(side, index)))
}

fn name(side: usize, index: usize) -> String {
    format!("{}:{}", ["caller", "callee"][side], index + 1)
}

fn port_of(transaction: &Transaction<'_>, party: Party<'_>, index: usize) -> Option<u16> {
    let names = (party.call, &*name(party.side, index));
    transaction.leg_spec(names).ok().filter(|leg| leg.line.is_some())?;
    transaction.local_address(names).map(|address| address.port())
}

/// Writes a party's leg for a line, and returns its port. With `agreed`, the line is the party's own, and the leg is
/// connected and gets that port if it is new. Otherwise the leg is only invited.
fn put(transaction: &mut Transaction<'_>, party: Party<'_>, line: Line, agreed: Option<u16>) -> Option<u16> {
    let names = (party.call, &*name(party.side, line.index));
    let old = transaction.leg_spec(names).ok();
    if old.as_ref().is_some_and(|old| old.line.is_none()) {
        return None;
    }
    let node = transaction.local_address((party.call, party.tag))?;
    let mut change = LegChange::to(party.leg.for_line(line.index, agreed.map(|_| line), old.as_ref()));
    change.ipv4 = Some(node.is_ipv4());
    change.local = agreed.map(|port| SocketAddr::new(node.ip(), port).into());
    transaction.put_leg(names, change, old.as_ref(), None).ok()?;
    // All lines of the party's SDP have the same `c=` address.
    transaction.local_address(names).filter(|address| address.ip() == node.ip()).map(|address| address.port())
}

fn remove(
    transaction: &mut Transaction<'_>,
    call: &str,
    is_removed: impl Fn(usize, &LegSpec) -> bool,
) -> Result<(), Problem> {
    if transaction.leg_count(call) <= 2 {
        return Ok(());
    }
    for (index, name) in [0, 1].into_iter().flat_map(names) {
        if transaction.leg_spec((call, &name)).is_ok_and(|leg| leg.line.is_some() && is_removed(index, &leg)) {
            remove_leg(transaction, (call, &name))?;
        }
    }
    Ok(())
}
