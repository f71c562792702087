"""Sends an MCPTT client a MESSAGE on behalf of another user."""

from collections.abc import Callable

from ..sip import bodies, encoding
from ..sip.bodies import Info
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
