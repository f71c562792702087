"""One device of a user."""

import uuid
from collections.abc import Callable, Sequence

from controller.rules.profile import Profile

from .bodies import Info, Parts, content
from .features import SERVICE_HEADERS, TAGS
from .line import Line
from .radio import IMPLICIT_REQUEST, NO_REQUEST
from .sip import Headers, Sip
from .transactions import Transactions
from .transport import Network
from .waiting import until

ANSWERED_METHODS = ("INVITE", "UPDATE", "BYE", "CANCEL", "MESSAGE", "NOTIFY", "INFO", "OPTIONS")


class Phone:
    def __init__(
        self,
        profile: Profile,
        user: str,
        password: str,
        *,
        sip_id: str | None = None,
        network: Network | None = None,
        plain: bool = False,
        floor_line: bool = False,
        pcmu: bool = False,
    ) -> None:
        """An MCPTT client, or with `plain` an ordinary phone, which has a floor line in its SDP only with `floor_line`.

        `user` is the MCPTT ID. Without a password it answers no challenge. `pcmu` is that of `Radio`.
        """
        self.profile = profile
        self.id = user
        self.name, _, self.domain = user.partition("@")
        self.sip_id = sip_id or user
        self.client_id = uuid.uuid4().urn
        self.has_instance_id = not plain
        self.plain = plain
        self.floor_line = floor_line or not plain
        self.session_expires_s = None if plain else 1800
        """The interval that it asks for. With None it knows no session timers."""
        self.login = self.sip_id.partition("@")[0]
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
        if name.startswith("sip:"):
            return name
        return f"sip:{name}" if "@" in name else f"sip:{name}@{self.domain}"

    def open(self, target: str) -> Line:
        """A line to a URI, on which nothing has been sent yet."""
        line = Line(self, target)
        self.lines[line.call_id] = line
        return line

    def request(self, method: str, target: str, headers: Headers | None = None, parts: Parts | None = None) -> Line:
        """Sends any request outside a dialog. The line holds the dialog if one results, as from a SUBSCRIBE."""
        return self.open(self.uri(target)).request(method, self._headers(headers), parts)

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
        """Calls a user, an alias or a group. The target is empty if `listed` says whom to call."""
        if self.plain:
            return self.open(self.uri(target)).invite(info, listed, headers, floor, sdp)
        info, callee = self.describe_call(target, info or {})
        mode = {"Answer-Mode": "Auto"} if info["session-type"] == "private" else {}
        headers = self._headers({**mode, **(headers or {})})
        return self.open(self.uri(self.profile.psi)).invite(info, listed or callee, headers, floor, sdp)

    def describe_call(self, target: str, info: Info) -> tuple[Info, list[str]]:
        """Completes the mcptt-info of a call, and returns it with the resource list that names the callee."""
        name = self.uri(target).removeprefix("sip:")
        usual_type = "private"
        if group := self.profile.groups.get(name):
            usual_type = "chat" if group.chat else "prearranged"
        usual = {"session-type": info.get("session-type", usual_type)}
        if usual["session-type"] in ("prearranged", "chat", "adhoc"):
            return usual | self._addressed_to(target) | info, []
        if name in self.profile.aliases:
            usual["call-to-functional-alias-ind"] = "true"
        return usual | info, [target] if target else []

    def rejoin(self, session_identity: str, group: str) -> Line:
        info, _ = self.describe_call(group, {})
        return self.open(session_identity).invite(info, headers=SERVICE_HEADERS)

    def open_session(self, floor: str = NO_REQUEST) -> Line:
        """Asks for a pre-established session."""
        return self.open(self.uri(self.profile.session_psi)).invite(headers=SERVICE_HEADERS, floor=floor)

    def message(self, target: str, info: Info, listed: Sequence[str] = ()) -> Line:
        """A MESSAGE to the server. The target, unless it is empty, goes in `mcptt-request-uri`."""
        parts = content(None, self._addressed_to(target) | info, [self.uri(name) for name in listed])
        return self.request("MESSAGE", self.profile.psi, parts=parts)

    def incoming(self, method: str = "INVITE") -> Line:
        def found() -> Line | None:
            return next((line for line in self.unanswered if line.invitation.kind == method), None)

        line = until(f"{method} at {self.id}", found)
        self.unanswered.remove(line)
        return line

    def switch_off(self) -> None:
        if self.registered and not self.transport.closed:
            self.register(expires=0).expect(200)
        self.close()

    def close(self) -> None:
        """The device vanishes without a word."""
        for line in self.lines.values():
            line.radio.close()
        self.lines.clear()
        self.unanswered.clear()
        self.transport.close()

    def _headers(self, headers: Headers | None) -> Headers:
        return {**({} if self.plain else SERVICE_HEADERS), **(headers or {})}

    def _addressed_to(self, target: str) -> Info:
        return {"mcptt-client-id": self.client_id} | ({"mcptt-request-uri": self.uri(target)} if target else {})

    def _contact_at(self, address: str) -> str:
        transport = "" if self.network.protocol == "udp" else f";transport={self.network.protocol}"
        uri = f"<sip:{self.sip_id.partition('@')[0]}@{address}{transport}>"
        instance = [f'+sip.instance="<{self.client_id}>"'] if self.has_instance_id else []
        return ";".join([uri, *(() if self.plain else TAGS), *instance])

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
