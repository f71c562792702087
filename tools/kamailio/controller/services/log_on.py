"""Service authorisation (TS 24.379 7.3), which binds a device to the MCPTT ID of its user."""

from dataclasses import dataclass

from ..rules.request import Refusal
from ..sip import bodies
from ..sip.received import Received
from . import affiliation
from .clients import Client
from .system import System


@dataclass(frozen=True)
class Authorisation:
    client_id: str


def read_authorisation(system: System, request: Received) -> Authorisation:
    return Authorisation(bodies.info(request).get("mcptt-client-id", ""))


def on_register(system: System, client: Client, authorisation: Authorisation) -> None:
    client.client_id = authorisation.client_id or client.client_id
    if not client.user:
        log_on(system, client, system.profile.user_of_identity[client.address.identity])


def log_on(system: System, client: Client, user: str) -> None:
    system.clients.set_user(client, user)
    affiliation.change(system, client, system.profile.first_affiliations(user))


def log_off(system: System, client: Client) -> None:
    if client.session:
        client.session.end(Refusal(487, "the user has logged off"))
    system.clients.set_groups(client, ())
    system.clients.set_user(client, "")
