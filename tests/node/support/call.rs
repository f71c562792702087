//! A call on a node, with the requests that its controller makes.

use std::net::IpAddr;

use super::http::Events;
use super::{Client, IDLE, Node, Value, json, merged, own_loopback};

pub(crate) struct Call<'a> {
    pub(crate) path: String,
    /// The IP address that the call's clients bind.
    pub(crate) ip: IpAddr,
    pub(super) node: &'a Node,
    pub(super) id: String,
}

impl Node {
    /// Creates a call. Unless `settings` say otherwise, no timer runs out and no message is repeated, so a slow machine
    /// does not change a test's result.
    #[track_caller]
    pub(crate) fn call(&self, id: &str, settings: Value) -> Call<'_> {
        let long = 120_000;
        let steady = json!({
            "timers_ms": {
                "t1": long, "t2": long, "t3": long, "t4": long, "t8": long, "t11": long, "t12": long,
                "t15": long, "t16": long, "t55": long, "t56": long,
            },
            "counters": {"c7": 1, "c17": 0, "c20": 1},
        });
        let call = self.existing_call(id);
        self.api.put(&call.path, merged(steady, settings)).expect(201);
        call
    }

    pub(crate) fn existing_call(&self, id: &str) -> Call<'_> {
        Call { path: format!("/v1/calls/{id}"), ip: own_loopback(), node: self, id: id.into() }
    }
}

impl Call<'_> {
    pub(crate) fn leg_path(&self, name: &str) -> String {
        format!("{}/legs/{name}", self.path)
    }

    /// Creates a leg for the client, and leaves the messages that this causes unread.
    #[track_caller]
    pub(crate) fn admit(&self, mut client: Client, settings: Value) -> Client {
        let body = merged(merged(client.addresses(), json!({"user": client.user})), settings);
        let leg = self.node.api.put(&self.leg_path(&client.name), body).expect(201);
        client.user = leg["user"].as_str().unwrap().into();
        client.connect(&leg);
        client
    }

    #[track_caller]
    pub(crate) fn add(&self, name: &str, settings: Value) -> Client {
        self.admit(Client::bind(name, self.ip), settings)
    }

    /// Adds a member while the floor is idle, and reads its Floor Idle.
    #[track_caller]
    pub(crate) fn join(&self, name: &str, settings: Value) -> Client {
        let client = self.add(name, settings);
        client.expect(IDLE);
        client
    }

    #[track_caller]
    pub(crate) fn members<const N: usize>(&self, names: [&str; N]) -> [Client; N] {
        names.map(|name| self.join(name, json!({})))
    }

    #[track_caller]
    pub(crate) fn leg(&self, client: &Client) -> Value {
        self.node.api.read(&self.leg_path(&client.name))
    }

    #[track_caller]
    pub(crate) fn change(&self, settings: Value) {
        self.node.api.patch(&self.path, settings).expect(200);
    }

    #[track_caller]
    pub(crate) fn change_leg(&self, client: &Client, settings: Value) -> Value {
        self.node.api.patch(&self.leg_path(&client.name), settings).expect(200)
    }

    #[track_caller]
    pub(crate) fn remove(&self, client: &Client) {
        self.node.api.delete(&self.leg_path(&client.name)).expect(204);
    }

    #[track_caller]
    pub(crate) fn act(&self, action: &str, client: &Client) -> Value {
        self.node.api.post(&format!("{}/floor", self.path), json!({"action": action, "leg": client.name})).expect(200)
    }

    pub(crate) fn events(&self) -> Events {
        self.node.api.events(&format!("?call={}", self.id), None)
    }

    #[track_caller]
    pub(crate) fn assert_floor(&self, talkers: &[&str], queue: &[&str]) {
        assert_eq!(self.node.api.read(&format!("{}/floor", self.path)), json!({"talkers": talkers, "queue": queue}));
    }

    /// Checks that these clients have read everything that the node sent them, both by the node's counters and by their
    /// sockets.
    #[track_caller]
    pub(crate) fn assert_nothing_more(&self, clients: &[&Client]) {
        for client in clients {
            let stats = &self.leg(client)["stats"];
            client.media.assert_empty();
            client.floor.assert_empty();
            assert_eq!(stats["media_packets_sent"], client.media.received(), "media for {}", client.name);
            assert_eq!(stats["floor_packets_sent"], client.floor.received(), "messages for {}", client.name);
        }
    }
}
