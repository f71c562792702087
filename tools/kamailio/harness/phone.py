"""One device of a user."""

from collections.abc import Callable, Sequence

from controller.rules.profile import Profile

from .bodies import Info, Parts, content
from .line import Line
from .sip import Headers, Sip
from .transactions import Transactions
from .transport import Network
from .waiting import until

IMPLICIT_REQUEST = "mc_queueing;mc_priority=9;mc_implicit_request"
ANSWERED_METHODS = ("INVITE", "UPDATE", "BYE", "CANCEL", "MESSAGE", "NOTIFY", "INFO", "OPTIONS")


class Phone:
    def __init__(
        self, profile: Profile, user: str, password: str, *, network: Network | None = None, pcmu: bool = False
    ) -> None:
        """Without a password it answers no challenge. With `pcmu` it has PCMU and keys in place of AMR-WB."""
        self.profile = profile
        self.id = user
        self.name, _, self.domain = user.partition("@")
        self.sip_id = user
        self.login = self.name
        self.password = password
        self.network = network or Network()
        self.pcmu = pcmu
        self.transactions = Transactions(self.network, profile.sip, self._receive)
        self.transport = self.transactions.transport
        self.replies = dict.fromkeys(ANSWERED_METHODS, 200) | {"REFER": 202}
        """The automatic replies that each new line starts with. An INVITE gets one only within a dialog."""
        self.registered = False
        self.lines: dict[str, Line] = {}
        self.unanswered: list[Line] = []
        """Incoming dialogs and requests that the test has not yet taken with `incoming`."""
        self.on_message: Callable[[Phone, Sip], None] = lambda _phone, _message: None

    @property
    def contact(self) -> str:
        return self._contact_at(str(self.transport.advertised))

    def uri(self, name: str) -> str:
        return f"sip:{name}" if "@" in name else f"sip:{name}@{self.domain}"

    def open(self, target: str) -> Line:
        """A line to a URI, on which nothing has been sent yet."""
        line = Line(self, target)
        self.lines[line.call_id] = line
        return line

    def request(self, method: str, target: str, headers: Headers | None = None, parts: Parts | None = None) -> Line:
        """Sends any request outside a dialog. The line holds the dialog if one results, as from a SUBSCRIBE."""
        return self.open(self.uri(target)).request(method, headers, parts)

    def register(
        self, expires: int = 3600, at: str | None = None, headers: Headers | None = None, parts: Parts | None = None
    ) -> Line:
        contact = self._contact_at(at) if at else self.contact
        usual = {"To": f"<sip:{self.sip_id}>", "Contact": contact, "Expires": str(expires)}
        return self.open(f"sip:{self.domain}").request("REGISTER", {**usual, **(headers or {})}, parts)

    def call(
        self,
        target: str,
        info: Info | None = None,
        *,
        headers: Headers | None = None,
        listed: Sequence[str] = (),
        floor: str | None = IMPLICIT_REQUEST,
        sdp: str | None = None,
    ) -> Line:
        line = self.open(self.uri(target))
        parts = content(sdp or line.radio.sdp(floor), info, [self.uri(name) for name in listed])
        return line.request("INVITE", headers, parts)

    def message(self, target: str, info: Info, listed: Sequence[str] = ()) -> Line:
        return self.request("MESSAGE", target, parts=content(None, info, [self.uri(name) for name in listed]))

    def incoming(self, method: str = "INVITE") -> Line:
        def found() -> Line | None:
            return next((line for line in self.unanswered if line.invitation.kind == method), None)

        line = until(f"{method} at {self.id}", found)
        self.unanswered.remove(line)
        return line

    def forget_lines(self) -> None:
        for line in self.lines.values():
            line.radio.close()
        self.lines.clear()
        self.unanswered.clear()

    def switch_off(self) -> None:
        if self.registered and not self.transport.closed:
            self.register(expires=0).expect(200)
        self.close()

    def close(self) -> None:
        """The device vanishes without a word."""
        self.forget_lines()
        self.transport.close()

    def _contact_at(self, address: str) -> str:
        protocol = self.network.protocol
        return f"<sip:{self.sip_id.partition('@')[0]}@{address}{'' if protocol == 'udp' else f';transport={protocol}'}>"

    def _receive(self, message: Sip) -> None:
        self.on_message(self, message)
        if message.status == 200 and message.method == "REGISTER":
            self.registered = any(f"@{self.transport.advertised}" in contact for contact in message.values("Contact"))
        if line := self.lines.get(message.header("Call-ID")):
            line.receive(message)
        elif message.status or message.kind == "ACK":
            return
        elif message.kind == "CANCEL" or "tag" in message.parameters("To"):
            Line(self, "", message).respond(message, 481)
        elif message.kind == "OPTIONS" and "OPTIONS" in self.replies:
            # A proxy sends these at any time to keep a NAT open, so they are not kept.
            Line(self, "", message).receive(message)
        else:
            line = Line(self, message.address("From"), message)
            self.lines[line.call_id] = line
            self.unanswered.append(line)
            line.receive(message)
