//! A minimal SIP user agent for either end of a call. It covers cases that would need long SIPp scenarios.

use std::cell::RefCell;
use std::io::Write;
use std::net::UdpSocket;

use floorplane_test_kit::wait::poll;

use super::internet::Host;
use super::server::PUBLIC;
use crate::support::*;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Sip(String);

pub(super) struct Agent {
    user: String,
    proxy: String,
    tag: u32,
    socket: UdpSocket,
    /// Every message that has arrived, and whether the test has taken it.
    inbox: RefCell<Vec<(Sip, bool)>>,
}

/// One end of a dialog, or of a request that may begin one.
pub(super) struct Dialog<'a> {
    agent: &'a Agent,
    pub(super) call_id: String,
    pub(super) from: String,
    pub(super) to: String,
    pub(super) target: String,
    /// Header lines for every request: the route set, and any credentials.
    pub(super) headers: String,
    sequence: u32,
}

impl Sip {
    fn new(head: &str, sdp: &str) -> Self {
        let content_type = if sdp.is_empty() { "" } else { "Content-Type: application/sdp\r\n" };
        Self(format!("{head}{content_type}Content-Length: {}\r\n\r\n{sdp}", sdp.len()))
    }

    pub(super) fn body(&self) -> &str {
        self.0.split_once("\r\n\r\n").unwrap().1
    }

    fn headers(&self, name: &str) -> impl DoubleEndedIterator<Item = &str> {
        self.0.lines().filter_map(move |line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    #[track_caller]
    pub(super) fn header(&self, name: &str) -> &str {
        self.headers(name).next().unwrap_or_else(|| panic!("there is no {name} in\n{}", self.0))
    }

    fn contact(&self) -> String {
        self.header("Contact").split(['<', '>']).nth(1).unwrap().into()
    }

    fn status(&self) -> Option<u16> {
        self.0.strip_prefix("SIP/2.0 ")?[..3].parse().ok()
    }

    fn is_in_transaction_of(&self, other: &Self) -> bool {
        ["Call-ID", "CSeq"].iter().all(|name| self.header(name) == other.header(name))
    }
}

impl Host {
    pub(super) fn agent(&self, user: &str) -> Agent {
        self.namespace.enter(|| Agent::bind(user, PUBLIC))
    }
}

impl Agent {
    pub(super) fn bind(user: &str, proxy: &str) -> Self {
        let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
        socket.connect((proxy, 5060)).unwrap();
        Self { user: user.into(), proxy: proxy.into(), tag: host::serial(), socket, inbox: RefCell::default() }
    }

    /// Registers at a proxy that asks for no password.
    pub(super) fn registered(self) -> Self {
        assert_eq!(self.registration().status_of("REGISTER", ""), 200);
        self
    }

    pub(super) fn registration(&self) -> Dialog<'_> {
        Dialog { target: format!("sip:{}", self.proxy), ..self.dial(&self.user) }
    }

    pub(super) fn dial(&self, user: &str) -> Dialog<'_> {
        Dialog {
            agent: self,
            call_id: format!("call-{}", host::serial()),
            from: format!("<sip:{}@{}>;tag={}", self.user, self.proxy, self.tag),
            to: format!("<sip:{user}@{}>", self.proxy),
            target: format!("sip:{user}@{}", self.proxy),
            headers: String::new(),
            sequence: 0,
        }
    }

    /// The callee's end of the dialog that an INVITE begins.
    pub(super) fn dialog_of(&self, invite: &Sip) -> Dialog<'_> {
        Dialog {
            agent: self,
            call_id: invite.header("Call-ID").into(),
            from: self.tagged(invite.header("To")),
            to: invite.header("From").into(),
            target: invite.contact(),
            headers: lines("Route", invite.headers("Record-Route")),
            sequence: 100,
        }
    }

    fn tagged(&self, to: &str) -> String {
        if to.contains(";tag=") { to.into() } else { format!("{to};tag={}", self.tag) }
    }

    fn contact(&self) -> String {
        format!("Contact: <sip:{}@{}>\r\n", self.user, self.socket.local_addr().unwrap())
    }

    fn send(&self, message: Sip) -> Sip {
        self.socket.send(message.0.as_bytes()).unwrap();
        message
    }

    pub(super) fn reply(&self, request: &Sip, status: u16, sdp: &str) {
        let copied = ["Via", "Record-Route", "From", "Call-ID", "CSeq"].map(|name| lines(name, request.headers(name)));
        let to = self.tagged(request.header("To"));
        self.send(Sip::new(&format!("SIP/2.0 {status} X\r\n{}To: {to}\r\n{}", copied.concat(), self.contact()), sdp));
    }

    /// Waits for a message that the test has not taken yet. Retransmitted requests and failures are left out.
    #[track_caller]
    fn take(&self, what: &str, is_wanted: impl Fn(&Sip) -> bool) -> Sip {
        let mut inbox = self.inbox.borrow_mut();
        let message = poll(TIMEOUT, || {
            while let Some(arrival) = arrival::try_receive(&self.socket) {
                let message = Sip(String::from_utf8_lossy(&arrival.bytes).into());
                let is_new = message.status() == Some(200) || inbox.iter().all(|(earlier, _)| *earlier != message);
                // The proxy's keep-alives are not SIP messages.
                if message.0.contains("SIP/2.0") && is_new {
                    inbox.push((message, false));
                }
            }
            let (message, taken) = inbox.iter_mut().find(|(message, taken)| !taken && is_wanted(message))?;
            *taken = true;
            Some(message.clone())
        });
        let Some(message) = message else { panic!("{} got no {what}, only {inbox:#?}", self.user) };
        message
    }

    #[track_caller]
    pub(super) fn expect_request(&self, method: &str) -> Sip {
        self.take(method, |message| message.0.starts_with(method))
    }

    /// Waits for a request that another agent has sent, and returns it as it arrives.
    #[track_caller]
    pub(super) fn expect(&self, sent: &Sip) -> Sip {
        self.take(sent.header("CSeq"), |message| message.status().is_none() && message.is_in_transaction_of(sent))
    }

    /// Whether a request of this call came before the last message that the test has taken.
    pub(super) fn has_been_sent(&self, call_id: &str) -> bool {
        self.inbox.borrow().iter().any(|(message, _)| message.header("Call-ID") == call_id)
    }
}

