//! The resources as users see them, and the checks that need nothing but the request.

mod bearer;
mod body;
mod call;
mod codec;
mod exchange;
mod floor;
mod leg;
mod leg_view;
mod mapping;
mod node;
mod packed;
pub(crate) mod plain;
mod secret;
mod session;
mod signal;

pub(crate) use bearer::{BearerChange, BearerSpec, BearerView, PageRequest};
pub(crate) use body::{Body, Spec};
pub(crate) use call::{CallSpec, CallView, Kind, Mode};
pub(crate) use codec::{Codec, Codecs, is_payload_type};
pub(crate) use exchange::{Exchange, Remote, Setting, Source, Terms};
pub(crate) use floor::{Action, FloorRequest, FloorView};
pub(crate) use leg::{LegChange, LegSpec, Role};
pub(crate) use leg_view::LegView;
pub(crate) use mapping::{MappingSpec, MappingView};
pub(crate) use node::{NodeSpec, NodeView};
pub(crate) use packed::PackedLeg;
pub(crate) use secret::{KeyChange, Master, Secret};
pub(crate) use session::{SessionChange, SessionSpec, SessionView};
pub(crate) use signal::Signal;

use body::JsonType;
use serde::Serialize;

use crate::problem::Problem;

/// Ids and identities go into floor control fields, which hold this many octets.
const LONGEST_NAME_BYTES: usize = 255;

/// The rule for ids, MCPTT IDs and aliases.
pub(crate) fn check_name(field: &str, name: &str) -> Result<(), Problem> {
    if !(1..=LONGEST_NAME_BYTES).contains(&name.len()) {
        Err(Problem::invalid(field, format_args!("must be 1 to {LONGEST_NAME_BYTES} bytes long, not {}", name.len())))
    } else if name.chars().any(char::is_control) {
        Err(Problem::invalid(field, "must not hold control characters"))
    } else {
        Ok(())
    }
}

fn parse_hex(text: &str) -> Option<Vec<u8>> {
    let (pairs, []) = text.as_bytes().as_chunks() else { return None };
    let digit = |byte| char::from(byte).to_digit(16);
    pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect()
}

/// One page of a list.
#[derive(Debug, Serialize)]
pub(crate) struct Page<T> {
    pub(crate) items: Vec<T>,
    pub(crate) next: Option<std::sync::Arc<str>>,
}

impl<T> Page<T> {
    pub(crate) fn try_map<U>(self, map: impl FnMut(T) -> Result<U, Problem>) -> Result<Page<U>, Problem> {
        Ok(Page { items: self.items.into_iter().map(map).collect::<Result<_, _>>()?, next: self.next })
    }
}

/// What a reply can hold, with an ETag.
pub(crate) trait Resource: Serialize {
    fn revision(&self) -> u64;
}

macro_rules! resources {
    ($($view:ty),*) => {$(
        impl Resource for $view {
            fn revision(&self) -> u64 {
                self.revision
            }
        }
    )*};
}

resources!(NodeView, CallView, LegView, SessionView, BearerView, MappingView);
