//! A client's side of a pre-established session (TS 24.380 §8.3).

use super::{Call, Client, IDLE, Message, Node, Value, json, merged, own_loopback};

/// This subtype and the next include the bit that asks for an Acknowledge.
pub(crate) const CONNECT: u8 = 0x10;
pub(crate) const DISCONNECT: u8 = 0x11;
const ACKNOWLEDGE: u8 = 2;
pub(crate) const ACCEPTED: u8 = 0;

/// The MCPTT Session Identity of a prearranged group call.
pub(crate) fn identity(uri: &str) -> Vec<u8> {
    [&[3], uri.as_bytes()].concat()
}

impl Node {
    /// Creates a session and its client. `name` is the id of the session, and of its leg in any call.
    #[track_caller]
    pub(crate) fn session(&self, name: &str, settings: Value) -> Client {
        let mut client = Client::bind(name, own_loopback());
        let body = merged(merged(client.addresses(), json!({"user": client.user})), settings);
        client.connect(&self.api.put(&client.session_path(), body).expect(201));
        client
    }

    #[track_caller]
    pub(crate) fn await_session(&self, client: &Client, state: &str) {
        let what = format!("{}'s session to be {state}", client.name);
        super::wait_until(&what, || self.api.read(&client.session_path())["state"] == state);
    }
}

impl Call<'_> {
    /// Adds a leg for the client's session, and leaves the messages that this causes unread.
    #[track_caller]
    pub(crate) fn ring(&self, client: &Client, settings: Value) -> Value {
        let body = merged(json!({"user": client.user, "session": client.name}), settings);
        self.node.api.put(&self.leg_path(&client.name), body).expect(201)
    }

    /// Adds a leg for the client's session while the floor is idle, and has the client accept the Connect.
    #[track_caller]
    pub(crate) fn connect(&self, client: &Client) -> Value {
        let leg = self.ring(client, json!({}));
        client.expect_connect(&self.id);
        client.acknowledge(ACCEPTED);
        client.expect(IDLE);
        self.node.await_session(client, "connected");
        leg
    }
}

impl Client {
    pub(crate) fn session_path(&self) -> String {
        format!("/v1/sessions/{}", self.name)
    }

    pub(crate) fn acknowledge(&self, reason: u8) {
        self.floor.send(&Message::encode_as(b"MCPC", ACKNOWLEDGE, self.ssrc, &[(6, &[0, reason])]));
    }

    #[track_caller]
    pub(crate) fn next_mcpc(&self) -> Message {
        Message::decode_as(b"MCPC", &self.floor.receive())
    }

    /// Waits for the Connect of a group call whose group and session identity are both its id.
    #[track_caller]
    pub(crate) fn expect_connect(&self, call: &str) {
        self.next_mcpc().assert_is(CONNECT, &[(1, &identity(call)), (3, call.as_bytes())]);
    }

    #[track_caller]
    pub(crate) fn expect_disconnect(&self, call: &str, cause: Option<u8>) {
        let identity = identity(call);
        let cause = cause.map(|cause| [0, cause]);
        let mut fields = vec![(1, &identity[..])];
        if let Some(cause) = &cause {
            fields.push((7, cause));
        }
        self.next_mcpc().assert_is(DISCONNECT, &fields);
    }
}
