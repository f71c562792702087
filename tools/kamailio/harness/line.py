"""What a test does with one call, subscription or single request of a handset."""

from typing import TYPE_CHECKING

from .bodies import Info, Parts, content
from .dialog import Dialog
from .radio import Radio
from .sip import Headers, Sip
from .waiting import until

if TYPE_CHECKING:
    from .phone import Phone


class Line(Dialog):
    """It has its own media sockets, and keeps each message that arrives until the test takes it with `expect`."""

    def __init__(self, phone: "Phone", target: str, first: Sip | None = None) -> None:
        super().__init__(phone, target, first)
        self.radio = Radio(phone.id, phone.network, pcmu=phone.pcmu)
        self.inbox: list[Sip] = []
        self.invitation = first or Sip("")
        """The request that began the line, if it came from the other side."""
        self.replies = dict(phone.replies)
        """The status of the automatic reply to each method. A test removes a method to `respond` to it itself."""
        self.obeys_cancel = True
        self.established = False

    def expect(self, kind: int | str) -> Sip:
        """Waits for a request of that method or a response of that status. Any other error response fails the test."""

        def found() -> Sip | None:
            for message in self.inbox:
                if message.kind == str(kind):
                    self.inbox.remove(message)
                    return message
                if message.status >= 300:
                    raise AssertionError(f"{self.phone.id} expected {kind}, and got:\n{message.text}")
            return None

        return until(f"{kind} at {self.phone.id}", found)

    def request(self, method: str, headers: Headers | None = None, parts: Parts | None = None) -> "Line":
        """Sends any request, within the dialog if there is one. Its responses are kept for `expect`."""
        self.send(method, headers or {}, parts or {}, self._keep)
        return self

    def ring(self) -> None:
        self.respond(self.invitation, 180)

    def accept(self) -> None:
        """Sends the 200, and does not wait for the ACK."""
        has_floor = "m=application" in self.invitation.sdp
        self.respond(self.invitation, 200, parts=content(self.radio.sdp() if has_floor else self.radio.sdp(None)))
        self.established = True

    def answer(self) -> "Line":
        self.accept()
        self.expect("ACK")
        return self

    def busy(self) -> None:
        self.respond(self.invitation, 486)

    def deflect(self, target: str) -> None:
        self.respond(self.invitation, 302, {"Contact": f"<{self.phone.uri(target)}>"})

    def reinvite(self, info: Info | None = None, direction: str = "sendrecv") -> None:
        self.request("INVITE", parts=content(self.radio.sdp(direction=direction), info))

    def refer(self, target: str, parameters: str = "") -> None:
        self.request("REFER", {"Refer-To": f"<{self.phone.uri(target)}{parameters}>"})

    def hang_up(self, headers: Headers | None = None) -> None:
        self.established = False
        self.request("BYE", headers)
        until(f"the end of {self.phone.id}'s call", lambda: any(m.method == "BYE" for m in self.inbox))

    def receive(self, message: Sip) -> None:
        """Reacts to a message as a client does without its user."""
        self.track(message)
        if message.status:
            return
        if message is self.invitation and message.kind == "INVITE":
            self.radio.tune(message.sdp)
            self.respond(message, 100)
            return
        self._keep(message)
        if status := self.replies.get(message.kind):
            needs_sdp = status == 200 and (message.kind == "INVITE" or (message.kind == "UPDATE" and message.sdp))
            self.respond(message, status, parts=content(self.radio.last_sdp) if needs_sdp else None)
        if message.kind == "BYE":
            self.established = False
        elif message.kind == "CANCEL" and self.obeys_cancel and not self.established:
            self.respond(self.invitation, 487)

    def _keep(self, message: Sip) -> None:
        self.inbox.append(message)
        if message.method in ("INVITE", "UPDATE", "ACK"):
            self.radio.tune(message.sdp)
        if message.status == 200 and message.method == "INVITE" and not any(m.method == "BYE" for m in self.inbox):
            self.established = True
