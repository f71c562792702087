//! The resources as users see them, the checks that need nothing but a request, and the records that are stored.
//!
//! This crate has no I/O and no clock. The time of day is an argument, and facts about the machine come from a [`Host`].

#![forbid(unsafe_code)]

mod address;
mod bearer;
mod body;
mod call;
mod codec;
mod connect;
mod dialog;
mod exchange;
mod floor;
mod format_choice;
#[cfg(any(fuzzing, clippy))]
pub mod fuzz;
mod host;
mod key;
mod learned;
mod leg;
mod leg_change;
mod leg_view;
mod location;
mod mapping;
mod member_formats;
mod multiplex;
mod name;
mod nat_rules;
mod negotiation;
mod network;
mod node;
mod other_line;
mod packed;
mod page;
mod phone;
pub mod plain;
mod precondition;
mod problem;
mod ptt;
mod record;
mod resource;
mod sdes;
pub mod sdp;
mod secret;
#[cfg(test)]
mod seeded;
mod session;
mod sparse;
mod transport;

pub use bearer::{BearerChange, BearerSpec, BearerView, PageRequest};
pub use body::{Body, Spec};
pub use call::{CallSpec, CallView, Kind, Mode};
pub use codec::{Codec, Codecs};
pub use dialog::{Dialog, RtcpMux, SavedParty};
pub use exchange::{Exchange, Remote, Source, Terms};
pub use floor::{Action, FloorRequest, FloorView};
pub use host::Host;
pub use key::{Key, Part};
pub use learned::LearnedPorts;
pub use leg::{LegSpec, Role};
pub use leg_change::{LegChange, PreferredPorts};
pub use leg_view::{LegInCallView, LegView};
pub use mapping::{MappingSpec, MappingView};
pub use member_formats::MemberFormats;
pub use name::check_name;
pub use nat_rules::NatRules;
pub use negotiation::Negotiation;
pub use network::{MediaIp, is_private, is_unicast};
pub use node::{NodeSpec, NodeView};
pub use packed::PackedLeg;
pub use page::Page;
pub use precondition::IfMatch;
pub use problem::{Code, Problem};
pub use record::{
    BearerRecord, CallRecord, Change, IndexBase, LegRecord, LinkRecord, MappingRecord, NodeRecord, Record,
    SessionRecord, SrtcpKeyRecord,
};
pub use resource::Resource;
pub use sdes::Sdes;
pub use secret::{KeyChange, Master, Secret, on_key_read};
pub use session::{SessionChange, SessionSpec, SessionView};
