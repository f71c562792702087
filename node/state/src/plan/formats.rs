//! The formats of a call's members, against which a leg's is chosen and checked.

use floorplane_model::{CallSpec, Codec, LegSpec, MemberFormats, Problem};

use crate::entries::{CallEntry, Endpoint};
use crate::state::State;

/// The formats of the call's legs, without that of the leg `own`.
pub(super) fn of_members(state: &State, call: &CallEntry, own: Option<&LegSpec>) -> MemberFormats {
    let codecs = call.codecs.changed(own.and_then(|own| codec_of(state, own)), None);
    let mut members = MemberFormats { codecs, ..MemberFormats::default() };
    if codecs.has(Codec::Other) {
        let member = call.legs.values().find(|leg| leg.codec == Some(Codec::Other));
        members.other_format = member.and_then(|leg| client_of(state, leg.spec.unpack()).other_format());
    }
    let mut own_modes = own.and_then(LegSpec::modes);
    let all = call.legs.values().filter_map(|leg| leg.modes);
    let others = all.filter(|&modes| own_modes.take_if(|own| *own == modes).is_none());
    // Until a leg has limited its modes, one that has agreed any stands for all.
    for modes in others.take(if call.has_had_mode_set { usize::MAX } else { 1 }) {
        members.add_modes(modes);
    }
    members
}

/// Checks the codec of a leg that is not in the call yet or that has changed. The rest of its format has been checked
/// in its negotiation, unless it has a session.
pub(super) fn check(
    state: &State,
    (call, call_spec): (Option<&CallEntry>, &CallSpec),
    current: Option<&Endpoint>,
    spec: &LegSpec,
) -> Result<(), Problem> {
    let before = call.map(|call| call.codecs).unwrap_or_default();
    let codec = codec_of(state, spec);
    if codec == Some(Codec::Other) && client_of(state, spec.clone()).other_format().is_none() {
        return Err(Problem::invalid("codec", "can be `other` only if the leg's `sdp` says which: set it to null"));
    }
    if let Some((call, session)) = call.zip(state.session_with_terms_of(spec)).filter(|_| current.is_none()) {
        let members = of_members(state, call, None);
        if let Some(format) = session.endpoint.spec.unpack().other_format() {
            members.check_other(&format, "session")?;
        }
        if let Some(modes) = session.endpoint.modes {
            members.check_modes(modes, Some(call_spec), "session", &*state.machine)?;
        }
    }
    before.changed(current.and_then(|leg| leg.codec), codec).check(before, Some(call_spec), "codec", &*state.machine)
}

fn codec_of(state: &State, leg: &LegSpec) -> Option<Codec> {
    leg.codec.or_else(|| state.session_with_terms_of(leg)?.endpoint.codec)
}

/// The fields of the session that has agreed the leg's format, or else the leg's own.
fn client_of(state: &State, leg: LegSpec) -> LegSpec {
    state.session_with_terms_of(&leg).map_or(leg, |session| session.endpoint.spec.unpack())
}
