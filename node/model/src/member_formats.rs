//! The formats that the members of a call have agreed, and whether another client's fits them.

use std::fmt::Display;

use floorplane_engine::Modes;

use crate::call::CallSpec;
use crate::codec::{Codec, Codecs};
use crate::host::Host;
use crate::problem::{Code, Problem};
use crate::sdp::{Format, mode_list};

/// The formats of a call's members, apart from the leg that joins or changes.
#[derive(Clone, Debug, Default)]
pub struct MemberFormats {
    pub codecs: Codecs,
    /// The format that all members have, if their codec is [`Codec::Other`].
    pub other_format: Option<Format>,
    /// Of the members who have agreed AMR-WB by SDP: the modes that all of them have, and those that any of them has.
    pub modes: Option<(Modes, Modes)>,
}

impl MemberFormats {
    pub fn add_modes(&mut self, own: Modes) {
        let (all, any) = self.modes.unwrap_or((own, own));
        self.modes = Some((all.intersection(own), any.union(own)));
    }

    /// Whether a client with this format would need no transcoding.
    pub(crate) fn shares(&self, format: &Format) -> bool {
        format.codec.is_some_and(|codec| self.codecs.all_are_like(codec))
            && self.other_format.as_ref().is_none_or(|theirs| theirs.is_like(format))
    }

    /// The format with the limits that all members have, as far as the node's SDP may set them.
    pub(crate) fn narrowed(&self, format: Format) -> Format {
        match (&self.other_format, self.modes) {
            (Some(theirs), _) => format.narrowed_to(theirs),
            (None, Some((all, any))) if all == any && format.modes() == Some(Modes::ALL) => format.with_modes(all),
            _ => format,
        }
    }

    /// Checks the format against a codec that the node cannot decode, on either side. The error names `field`.
    pub fn check_other(&self, format: &Format, field: &str) -> Result<(), Problem> {
        let name = format.name();
        let detail = match &self.other_format {
            Some(theirs) if !theirs.is_like(format) => {
                format!("has {name}, but the call's members use {}, which this node cannot transcode", theirs.name())
            }
            Some(theirs) => match format.parameter_at_odds_with(theirs) {
                Some(parameter) => format!(
                    "has {name} with another `{parameter}` than the call's members, who use `{}`, and this node cannot \
                     transcode that codec",
                    theirs.parameters()
                ),
                None => return Ok(()),
            },
            None if format.codec == Some(Codec::Other) && !self.codecs.is_empty() => {
                format!("has {name}, which this node cannot transcode, and the call's members use {}", self.codecs)
            }
            None => return Ok(()),
        };
        Err(Problem::of_field(Code::Conflict, field, detail))
    }

    /// Checks that the node could keep to the `mode-set` of a new member, and to those of the others.
    pub fn check_modes(
        &self,
        own: Modes,
        call: Option<&CallSpec>,
        field: &str,
        host: &dyn Host,
    ) -> Result<(), Problem> {
        let Some((all, any)) = self.modes else { return Ok(()) };
        let refusal = |code, cause: &str| {
            let (own, all) = (mode_list(own), mode_list(all));
            let detail = format_args!("has `mode-set={own}` and the call's members have `mode-set={all}`, {cause}");
            Err(Problem::of_field(code, field, detail))
        };
        if own.intersection(all) == Modes::NONE {
            return refusal(Code::Conflict, "so no mode suits all of them");
        }
        if own == all || all != any {
            return Ok(());
        }
        if call.is_some_and(|call| call.end_to_end) {
            return refusal(Code::Conflict, "and `end_to_end` media cannot be read or adapted");
        }
        let decoder = Codec::AmrWb.check_decoder(host);
        decoder.or_else(|missing| refusal(Code::Unsupported, &format!("but to transcode, {missing}")))
    }
}

impl Codecs {
    /// Checks that every leg could understand every other, and names `field` if not. The codecs that the call had
    /// `before` need no library, so that a call restored on a node without the libraries can still be changed.
    pub fn check(self, before: Self, call: Option<&CallSpec>, field: &str, host: &dyn Host) -> Result<(), Problem> {
        let refusal = |code, (one, other): (Codec, Codec), cause: &dyn Display| {
            let (one, other) = (one.name(), other.name());
            Err(Problem::of_field(code, field, format_args!("would put `{one}` and `{other}` in one call, {cause}")))
        };
        let mut pairs = self.present().flat_map(|one| self.present().map(move |other| (one, other)));
        if call.is_some_and(|call| call.end_to_end)
            && let Some(pair) = pairs.find(|(one, other)| one != other)
        {
            return refusal(Code::Conflict, pair, &"and `end_to_end` media cannot be read or adapted");
        }
        let is_new = |codec| !before.present().any(|old| old.is_like(codec));
        for pair @ (one, other) in pairs.filter(|&(one, other)| is_new(other) && !one.is_like(other)) {
            if self.has(Codec::Other) {
                return refusal(Code::Conflict, pair, &"and this node cannot transcode the codec that is `other`");
            }
            if let Err(missing) = one.check_decoder(host).and_then(|()| other.check_decoder(host)) {
                return refusal(Code::Unsupported, pair, &format_args!("but to transcode, {missing}"));
            }
        }
        for codec in
            self.present().filter(|&codec| is_new(codec) && !codec.is_amr_wb() && call.is_some_and(|call| call.mix))
        {
            if let Err(cause) = codec.check_decoder(host) {
                let code = if codec == Codec::Other { Code::Conflict } else { Code::Unsupported };
                let detail = format_args!("would put `{}` in a call with `mix`, but {cause}", codec.name());
                return Err(Problem::of_field(code, field, detail));
            }
        }
        Ok(())
    }
}
