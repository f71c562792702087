//! The formats that the two parties of a proxied call use, once one has answered the other's offer.

use super::description::Description;
use super::format::Format;

/// A party has a format only if the node must convert between the two. Otherwise their packets pass unchanged.
#[derive(Clone, Debug, Default)]
pub struct Agreement {
    pub offerer: Option<Format>,
    pub answerer: Option<Format>,
}

impl Agreement {
    /// `may_adapt` says that the node may change the parties' packets.
    pub fn between(offer: &Description, answer: &Description, may_adapt: bool) -> Self {
        match unequal_formats(offer, answer).filter(|_| may_adapt) {
            Some([offered, answered]) => Self { offerer: Some(offered), answerer: Some(answered) },
            None => Self::default(),
        }
    }

    /// The formats that replace those of the answer before it is passed back, if they are replaced.
    pub fn formats_for_offerer(&self) -> Option<Vec<Format>> {
        self.offerer.clone().map(|format| vec![format])
    }
}

/// The AMR-WB format of the offer and that of the answer, if they differ in their number or their packing.
fn unequal_formats(offer: &Description, answer: &Description) -> Option<[Format; 2]> {
    let answered = answer.all_formats().next().filter(Format::is_amr_wb)?;
    let differences = |format: &Format| (format.codec != answered.codec, format.payload_type != answered.payload_type);
    let offered = offer.all_formats().filter(Format::is_amr_wb).min_by_key(differences)?;
    (differences(&offered) != (false, false)).then_some([offered, answered])
}
