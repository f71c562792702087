//! Tests of the real binary over real sockets. Independent tools, such as tshark and GStreamer, check its output.
//!
//! Tests that make a network namespace or change user need root. `tests/run` installs the tools.

#[macro_use]
mod support;

mod bad_packets;
mod batch;
mod broadcast;
mod buffers;
mod capacity;
mod churn;
mod completions;
mod credentials;
mod ctl;
mod demo;
mod description;
mod dispatch;
mod egress;
mod emergency;
mod events;
mod floods;
mod formats;
mod group;
mod gstreamer;
mod hearing;
mod kamailio;
mod kinds;
mod layout;
mod legs;
mod lifetimes;
mod limits;
mod load;
mod location;
mod manual;
mod mappings;
mod media;
mod modes;
mod multiplex;
mod names;
mod nat;
mod ng;
mod options;
mod pair;
mod ports;
mod problems;
mod protection;
mod provisioning;
mod proxied;
mod releases;
mod reports;
mod resources;
mod rtpengine;
mod sdp;
mod search;
mod sessions;
mod spanning;
mod srtp;
mod start;
mod state;
mod status_page;
mod switching;
mod transport;
mod trees;
mod webhook;
