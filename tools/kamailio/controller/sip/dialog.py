"""What every SIP dialog has (RFC 3261 12), whether an INVITE or a SUBSCRIBE made it."""

from collections.abc import Callable

from ..rules.request import Refusal
from .message import FLOW, Headers, Message
from .received import ENTRY, Received
from .stack import Destination, Stack, final, new_tag
from .transaction import ClientTransaction, Transaction


class Dialog:
    def __init__(self, stack: Stack) -> None:
        self.contact = f"<sip:{stack.profile.psi}>"
        """Our Contact header."""
        self.on_request: Callable[[Transaction], None] = lambda request: request.reply(405)
        self.new_flow: Callable[[], str | None] = lambda: None
        """Gives the client's flow if it has registered from elsewhere since the dialog began."""
        self.closed = False
        self._stack = stack
        self._tag = ""
        self._remote_tag = ""
        self._identifiers: Headers = {}
        self._target = ""
        self._sequence = 0
        self._remote_sequence = -1

    def begin_as_server(self, transaction: Transaction) -> None:
        request = transaction.message
        self._tag = transaction.tag
        self._identifiers = {
            "From": f"{request.header('to')};tag={self._tag}",
            "To": request.header("from"),
            "Call-ID": request.header("call-id"),
            "Route": request.headers.get("record-route", []),
        }
        self._remote_tag = request.entry("from").parameters.get("tag", "")
        self._remote_sequence = request.sequence
        self.refresh_target(request)
        if not self._target:
            raise Refusal(400, "the request has no Contact")

    @property
    def replaces_value(self) -> str:
        """The value of a Replaces header that names this dialog to the other side (RFC 3891)."""
        return f"{self._identifiers['Call-ID']};to-tag={self._remote_tag};from-tag={self._tag}"

    def open(self) -> None:
        """From now on, requests within the dialog are received."""
        self._stack.dialogs[self._tag] = self.receive

    def close(self) -> None:
        self.closed = True
        self._stack.dialogs.pop(self._tag, None)

    def refresh_target(self, message: Received) -> None:
        self._target = message.entry("contact").value.replace(" ", "") or self._target

    def send(self, method: str, message: Message, on_response: Callable[[Received], None] = lambda _: None) -> None:
        """Sends a request, unless the dialog is closed. The callback gets its final response."""
        if not self.closed:
            self._request(method, message.with_headers({"Contact": self.contact}), final(on_response))

    def receive(self, request: Received, begin: Callable[[], Transaction]) -> bool:
        """Handles a request that has our tag, or returns False if it belongs to another dialog all the same."""
        remote_tag = request.entry("from").parameters.get("tag", "")
        if (request.header("call-id"), remote_tag) != (self._identifiers["Call-ID"], self._remote_tag):
            return False
        if request.method == "ACK":
            self._handle_ack(request)
        elif request.sequence <= self._remote_sequence:
            begin().refuse(Refusal(500, "the request's CSeq is out of order"))
        else:
            self._remote_sequence = request.sequence
            begin().serve(self._handle_request)
        return True

    def _handle_ack(self, ack: Received) -> None:
        """Only a dialog that an INVITE made has a use for an ACK."""

    def _handle_request(self, transaction: Transaction) -> None:
        self.on_request(transaction)

    def _begin_as_client(self, sender: str, to: Destination) -> None:
        self._tag = new_tag()
        self._identifiers = to.headers(sender, self._tag)
        self._target = to.uri

    def _confirm(self, response: Received) -> None:
        """Completes a dialog that we began, from the 2xx response."""
        self._identifiers = {name: self._identifiers[name] for name in ("From", "Call-ID")}
        self._identifiers["To"] = response.header("to")
        self._identifiers["Route"] = [route.strip() for route in ENTRY.findall(response.header("record-route"))][::-1]
        self._remote_tag = response.entry("to").parameters.get("tag", "")

    def _request(self, method: str, message: Message, on_response: Callable[[Received], None]) -> ClientTransaction:
        self._sequence += 1
        message = message.with_headers(self._routing() | {"CSeq": f"{self._sequence} {method}"})
        return self._stack.request(method, self._target, message, on_response)

    def _routing(self) -> Headers:
        flow = self.new_flow()
        return self._identifiers | ({FLOW: flow} if flow else {})

    def _acknowledge(self, invite: ClientTransaction) -> None:
        headers = self._stack.new_hop() | self._routing() | {"CSeq": invite.headers_for("ACK")["CSeq"]}
        invite.acknowledge(Message(headers).encode(f"ACK {self._target} SIP/2.0"))
