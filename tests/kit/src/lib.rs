//! What the tests of the real binary, the runtime's tests and the lab share.
//!
//! Everything that the kit starts or makes is removed when its value is dropped, also when a test fails. Most
//! functions panic with a message when they fail, as an assertion does. Those that return a `Result` are for callers
//! that expect some failures, or that add context of their own.

pub mod arrival;
pub mod etcd;
pub mod host;
pub mod http;
pub mod process;
pub mod site;
pub mod veth;
pub mod wait;

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "`{word}` is missing from:\n{text}");
    }
}
