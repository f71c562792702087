"""One SIP dialog with a client or a partner, on sippy's user agent."""

from collections.abc import Callable
from typing import Any

from sippy import CCEvents
from sippy.SipFrom import SipFrom
from sippy.SipTo import SipTo
from sippy.SipURL import SipURL
from sippy.UA import UA

from ..rules.profile import Profile
from ..rules.request import Refusal
from .message import IN_DIALOG, Message, reason, warning
from .stack import (
    KEEP_TRANSACTION,
    Stack,
    Timer,
    Transaction,
    after,
    body_of,
    final_status,
    headers_of,
    phrase,
    received,
)


def listen(
    profile: Profile, on_invite: Callable[["Dialog", Message], None], on_other: Callable[[Transaction], None]
) -> Stack:
    """Passes each request that is outside a dialog to a handler. A handler refuses a request by raising a Refusal."""

    def on_request(request: Any, transaction: Any) -> Any:
        if request.getHFBody("to").getTag() or request.countHFs(IN_DIALOG.lower()):
            return request.genResponse(481, phrase(481)), None, None
        if request.getMethod() != "INVITE":
            stack.transaction(request).serve(on_other)
            return KEEP_TRANSACTION
        dialog = Dialog(stack)
        callbacks = dialog.agent.recvRequest(request, transaction)
        Transaction(received(request), dialog.reject).serve(lambda invite: on_invite(dialog, invite.message))
        return callbacks

    stack = Stack(profile, on_request)
    return stack


class Dialog:
    """One SIP dialog. Its owner sets the `on_` callbacks, and none of them is called once the dialog has ended."""

    def __init__(self, stack: Stack) -> None:
        self.on_response: Callable[[Message], None] = lambda _: None
        """Called with each response to our INVITE."""
        self.on_request: Callable[[Transaction], None] = lambda request: request.reply(405)
        """Called with each re-INVITE, REFER, NOTIFY or INFO."""
        self.on_end: Callable[[], None] = lambda: None
        """Called when the other side has sent BYE or CANCEL, or has failed to send an ACK."""
        self.agent = _Agent(stack, self)
        self._stack = stack
        self._owes_response = True
        self._ended = False
        self._ack_timer: Timer | None = None

    def invite(self, caller: str, target: str, message: Message) -> None:
        self._owes_response = False
        self._tell(_Invite(caller, target, body_of(message)), message)

    def progress(self, status: int, message: Message) -> None:
        self._tell(CCEvents.CCEventRing((status, phrase(status), None)), message)

    def accept(self, message: Message) -> None:
        self._owes_response = False
        self._tell(CCEvents.CCEventConnect((200, "OK", body_of(message))), message)
        self.acknowledged()
        self._ack_timer = after(self._stack.profile.ack_s, self._give_up)

    def reject(self, status: int, message: Message) -> None:
        if not self._ended:
            self._close()
            self._tell(CCEvents.CCEventFail((status, phrase(status))), message)

    def end(self, why: Refusal) -> None:
        """Ends the dialog with an error response, a CANCEL or a BYE, as its state requires.

        sippy sends BYE if an answer crosses the CANCEL.
        """
        self.reject(why.status, Message(warning(why.cause) if self._owes_response else reason(why)))

    def send(self, method: str, message: Message, on_status: Callable[[int], None] = lambda _: None) -> None:
        if self.agent.isConnected():
            request = self.agent.genRequest(method, body_of(message), extra_headers=headers_of(message))
            self.agent.newTransaction(request, resp_cb=final_status(on_status))

    def acknowledged(self) -> None:
        if self._ack_timer:
            self._ack_timer.cancel()

    def handle_event(self, event: Any, cause: Any) -> None:
        """Handles an event from sippy. `cause` is the SIP message that led to it."""
        if self._ended:
            return
        match event:
            case CCEvents.CCEventRing() | CCEvents.CCEventConnect():
                self.on_response(received(cause))
            case CCEvents.CCEventFail() | CCEvents.CCEventRedirect():
                self._close()
                self.on_response(Message(received(cause).headers, status=event.getData()[0]))
            case CCEvents.CCEventUpdate():
                Transaction(received(cause), self._answer_offer).serve(self.on_request)
            case CCEvents.CCEventDisconnect():
                self.handle_end()

    def handle_end(self) -> None:
        if not self._ended:
            self._close()
            self.on_end()

    def _answer_offer(self, status: int, message: Message) -> None:
        if status == 200:
            self.accept(message)
        else:
            self._tell(CCEvents.CCEventFail((status, phrase(status))), message)

    def _give_up(self) -> None:
        self.handle_end()
        self._tell(CCEvents.CCEventDisconnect(), Message(reason(Refusal(408, "no ACK came"))))

    def _close(self) -> None:
        self._ended = True
        self.acknowledged()

    def _tell(self, event: Any, message: Message) -> None:
        event.extra_headers = headers_of(message)
        self.agent.recvEvent(event)


class _Invite(CCEvents.CCEventTry):
    """An INVITE between two MCPTT IDs, where sippy would put host addresses."""

    def __init__(self, caller: str, target: str, body: Any) -> None:
        super().__init__((None, "mcptt", "mcptt", body, None, None))
        self._caller = caller
        self._target = target

    def onUacSetupComplete(self, agent: Any) -> None:
        agent.rTarget = SipURL(f"sip:{self._target}")
        agent.rUri = SipTo(f"<sip:{self._target}>")
        agent.lUri = SipFrom(f"<sip:{self._caller}>;tag={agent.lTag}")
        agent.rUri.parse()
        agent.lUri.parse()


class _Agent(UA):
    """sippy's user agent, changed so that it leaves all decisions to the dialog's owner."""

    def __init__(self, stack: Stack, dialog: Dialog) -> None:
        super().__init__(stack.config, self._on_event, nh_address=tuple(stack.profile.sip))
        self._stack = stack
        self._dialog = dialog
        self._latest: Any = None

    def recvRequest(self, request: Any, transaction: Any) -> Any:
        method = request.getMethod()
        if self.isConnected():
            # sippy would hang up on a REFER, and take a re-INVITE without an offer for a hold.
            if method not in ("INVITE", "BYE", "OPTIONS") or (method == "INVITE" and not request.getBody()):
                self._stack.transaction(request).serve(self._dialog.on_request)
                return KEEP_TRANSACTION
            # sippy would also answer an unchanged offer without telling us, though that re-INVITE may raise an
            # emergency.
            self.rSDP = None
            if method == "BYE":
                # Remove the leg before sippy sends the 200, so that the client gets no media after that response.
                self._dialog.handle_end()
        self._latest = request
        return super().recvRequest(request, transaction)

    def recvResponse(self, response: Any, transaction: Any) -> None:
        self._latest = response
        super().recvResponse(response, transaction)

    def sendUasResponse(self, status: int, *rest: Any, **named: Any) -> None:
        super().sendUasResponse(status, *rest, **named | {"ack_wait": status == 200})

    def recvACK(self, _request: Any) -> None:
        self._dialog.acknowledged()

    def _on_event(self, event: Any, _agent: Any) -> None:
        self._dialog.handle_event(event, self._latest)
