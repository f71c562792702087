//! SDP as clients write and read it. This code is independent of the product's SDP parser.

use std::net::SocketAddr;

use super::{Call, Client, Value, json, merged};

pub(crate) const AMR_WB: &str = "RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000";

/// The words of the `m=` line of this kind.
#[track_caller]
pub(crate) fn media_line<'a>(sdp: &'a str, kind: &str) -> Vec<&'a str> {
    let line = sdp.lines().find_map(|line| line.strip_prefix("m=").filter(|line| line.starts_with(kind)));
    line.unwrap_or_else(|| panic!("there is no m={kind} in\n{sdp}")).split(' ').collect()
}

/// The address to which the SDP asks for media of this kind to be sent.
#[track_caller]
pub(crate) fn address(sdp: &str, kind: &str) -> SocketAddr {
    let ip = sdp.lines().find_map(|line| line.strip_prefix("c=IN ")?.split(' ').nth(1));
    SocketAddr::new(ip.expect("a c= line").parse().unwrap(), media_line(sdp, kind)[1].parse().unwrap())
}

/// The parameters of the `a=fmtp:MCPTT` line, or an empty string if there is none.
pub(crate) fn floor_parameters(sdp: &str) -> &str {
    sdp.lines().find_map(|line| line.strip_prefix("a=fmtp:MCPTT ")).unwrap_or_default()
}

#[track_caller]
pub(crate) fn version(sdp: &str) -> u64 {
    sdp.lines().find_map(|line| line.strip_prefix("o=")?.split(' ').nth(2)).expect("an o= line").parse().unwrap()
}

impl Client {
    /// The SDP of an ordinary phone, without a floor control line. `audio` is the text after the port in the `m=audio`
    /// line.
    pub(crate) fn phone_sdp(&self, audio: &str) -> String {
        let media = self.media.address();
        let ip = format!("IN {} {}", if media.is_ipv4() { "IP4" } else { "IP6" }, media.ip());
        format!("v=0\r\no=- 1 1 {ip}\r\ns=-\r\nc={ip}\r\nt=0 0\r\nm=audio {} {audio}\r\n", media.port())
    }

    pub(crate) fn sdp_with(&self, audio: &str, parameters: &str) -> String {
        let fmtp = if parameters.is_empty() { String::new() } else { format!("a=fmtp:MCPTT {parameters}\r\n") };
        format!("{}m=application {} udp MCPTT\r\n{fmtp}", self.phone_sdp(audio), self.floor.address().port())
    }

    pub(crate) fn sdp(&self, parameters: &str) -> String {
        self.sdp_with(AMR_WB, parameters)
    }

    /// Takes the node's ports from SDP.
    #[track_caller]
    pub(crate) fn follow(&mut self, sdp: &str) {
        self.media.node = address(sdp, "audio");
        if sdp.contains("m=application") {
            self.floor.node = address(sdp, "application");
        }
    }

    /// Sends a packet of this payload type, and returns it.
    pub(crate) fn speak_as(&self, payload_type: u8) -> Vec<u8> {
        let mut packet = self.rtp(34);
        packet[1] = payload_type;
        self.media.send(&packet);
        packet
    }
}

impl Call<'_> {
    /// Makes a leg from an offer, and returns the answer.
    #[track_caller]
    pub(crate) fn offer(&self, client: &mut Client, sdp: &str, settings: Value) -> String {
        let body = merged(json!({"user": client.user, "sdp": sdp}), settings);
        let leg = self.node.api.put(&self.leg_path(&client.name), body).expect(201);
        let answer = leg["local_sdp"].as_str().unwrap();
        client.follow(answer);
        assert_eq!(leg["local"]["media"], client.media.node.to_string());
        answer.into()
    }

    #[track_caller]
    pub(crate) fn reoffer(&self, client: &Client, sdp: &str) -> String {
        self.change_leg(client, json!({"sdp": sdp}))["local_sdp"].as_str().unwrap().into()
    }
}
