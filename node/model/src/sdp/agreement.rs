//! The formats that the two parties of a proxied call use, once one has answered the other's offer.

use floorplane_engine::Modes;

use super::description::Description;
use super::format::Format;

/// The lowest payload type whose meaning only the SDP gives (RFC 3551 §6).
const FIRST_DYNAMIC_TYPE: u8 = 35;

/// The parties have formats if the node converts between them, or could not tell their codec from their packets.
#[derive(Clone, Debug, Default)]
pub struct Agreement {
    pub offerer: Option<PartyFormat>,
    pub answerer: Option<PartyFormat>,
    /// The answer's formats that are not speech, such as `telephone-event`. They pass unchanged, by their own numbers.
    auxiliary: Vec<Format>,
}

#[derive(Clone, Debug)]
pub struct PartyFormat {
    /// The format in which the party receives.
    pub(crate) format: Format,
    /// The payload type in the SDP that the party is sent, which it therefore sends with (RFC 3264 §5.1).
    pub(crate) sends_as: u8,
    /// Otherwise the parties' packets pass unchanged, and only the recorder needs their format.
    pub(crate) is_converted: bool,
}

impl Agreement {
    /// `may_adapt` says that the node may change the parties' packets.
    pub fn between(offer: &Description, answer: &Description, may_adapt: bool) -> Self {
        Self::converting(offer, answer)
            .filter(|_| may_adapt)
            .or_else(|| Self::passing(offer, answer))
            .unwrap_or_default()
    }

    /// The formats that replace those of the answer before it is passed back, if they are replaced.
    pub fn formats_for_offerer(&self) -> Option<Vec<Format>> {
        let offerer = self.offerer.as_ref().filter(|offerer| offerer.is_converted)?;
        Some([std::slice::from_ref(&offerer.format), &self.auxiliary].concat())
    }

    /// The agreement if the parties' AMR-WB differs in its number or its packing.
    fn converting(offer: &Description, answer: &Description) -> Option<Self> {
        let answered = answer.formats().into_iter().next().filter(Format::is_amr_wb)?;
        let differences =
            |format: &Format| (format.codec != answered.codec, format.payload_type != answered.payload_type);
        let offered = offer.all_formats().filter(Format::is_amr_wb).min_by_key(differences)?;
        if differences(&offered) == (false, false) {
            return None;
        }
        // The node does not transcode between the two, so the offerer must keep to the answerer's modes as well.
        let [own, theirs] = [&offered, &answered].map(|format| format.modes().unwrap_or_default());
        let common = Some(own.intersection(theirs)).filter(|&common| common != Modes::NONE).unwrap_or(theirs);
        let sends_as = offered.payload_type;
        let party = |format| Some(PartyFormat { format, sends_as, is_converted: true });
        Some(Self {
            offerer: party(offered.with_modes(common)),
            answerer: party(answered),
            auxiliary: answer
                .all_formats()
                .filter(|format| format.codec.is_none() && format.payload_type != sends_as)
                .collect(),
        })
    }

    /// The agreement on the answer's first codec with a dynamic payload type. The recorder recognises AMR-WB itself.
    fn passing(offer: &Description, answer: &Description) -> Option<Self> {
        let first = answer.formats().into_iter().find(|format| format.payload_type >= FIRST_DYNAMIC_TYPE);
        let answered = first.filter(|format| !format.is_amr_wb())?;
        let alike = offer.all_formats().filter(|format| format.is_like(&answered));
        let offered = alike.min_by_key(|format| format.payload_type != answered.payload_type)?;
        let party = |own: &Format, other: &Format| {
            Some(PartyFormat { format: own.clone(), sends_as: other.payload_type, is_converted: false })
        };
        Some(Self { offerer: party(&offered, &answered), answerer: party(&answered, &offered), auxiliary: Vec::new() })
    }
}
