//! The parameters of a format (`a=fmtp`), and whether two clients' uses of one codec fit together.

use std::collections::BTreeMap;

use floorplane_engine::Modes;

/// Any further parameters and listed numbers of a format are ignored.
const MAX_PARTS: usize = 64;
/// Parameters that only state a preference or an ability, and that no packet can be at odds with.
const HINTS: [&str; 9] =
    ["max-red", "mode-change-capability", "ptime", "maxptime", "ch-aw-recv", "cmr", "vbr", "cng", "sprop-stereo"];
/// The values that mean the same as leaving the parameter out: of AMR (RFC 4867), EVS (TS 26.445 annex A), G.723.1 and
/// G.729 (RFC 4856), iLBC (RFC 3952), and the usual rate of G.722.
const DEFAULTS: [(&str, &str); 13] = [
    ("octet-align", "0"),
    ("crc", "0"),
    ("robust-sorting", "0"),
    ("mode-change-period", "1"),
    ("mode-change-neighbor", "0"),
    ("hf-only", "0"),
    ("evs-mode-switch", "0"),
    ("dtx", "1"),
    ("dtx-recv", "1"),
    ("annexa", "yes"),
    ("annexb", "yes"),
    ("mode", "30"),
    ("bitrate", "64000"),
];
/// Limits that an answer may set although the offer has not.
const LIMITS: [&str; 7] = ["mode-set", "mode-change-period", "mode-change-neighbor", "br", "bw", "annexa", "annexb"];
/// The audio bandwidths of EVS, from the narrowest.
const BANDWIDTHS: [&str; 4] = ["nb", "wb", "swb", "fb"];

/// The parameters by their names, all in lower case.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Parameters(BTreeMap<String, String>);

impl Parameters {
    /// Some clients separate parameters by commas, which also separate the numbers of a `mode-set`.
    pub(super) fn parse(text: &str) -> Self {
        let text = text.to_ascii_lowercase().replace(' ', "");
        let mut pairs: Vec<(String, String)> = Vec::new();
        for part in text.split([';', ',']).filter(|part| !part.is_empty()).take(MAX_PARTS) {
            match (part.split_once('='), pairs.last_mut()) {
                (Some((name, value)), _) => pairs.push((name.into(), value.into())),
                (None, Some((_, list))) if part.parse::<u8>().is_ok() => list.extend([",", part]),
                (None, _) => pairs.push((part.into(), "1".into())),
            }
        }
        Self(pairs.into_iter().collect())
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// A `mode-set` without any mode that exists is ignored.
    pub(super) fn modes(&self) -> Modes {
        let listed = self.get("mode-set").unwrap_or_default().split(',').filter_map(|mode| mode.parse().ok());
        let listed = listed.filter(|&mode: &u8| Modes::ALL.contains(mode));
        listed.map(|mode| Modes(1 << mode)).reduce(Modes::union).unwrap_or(Modes::ALL)
    }

    /// Returns the parameters that an answer to this offer must set, so that the client uses the codec as `group` does.
    /// The error names a parameter for which no answer can do that.
    pub(super) fn changes_for<'a>(&'a self, group: &'a Self) -> Result<Vec<(&'a str, &'a str)>, &'a str> {
        let mut changes = Vec::new();
        for name in self.0.keys().chain(group.0.keys().filter(|name| !self.0.contains_key(*name))) {
            match (self.binding(name), group.binding(name)) {
                (own, theirs) if own == theirs => {}
                (None, Some(theirs)) if LIMITS.contains(&&**name) => changes.push((&**name, theirs)),
                (Some(own), Some(theirs)) if matches!(&**name, "br" | "bw") && covers(own, theirs) => {
                    changes.push((name, theirs));
                }
                _ => return Err(name),
            }
        }
        Ok(changes)
    }

    /// The value of a parameter, if it restricts the packets.
    fn binding(&self, name: &str) -> Option<&str> {
        self.get(name).filter(|&value| !HINTS.contains(&name) && !DEFAULTS.contains(&(name, value)))
    }

    pub(super) fn set(&mut self, name: &str, value: &str) {
        self.0.insert(name.into(), value.into());
    }

    pub(super) fn text(&self) -> String {
        self.0.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(";")
    }
}

/// Whether one range of EVS's bit rates or bandwidths includes another.
fn covers(outer: &str, inner: &str) -> bool {
    let level = |end: &str| BANDWIDTHS.iter().position(|&name| name == end).map(|at| at as f32).or(end.parse().ok());
    let ends = |range: &str| {
        let (low, high) = range.split_once('-').unwrap_or((range, range));
        level(low).zip(level(high))
    };
    ends(outer).zip(ends(inner)).is_some_and(|(outer, inner)| outer.0 <= inner.0 && inner.1 <= outer.1)
}

/// The value of `mode-set` for these modes.
pub(crate) fn mode_list(modes: Modes) -> String {
    (0..9).filter(|&mode| modes.contains(mode)).map(|mode| mode.to_string()).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_narrows_an_offer_to_the_groups_use_or_names_what_differs() {
        let cases = [
            ("max-red=0; hf-only=0", "ch-aw-recv=2", Ok("")),
            ("", "br=13.2;bw=wb", Ok("br=13.2 bw=wb")),
            ("br=5.9-24.4; bw=NB-SWB", "br=9.6-13.2;bw=wb", Ok("br=9.6-13.2 bw=wb")),
            ("annexb=yes", "annexb=no", Ok("annexb=no")),
            ("br=13.2", "br=9.6-24.4", Err("br")),
            ("bw=wb", "", Err("bw")),
            ("hf-only=1", "", Err("hf-only")),
            ("", "octet-align=1", Err("octet-align")),
            ("mode=20", "mode=30", Err("mode")),
            ("mode-set=0,1,octet-align", "octet-align=1;mode-set=0,1", Ok("")),
            ("mode-set=0,1", "mode-set=0", Err("mode-set")),
        ];
        for (offer, group, expected) in cases {
            let [own, theirs] = [offer, group].map(Parameters::parse);
            let list = |changes: Vec<_>| Vec::from_iter(changes.iter().map(|(name, value)| format!("{name}={value}")));
            let changes = own.changes_for(&theirs).map(|changes| list(changes).join(" "));
            assert_eq!(changes, expected.map(String::from), "`{offer}` in a group with `{group}`");
        }
    }

    #[test]
    fn only_modes_that_exist_are_read() {
        let read = |text| mode_list(Parameters::parse(text).modes());
        assert_eq!(["Mode-Set = 2, 0 ,octet-align=1", "mode-set=8,9,200"].map(read), ["0,2", "8"]);
        assert_eq!(["", "mode-set=", "mode-set=77"].map(read), ["0,1,2,3,4,5,6,7,8"; 3]);
    }
}
