"""Sends one partner the MESSAGEs that are outside any call, and keeps them while the partner is down."""

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

from ...loop import Timer, after
from ...rules import partners
from ...sip.invite import UNDELIVERED
from ...sip.message import Message
from ...sip.received import Received
from ...sip.stack import Destination, Stack

log = logging.getLogger(__name__)

WINDOW = 8
"""The most queued messages that are in flight at once."""


@dataclass(frozen=True)
class _Entry:
    compose: Callable[[], Message | None]
    on_response: Callable[[Received], None]


def destination(domain: str) -> Destination:
    server = partners.server_of(domain)
    return Destination(server, f"sip:{server}")


class Outbox:
    """It holds one message for each subject, so the profile bounds its size. A later one replaces an earlier one."""

    def __init__(self, stack: Stack, domain: str) -> None:
        self._stack = stack
        self._domain = domain
        self._waiting: dict[Hashable, _Entry] = {}
        self._in_flight: set[Hashable] = set()
        self._is_down = False
        self._pause: Timer | None = None

    def send_now(self, message: Message, on_response: Callable[[Received], None]) -> None:
        """Tries once, without waiting for other messages."""
        sender = partners.server_of(self._stack.profile.domain)
        self._stack.exchange(sender, destination(self._domain), message, on_response)

    def post(
        self,
        subject: Hashable,
        compose: Callable[[], Message | None],
        on_response: Callable[[Received], None] = lambda _: None,
        *,
        urgent: bool = False,
    ) -> None:
        """`compose` writes the message just before each try, and returns None if that is no longer needed."""
        self._waiting[subject] = _Entry(compose, on_response)
        if urgent and subject not in self._in_flight:
            self._send(subject)
        self._send_more()

    def on_sign_of_life(self) -> None:
        if self._is_down:
            log.info("the partner %s answers again", self._domain)
        self._is_down = False
        self._resume()

    def _resume(self) -> None:
        if self._pause:
            self._pause.cancel()
        self._pause = None
        self._send_more()

    def _send_more(self) -> None:
        while not self._pause and len(self._in_flight) < (1 if self._is_down else WINDOW):
            subject = next((subject for subject in self._waiting if subject not in self._in_flight), None)
            if subject is None:
                return
            self._send(subject)

    def _send(self, subject: Hashable) -> None:
        entry = self._waiting.pop(subject)
        if message := entry.compose():
            self._in_flight.add(subject)
            self.send_now(message, partial(self._on_response, subject, entry))

    def _on_response(self, subject: Hashable, entry: _Entry, response: Received) -> None:
        self._in_flight.remove(subject)
        if response.status not in UNDELIVERED:
            entry.on_response(response)
            self.on_sign_of_life()
            return
        if not self._is_down:
            log.warning("the partner %s does not answer", self._domain)
        self._is_down = True
        self._waiting = {subject: entry} | self._waiting
        if not self._pause:
            self._pause = after(self._stack.profile.partners[self._domain].check_s, self._resume)
