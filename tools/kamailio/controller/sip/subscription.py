"""The notifier's side of a subscription (RFC 6665)."""

import math
import time
from collections.abc import Callable

from ..loop import Timer, after
from ..rules.request import Refusal
from .dialog import Dialog
from .invite import UNDELIVERED
from .message import Headers, Message, warning
from .publication import expires_s
from .received import Received
from .stack import Stack
from .transaction import Transaction

FIRST_RETRY_S = 1
MAX_RETRY_S = 60

Content = Callable[[bool], tuple[dict[str, str], bool]]
"""Gives the bodies of the next NOTIFY, and whether more remains to be sent after it.

The argument is true if the subscriber needs the whole state. No bodies mean that there is nothing new.
"""


class Subscription(Dialog):
    """It has one NOTIFY in flight at a time. The changes that happen meanwhile are all told by the next one."""

    def __init__(self, stack: Stack, headers: Headers, content: Content) -> None:
        """`headers` go in each NOTIFY."""
        super().__init__(stack)
        self.on_end: Callable[[], None] = lambda: None
        self._headers = headers
        self._content = content
        self._event = ""
        self._expires_at = 0.0
        self._expiry: Timer | None = None
        self._retry: Timer | None = None
        self._retry_s = FIRST_RETRY_S
        self._in_flight = False
        self._has_changed = False
        self._needs_whole = True
        self._last: Message | None = None
        """The NOTIFY that ends the subscription, once it has ended."""

    def accept(self, transaction: Transaction) -> None:
        """Answers the first SUBSCRIBE. With `Expires: 0` that is a fetch, which has ended when this returns."""
        self.begin_as_server(transaction)
        self._event = transaction.message.header("Event")
        self.open()
        self._renew(transaction)

    def notify(self) -> None:
        """Tells the subscriber of a change, now or as soon as it has answered the last NOTIFY."""
        self._has_changed = True
        self._send_next()

    def end(self, reason: str, why: Refusal) -> None:
        """Ends the subscription without the state. `reason` is one of RFC 6665 4.1.3."""
        self._terminate(Message(_state(f"terminated;reason={reason}") | warning(why.cause)))

    def _handle_request(self, transaction: Transaction) -> None:
        request = transaction.message
        if request.method != "SUBSCRIBE":
            raise Refusal(405, f"a subscription takes no {request.method}")
        if self._last:
            raise Refusal(481, "the subscription has ended")
        if request.entry("Event").value.lower() != self._event.partition(";")[0].strip().lower():
            raise Refusal(489, "the dialog belongs to another event")
        self.refresh_target(request)
        self._renew(transaction)

    def _renew(self, transaction: Transaction) -> None:
        granted_s = expires_s(transaction.message)
        transaction.reply(200, Message({"Expires": str(granted_s), "Contact": self.contact}))
        if not granted_s:
            self._expire()
            return
        self._cancel_timers()
        self._expires_at = time.monotonic() + granted_s
        self._expiry = after(granted_s, self._expire)
        self._needs_whole = True
        self.notify()

    def _expire(self) -> None:
        parts, _ = self._content(True)
        self._terminate(Message(_state("terminated;reason=timeout"), parts))

    def _terminate(self, last: Message) -> None:
        if not self._last:
            self._last = last
            self._cancel_timers()
            self.on_end()
            self._send_next()

    def _send_next(self) -> None:
        if self._in_flight or self.closed:
            return
        if self._last:
            self._send(self._last)
            self.close()
        elif self._has_changed:
            parts, self._has_changed = self._content(self._needs_whole)
            self._needs_whole = False
            if parts:
                left_s = max(1, math.ceil(self._expires_at - time.monotonic()))
                self._send(Message(_state(f"active;expires={left_s}"), parts))

    def _send(self, message: Message) -> None:
        self._in_flight = True
        self.send("NOTIFY", message.with_headers(self._headers | {"Event": self._event}), self._on_response)

    def _on_response(self, response: Received) -> None:
        self._in_flight = False
        if response.status < 300 or self._last:
            self._retry_s = FIRST_RETRY_S
            self._send_next()
        elif response.status in (*UNDELIVERED, 480):
            # RFC 6665 4.2.2 would end the subscription. But a radio that was out of coverage would not learn of that,
            # and would show an old state until its next refresh, which may be weeks away.
            self._needs_whole = True
            if self._retry:
                self._retry.cancel()
            self._retry = after(self._retry_s, self.notify)
            self._retry_s = min(2 * self._retry_s, MAX_RETRY_S)
        else:
            self.close()
            self._terminate(Message())

    def _cancel_timers(self) -> None:
        for timer in (self._expiry, self._retry):
            if timer:
                timer.cancel()


def _state(value: str) -> Headers:
    return {"Subscription-State": value}
