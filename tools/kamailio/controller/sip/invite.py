"""The dialog of one call or session with a client or a partner (RFC 3261 13 to 15)."""

import random
from collections.abc import Callable

from ..loop import Timer, after, ignore
from ..rules.request import Refusal
from . import bodies
from .dialog import Dialog
from .message import Headers, Message, reason, warning
from .received import Received
from .session_timer import SessionTimer
from .stack import Destination, Stack
from .transaction import ClientTransaction, Transaction

CAPABILITIES: Headers = {
    "Allow": "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE, REFER, NOTIFY, INFO, MESSAGE, SUBSCRIBE, PUBLISH",
    "Supported": "timer, tdialog, norefersub",
}
UNDELIVERED = (408, 477, 500, 503)
"""The responses with which Kamailio reports that it could not reach the client."""
FORGOTTEN = (404, 410, 481, 604)
"""The responses of a client that no longer has the dialog, or no longer has its Contact (RFC 5057 5.1)."""
RETRY_S = 10
"""A re-INVITE that was not delivered is sent again after this time, until the session timer ends the dialog."""


class InviteDialog(Dialog):
    """Its owner sets the `on_` callbacks, and none of them is called once the dialog has ended.

    `on_request` gets each re-INVITE, UPDATE with a body, REFER, NOTIFY or INFO. The owner accepts the first two with
    `accept_offer`.
    """

    def __init__(self, stack: Stack) -> None:
        super().__init__(stack)
        self.on_response: Callable[[Received], None] = ignore
        """Called with each response to our first INVITE. After a 2xx, the owner calls `acknowledge` or `end`."""
        self.on_answer: Callable[[Received], None] = ignore
        """Called with the message that answers a later offer of ours, or one that we made in a 200."""
        self.on_end: Callable[[Received | None], None] = ignore
        """Called with the other side's BYE, or with None for its CANCEL or when it has vanished."""
        self.established = False
        self.local_sdp = ""
        """The last SDP that we sent."""
        self._allows_update = False
        self._on_forgotten: Callable[[], None] = ignore
        self._timer = SessionTimer(stack.profile.session_expires_s, self._refresh, self._expire)
        self._incoming: Transaction | None = None
        """The other side's INVITE, until we have refused it or it has acknowledged our 200."""
        self._ack_timer: Timer | None = None
        self._outgoing: ClientTransaction | None = None
        """Our INVITE, until we have acknowledged its final response."""
        self._may_cancel = False
        self._next_invites: dict[str, Callable[[], Message]] = {}
        """The re-INVITEs that wait for their turn, by their subject."""
        self._ending: Message | None = None
        """Our CANCEL or BYE, once the owner has ended the dialog."""

    def serve(self, transaction: Transaction, handler: Callable[["InviteDialog", Received], None]) -> None:
        """Begins the dialog with the other side's INVITE, and passes that to the handler, which may raise a Refusal."""
        self.begin_as_server(transaction)
        if self._refuse_brief_timer(transaction):
            return
        self._incoming = transaction
        self._allows_update = transaction.message.lists("allow", "UPDATE")
        transaction.on_cancel = lambda: self._lose(Refusal(487, "the caller has cancelled"))
        handler(self, transaction.message)

    def progress(self, status: int, message: Message) -> None:
        if self._incoming and not self.closed:
            self.open()
            self._incoming.reply(status, message.with_headers({"Contact": self.contact}))

    def accept(self, message: Message) -> None:
        if self._incoming and not self.closed:
            self.open()
            self.established = True
            self.accept_offer(self._incoming, message)

    def accept_offer(self, transaction: Transaction, message: Message) -> None:
        self.refresh_target(transaction.message)
        self.local_sdp = message.parts.get(bodies.SDP, self.local_sdp)
        headers = CAPABILITIES | {"Contact": self.contact} | self._timer.handle_request(transaction.message)
        transaction.reply(200, message.with_headers(headers))
        if transaction.message.method == "INVITE":
            self._incoming = transaction
            self._ack_timer = after(self._stack.profile.ack_s, lambda: self._lose(Refusal(408, "no ACK came")))

    def reject(self, status: int, message: Message) -> None:
        if self._incoming:
            self._incoming.reply(status, message)
        self.close()

    def invite(self, sender: str, to: Destination, message: Message) -> None:
        self._begin_as_client(sender, to)
        self._send_invite(message, lambda response: self._on_first_response(message, response))

    def acknowledge(self) -> None:
        """Sends the ACK for the 2xx to our INVITE."""
        if self._outgoing:
            self._acknowledge(self._outgoing)
            self._outgoing = None
            self._send_next_invite()

    @property
    def may_invite(self) -> bool:
        return self.established and not (self.closed or self._incoming or self._outgoing)

    def reinvite(self, compose: Callable[[], Message], subject: str = "") -> None:
        """Sends a re-INVITE as soon as no other INVITE is in progress. It replaces a waiting one on that subject."""
        self._next_invites[subject] = compose
        self._send_next_invite()

    def withdraw(self, subject: str) -> None:
        """Forgets the re-INVITE on that subject, if it is still waiting."""
        self._next_invites.pop(subject, None)

    def ring(self, message: Message, on_response: Callable[[Received], None]) -> Callable[[], None]:
        """Sends a re-INVITE that the user may answer by hand, and returns the function that cancels it.

        It needs `may_invite`, and is never sent again. The callback gets each response, even after the cancellation.
        """
        is_cancelled = False

        def cancel() -> None:
            nonlocal is_cancelled
            is_cancelled = True
            if self._outgoing is invite and self._may_cancel and not self.closed:
                self._send_cancel()

        def handle(response: Received) -> None:
            if response.status >= 200:
                self._finish_reinvite(response)
            elif not self._may_cancel:
                self._may_cancel = True
                if is_cancelled:
                    cancel()
            if not self.closed:
                on_response(response)
            if response.status >= 200:
                self._on_refresh_response(response)
                self._send_next_invite()

        self._send_invite(message, handle)
        invite = self._outgoing
        return cancel

    def probe(self, on_forgotten: Callable[[], None] = lambda: None) -> None:
        """Ends the dialog if the other side no longer knows it, and then calls the callback."""
        self._on_forgotten = on_forgotten
        self._refresh()

    def end(self, why: Refusal, message: Message | None = None) -> None:
        """Ends the dialog with an error response, a CANCEL or a BYE, as its state requires."""
        if self.closed:
            return
        message = message or Message()
        self._ending = message.with_headers(reason(why))
        if self.established:
            self._send_bye()
        elif self._incoming:
            self._incoming.reply(
                why.status if why.status >= 300 else 480, message.with_headers(warning(why.cause, why.warning))
            )
        elif self._may_cancel:
            self._send_cancel()
        self.close()

    def disown(self) -> None:
        """Stops the callbacks, for a dialog that its owner will end shortly."""
        self.on_response = self.on_answer = self.on_end = ignore
        self.on_request = lambda request: request.reply(481)

    def close(self) -> None:
        super().close()
        self._timer.close()
        self._next_invites.clear()
        if self._ack_timer:
            self._ack_timer.cancel()
        if self._incoming and self.established:
            self._incoming.handle_ack()

    def _handle_request(self, transaction: Transaction) -> None:
        request = transaction.message
        if request.method == "BYE":
            # The owner removes the leg first, so that the client gets no media after our response.
            self.reject(487, Message())
            self.on_end(request)
            transaction.reply(200)
        elif request.method == "OPTIONS":
            transaction.reply(200, Message(CAPABILITIES))
        elif not self.established:
            raise Refusal(491, "the call is not answered yet")
        elif request.method in ("INVITE", "UPDATE"):
            self._handle_offer(transaction)
        else:
            self.on_request(transaction)

    def _handle_offer(self, transaction: Transaction) -> None:
        request = transaction.message
        if self._refuse_brief_timer(transaction):
            return
        if request.method == "UPDATE" and not request.parts:
            self.accept_offer(transaction, Message())
        elif self._outgoing:
            raise Refusal(491, "an INVITE of the server is in progress")
        else:
            # A further request shows that our last 200 has arrived, even if its ACK was lost.
            self._settle_incoming()
            self.on_request(transaction)

    def _refuse_brief_timer(self, transaction: Transaction) -> bool:
        if self._timer.too_brief(transaction.message):
            transaction.reply(422, Message({"Min-SE": str(self._timer.least_s)}))
        return transaction.replied

    def _handle_ack(self, ack: Received) -> None:
        invite = self._incoming
        if invite and self.established and ack.sequence == invite.message.sequence:
            self._settle_incoming()
            if bodies.SDP not in invite.message.parts:
                self.on_answer(ack)
            self._send_next_invite()

    def _settle_incoming(self) -> None:
        if self._incoming and self._ack_timer:
            self._incoming.handle_ack()
            self._ack_timer.cancel()
            self._incoming = None

    def _send_invite(self, message: Message, on_response: Callable[[Received], None]) -> None:
        self.local_sdp = message.parts.get(bodies.SDP, self.local_sdp)
        self._may_cancel = False
        headers = CAPABILITIES | {"Contact": self.contact} | self._timer.request_headers()
        self._outgoing = self._request("INVITE", message.with_headers(headers), on_response)

    def _on_first_response(self, invite: Message, response: Received) -> None:
        if response.status < 200:
            if self.closed and not self._may_cancel:
                self._send_cancel()
            self._may_cancel = True
        elif response.status < 300:
            self._confirm(response)
            self.refresh_target(response)
            self.established = True
            if self.closed:
                self._send_bye()  # The answer has crossed our CANCEL.
                return
            self.open()
            self._allows_update = response.lists("allow", "UPDATE")
            self._timer.handle_success(response)
        elif not self.closed:
            if self._timer.raise_to_minimum(response):
                again = invite.with_headers({"Min-SE": response.entry("min-se").value})
                self._send_invite(again, lambda response: self._on_first_response(invite, response))
            else:
                self.close()
                self.on_response(response)
            return
        if not self.closed:
            self.on_response(response)

    def _send_next_invite(self) -> None:
        if self._next_invites and self.may_invite:
            subject = next(iter(self._next_invites))
            compose = self._next_invites.pop(subject)
            self._send_invite(compose(), lambda response: self._on_later_response(subject, compose, response))

    def _on_later_response(self, subject: str, compose: Callable[[], Message], response: Received) -> None:
        if response.status < 200 or not self._outgoing:
            return
        self._finish_reinvite(response)
        if self.closed:
            return
        self._on_refresh_response(response)
        if response.status == 491 or response.status in UNDELIVERED:
            self._next_invites.setdefault(subject, compose)
            after(random.uniform(0.1, 2) if response.status == 491 else RETRY_S, self._send_next_invite)
        else:
            self._send_next_invite()

    def _finish_reinvite(self, response: Received) -> None:
        invite = self._outgoing
        self._outgoing = None
        if invite and response.status < 300:
            self.refresh_target(response)
            if not self.closed:
                self.on_answer(response)
            self._acknowledge(invite)

    def _refresh(self) -> None:
        if self._allows_update:
            headers = CAPABILITIES | self._timer.request_headers()
            self.send("UPDATE", Message(headers), self._on_update_response)
        elif not self._timer.agreed:
            self.send("OPTIONS", Message(), self._on_refresh_response)
        else:
            self._refresh_by_invite()

    def _refresh_by_invite(self) -> None:
        if not (self._next_invites or self.closed):
            self.reinvite(lambda: Message({}, {bodies.SDP: bodies.as_later_offer(self.local_sdp)}))

    def _on_update_response(self, response: Received) -> None:
        self._on_refresh_response(response)
        # linphone answers 405 if it does not know the dialog. Only an INVITE gets its 481.
        if response.status == 405:
            self._refresh_by_invite()

    def _on_refresh_response(self, response: Received) -> None:
        if self.closed or response.status in UNDELIVERED:
            return
        if response.status in FORGOTTEN:
            self._lose(Refusal(481, "the client has forgotten the call"))
            self._on_forgotten()
        elif response.status < 300:
            self._timer.handle_success(response)
        else:
            self._timer.restart()  # Even a refusal shows that the client is there.

    def _expire(self) -> None:
        self._lose(Refusal(408, "the session was not refreshed"))

    def _lose(self, why: Refusal) -> None:
        if not self.closed:
            self.end(why)
            self.on_end(None)

    def _send_cancel(self) -> None:
        if self._outgoing:
            cancel = Message(self._outgoing.headers_for("CANCEL") | (self._ending.headers if self._ending else {}))
            self._stack.request("CANCEL", self._outgoing.uri, cancel, lambda _: None)

    def _send_bye(self) -> None:
        self._next_invites.clear()
        if self._outgoing and self._outgoing.finished:
            self.acknowledge()
        self._request("BYE", self._ending or Message(), lambda _: None)