impl Dialog<'_> {
    pub(super) fn send(&mut self, method: &str, sdp: &str) -> Sip {
        self.sequence += u32::from(method != "ACK");
        let via =
            format!("SIP/2.0/UDP {};rport;branch=z9hG4bK{}", self.agent.socket.local_addr().unwrap(), host::serial());
        self.send_with(method, &via, &self.to, sdp)
    }

    fn send_with(&self, method: &str, via: &str, to: &str, sdp: &str) -> Sip {
        let Self { call_id, from, target, headers, sequence, .. } = self;
        let head = format!(
            "{method} {target} SIP/2.0\r\nVia: {via}\r\nMax-Forwards: 9\r\nFrom: {from}\r\nTo: {to}\r\n\
             Call-ID: {call_id}\r\nCSeq: {sequence} {method}\r\n{headers}{}",
            self.agent.contact()
        );
        self.agent.send(Sip::new(&head, sdp))
    }

    /// Waits for the next response other than 100. A failure of an INVITE is acknowledged, and the first 200 to an
    /// INVITE sets up the dialog. The caller acknowledges a 200.
    #[track_caller]
    pub(super) fn response(&mut self, request: &Sip) -> (u16, Sip) {
        let is_response = |message: &Sip| message.status() > Some(100) && message.is_in_transaction_of(request);
        let response = self.agent.take("response", is_response);
        let status = response.status().unwrap();
        if request.0.starts_with("INVITE") {
            if status >= 300 {
                self.send_with("ACK", request.header("Via"), response.header("To"), "");
            } else if status == 200 && !self.to.contains(";tag=") {
                self.to = response.header("To").into();
                self.target = response.contact();
                self.headers = lines("Route", response.headers("Record-Route").rev());
            }
        }
        (status, response)
    }

    #[track_caller]
    pub(super) fn expect(&mut self, request: &Sip, status: u16) -> Sip {
        let (actual, response) = self.response(request);
        assert_eq!(actual, status, "{}", response.0);
        response
    }

    /// Sends a request that the proxy answers itself.
    #[track_caller]
    pub(super) fn status_of(&mut self, method: &str, sdp: &str) -> u16 {
        let request = self.send(method, sdp);
        self.response(&request).0
    }

    /// Runs a whole transaction with another agent, and acknowledges an answer. Returns the request and the response,
    /// as they arrived after passing the proxy.
    #[track_caller]
    pub(super) fn ask(&mut self, other: &Agent, method: &str, sdp: &str, (status, reply): (u16, &str)) -> [Sip; 2] {
        let sent = self.send(method, sdp);
        let request = other.expect(&sent);
        other.reply(&request, status, reply);
        let response = self.expect(&sent, status);
        if method == "INVITE" && status == 200 && !sdp.is_empty() {
            other.expect(&self.send("ACK", ""));
        }
        [request, response]
    }

    /// Sends a request without credentials, and answers the challenge in the next requests (RFC 2617 §3.2.2).
    #[track_caller]
    pub(super) fn authenticate(&mut self, method: &str, user: &str, password: &str) {
        let (status, challenge, credentials) = match method {
            "REGISTER" => (401, "WWW-Authenticate", "Authorization"),
            _ => (407, "Proxy-Authenticate", "Proxy-Authorization"),
        };
        let request = self.send(method, "");
        let response = self.expect(&request, status);
        let quoted = |name| response.header(challenge).split(name).nth(1).unwrap().split('"').nth(1).unwrap();
        let [realm, nonce, uri] = [quoted("realm="), quoted("nonce="), &self.target];
        let secret = md5(&format!("{user}:{realm}:{password}"));
        let digest = md5(&format!("{secret}:{nonce}:00000001:c:auth:{}", md5(&format!("{method}:{uri}"))));
        self.headers += &format!(
            "{credentials}: Digest username=\"{user}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{uri}\", \
             qop=auth, nc=00000001, cnonce=\"c\", response=\"{digest}\"\r\n"
        );
    }
}

fn lines<'a>(name: &str, values: impl Iterator<Item = &'a str>) -> String {
    values.map(|value| format!("{name}: {value}\r\n")).collect()
}

fn md5(text: &str) -> String {
    let (output, mut input) = std::io::pipe().unwrap();
    input.write_all(text.as_bytes()).unwrap();
    drop(input);
    Process::spawn_reading(&mut tool("md5sum"), output).succeed()[..32].into()
}
