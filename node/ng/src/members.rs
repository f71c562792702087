//! The commands for the members of a group, where this node is the other end of each offer and answer.
//!
//! They act as a PATCH does, so a re-INVITE keeps what has been set over HTTP since the join.

use floorplane_engine::Signalling;
use floorplane_model::{CallSpec, Code, LegChange, LegSpec, LegView, Problem, Remote, Source};
use floorplane_state::{Query, Transaction};

use crate::legs::{call_for, check_family, named, offer_requests_floor, put_signalled};
use crate::signal::Signal;

/// The leg's `local_sdp` is our answer.
pub(crate) fn join(transaction: &mut Transaction<'_>, signal: &Signal) -> Result<Query<LegView>, Problem> {
    put(transaction, signal, signal.member()?, Some(signal.remote()?), Source::OurAnswer)
}

/// The leg's `local_sdp` is our offer. A member who has answered already stays as it is.
pub(crate) fn invite(transaction: &mut Transaction<'_>, signal: &Signal) -> Result<Query<LegView>, Problem> {
    put(transaction, signal, signal.member()?, None, Source::OurOffer)
}

pub(crate) fn answer(transaction: &mut Transaction<'_>, signal: &Signal) -> Result<Query<LegView>, Problem> {
    transaction.check_call_exists(&signal.call)?;
    let name = named(transaction, signal).map_or_else(|| signal.member(), Ok)?;
    transaction.leg_spec((&signal.call, name))?;
    put(transaction, signal, name, Some(signal.remote()?), Source::OurOffer)
}

/// `remote` is the member's SDP, which an invitation does not have.
fn put(
    transaction: &mut Transaction<'_>,
    signal: &Signal,
    name: &str,
    remote: Option<Remote>,
    source: Source,
) -> Result<Query<LegView>, Problem> {
    let names = (&*signal.call, name);
    if transaction.dialog(names.0).is_some_and(|dialog| dialog.has_party(name)) {
        return Err(Problem::new(Code::Conflict, format!("`{name}` is a party of a private call, not a member")));
    }
    let old = transaction.has_leg(names).then(|| transaction.leg_spec(names)).transpose()?;
    let (old, is_invitation) = (old.as_ref(), remote.is_none());
    let end_to_end = match &remote {
        Some(remote) => remote.description.is_end_to_end(),
        None => signal.protocol.as_ref().is_some_and(|name| name.to_ascii_uppercase().contains("SAVP")),
    };
    let call = call_for(transaction, signal, || CallSpec::group_call(end_to_end))?;
    let mut fresh = LegSpec::of_user(signal.from_tag.as_deref().unwrap_or(name));
    fresh.invite = is_invitation;
    fresh.network = signal.networks[usize::from(is_invitation)].clone();
    let mut change = LegChange::parse(signal.leg_fields.clone(), old.or(Some(&fresh)))?;
    change.ipv4 = signal.ipv4;
    change.request_floor = Some(match &remote {
        Some(offer) if source == Source::OurAnswer => {
            offer_requests_floor(transaction, (names.0, &call), &change, offer, old)
        }
        Some(answer) => change.request_floor == Some(true) && !answer.repeats(old),
        None => change.request_floor == Some(true) && old.is_none(),
    });
    let remote = remote.or_else(|| old?.remote());
    transaction.negotiate((names.0, &call), &mut change, remote, old, Some(source).filter(|_| !is_invitation))?;
    let without_sdp = || Problem::new(Code::Conflict, "the leg has addresses or a session in place of SDP");
    let exchange = change.spec.sdp.as_mut().ok_or_else(without_sdp)?;
    exchange.lapses = exchange.remote.is_none();
    // The reply is the offer for a re-INVITE that had no SDP, so the member needs the node's key in it.
    if is_invitation && let Some(sdes) = &mut exchange.sdes {
        sdes.shows_key = true;
    }
    // The source of an invitation is the caller's address, and says nothing about the member's NAT.
    if !is_invitation {
        signal.nat.settle_party(transaction, &mut change.spec, old)?;
    }

    if is_invitation && old.is_some_and(LegSpec::is_connected) {
        transaction.note_signalling(names, Signalling::AwaitsAnswer);
    }
    let leg = put_signalled(transaction, names, change, old, call)?;
    if old.is_none() {
        check_family(transaction, signal, names)?;
    }
    if !is_invitation && source == Source::OurOffer {
        transaction.note_signalling(names, Signalling::Answered);
    }
    Ok(leg)
}
