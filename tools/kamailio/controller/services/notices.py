"""Sends an MCPTT client a MESSAGE on behalf of another user."""

import time
from collections.abc import Callable
from functools import partial

from ..rules.request import Refusal
from ..sip import bodies, encoding
from ..sip.bodies import Info
from ..sip.transaction import Transaction
from .clients import Client
from .system import System


def takes_notices(system: System, client: Client) -> bool:
    """An ordinary phone gets the forms of ordinary SIP instead, and so does a partner."""
    return client.mcptt and client.user in system.profile.users


def devices_of(system: System, user: str) -> list[Client]:
    return [client for client in system.clients.of(user) if takes_notices(system, client)]


def send(
    system: System, sender: str, client: Client, info: Info, on_status: Callable[[int], None] = lambda _: None
) -> None:
    psi = system.profile.psi
    parties = {"mcptt-request-uri": f"sip:{client.user}", "mcptt-calling-user-id": f"sip:{sender}"}
    notice = bodies.compose(encoding.service_headers(psi), parties | info)
    system.stack.send_message(psi, client.address, notice, on_status)


def relay(
    system: System,
    kind: str,
    users: tuple[str, str],
    infos: dict[Client, Info],
    transaction: Transaction,
    on_failure: Callable[[Client], None] = lambda _: None,
) -> None:
    """Passes a request from the first of `users` to devices of the second, each of which may then respond once.

    The request is answered once one of the devices has taken it, or all have failed to.
    """
    sender, recipient = users
    unreachable = Refusal(480, f"{recipient} cannot be reached")
    if not infos:
        raise unreachable
    system.awaited.expect(kind, recipient, sender, len(infos), time.monotonic())
    failures = []

    def on_status(client: Client, status: int) -> None:
        if status < 300:
            transaction.reply(200)
            return
        on_failure(client)
        failures.append(client)
        if len(failures) == len(infos):
            transaction.refuse(unreachable)

    for client, info in infos.items():
        send(system, sender, client, info, partial(on_status, client))
