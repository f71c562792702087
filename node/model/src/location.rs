//! The field `location` of a leg, and its form in a floor message (TS 24.380 §8.2.3.21).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::Spec;
use crate::problem::Problem;

const ECGI: u8 = 1;
const COORDINATES: u8 = 6;
const MAX_COORDINATE: u32 = (1 << 24) - 1;
const CELL_BITS: usize = 28;

/// Where a user is, in the terms of a location report (TS 24.379). A floor message holds one location, so the coordinates
/// are used if there are any, and otherwise the cell.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = Location)]
pub(crate) struct LocationSpec {
    /// The latitude in the 24 bits of TS 23.032: degrees × 2²³ / 90, plus 2²³ in the south.
    #[schema(maximum = 16777215)]
    latitude: Option<u32>,
    /// The longitude in the 24 bits of TS 23.032: degrees east × 2²⁴ / 360, where 1° west is 359° east.
    #[schema(maximum = 16777215)]
    longitude: Option<u32>,
    /// The serving cell: three digits of the MCC, two or three of the MNC, and 28 binary digits of the cell identity.
    #[schema(pattern = "^[0-9]{5,6}[01]{28}$")]
    ecgi: Option<String>,
}

impl Spec for LocationSpec {}

impl LocationSpec {
    /// Checks all parts, and returns the value of the Location field. `None` means that no part is set.
    pub(crate) fn encode(&self) -> Result<Option<Box<[u8]>>, Problem> {
        let detail = "must be five or six digits of the MCC and MNC, followed by 28 binary digits";
        let cell = self.ecgi.as_deref().map(|ecgi| cell(ecgi).ok_or_else(|| Problem::invalid("location.ecgi", detail)));
        let cell = cell.transpose()?;
        if self.latitude.is_none() && self.longitude.is_none() {
            return Ok(cell);
        }
        let latitude = coordinate("location.latitude", self.latitude)?;
        let longitude = coordinate("location.longitude", self.longitude)?;
        Ok(Some([&[COORDINATES][..], &latitude, &longitude].concat().into()))
    }
}

fn coordinate(field: &str, value: Option<u32>) -> Result<[u8; 3], Problem> {
    match value.map(u32::to_be_bytes) {
        Some([0, bytes @ ..]) => Ok(bytes),
        Some(_) => Err(Problem::invalid(field, format_args!("must be from 0 to {MAX_COORDINATE}"))),
        None => Err(Problem::invalid(field, "is required with the other coordinate")),
    }
}

fn cell(ecgi: &str) -> Option<Box<[u8]>> {
    let digits: Vec<_> = ecgi.chars().map(|digit| Some(digit.to_digit(10)? as u8)).collect::<Option<_>>()?;
    let (plmn, bits) = digits.split_last_chunk::<CELL_BITS>()?;
    let identity = bits.iter().try_fold(0_u32, |identity, &bit| (bit <= 1).then(|| identity << 1 | u32::from(bit)))?;
    let [mcc1, mcc2, mcc3, mnc1, mnc2, mnc3] = match *plmn {
        [mcc1, mcc2, mcc3, mnc1, mnc2] => [mcc1, mcc2, mcc3, mnc1, mnc2, 0xf],
        _ => plmn.try_into().ok()?,
    };
    let head = [ECGI, mcc2 << 4 | mcc1, mnc3 << 4 | mcc3, mnc2 << 4 | mnc1];
    Some([head, identity.to_be_bytes()].concat().into())
}
