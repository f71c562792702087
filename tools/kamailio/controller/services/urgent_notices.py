"""Sends the MESSAGEs that tell of alerts, a group's emergency and regroups, and repeats those that do not arrive."""

import logging
from collections.abc import Callable, Sequence

from ..loop import after, in_slices
from ..sip.invite import UNDELIVERED
from ..sip.message import Message
from .clients import Client
from .system import System

log = logging.getLogger(__name__)

RETRY_DELAYS_S = (1, 10, 30, 60)

Compose = Callable[[Client], Message | None]
"""Writes a device's MESSAGE just before each try. It returns None if the news is out of date or not for it."""


def send(
    system: System, clients: Sequence[Client], compose: Compose, on_failure: Callable[[Client], None] = lambda _: None
) -> None:
    """`on_failure` is called for a device that has refused its MESSAGE, or has missed the last try."""

    def attempt(client: Client, user: str, delays_s: Sequence[float]) -> None:
        def on_status(status: int) -> None:
            if status in UNDELIVERED and delays_s:
                after(delays_s[0], lambda: attempt(client, user, delays_s[1:]))
            elif status >= 300:
                log.warning("%s has missed an urgent notice: status %d", user, status)
                on_failure(client)

        # The user may have logged off since the news was queued.
        if client.user == user and (message := compose(client)):
            system.stack.send_message(system.profile.psi, client.address, message, on_status)

    def send_slice(some: Sequence[tuple[Client, str]]) -> None:
        for client, user in some:
            attempt(client, user, RETRY_DELAYS_S)

    in_slices([(client, client.user) for client in clients], send_slice)
