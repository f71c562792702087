//! Stories are tests that drive the real engine with real packets in virtual time.
//!
//! [`support`] plays the driver, call control and the clients. Each step returns an [`outcome::Outcome`], which holds
//! everything that the step made the engine send and report.
//!
//! A bare clause number refers to 3GPP TS 24.380.

mod outcome;
mod support;

mod acks;
mod broadcast_override;
mod buffer;
mod changes;
mod conformance;
mod congestion;
mod cut_in;
mod cycle;
mod damaged;
mod dispatch;
mod downstream;
mod drops;
mod dual;
mod fanout;
mod fixture;
mod floods;
mod floods_across;
mod floods_in_bursts;
mod formats;
mod heard;
mod identity;
mod implicit;
mod keepalive;
mod kinds;
mod legs;
mod lifetimes;
mod listening;
mod mappings;
mod membership;
mod merges;
mod multi_talker;
mod multiplex;
mod nat;
mod nat_moves;
mod numbers;
mod one_stream;
mod order;
mod overload;
mod phones;
mod preemption;
mod queue;
mod relayed;
mod releases;
mod remote_legs;
mod reports;
mod restart;
mod sessions;
mod shared_ports;
mod simulated;
mod stalls;
mod standby;
mod states;
mod successive;
mod take_over;
mod timers;
mod trees;
mod unpermitted;
mod upstream;
mod urgency;
mod warnings;
