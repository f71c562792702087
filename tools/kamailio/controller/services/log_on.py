"""Service authorisation (TS 24.379 7.3), which binds a device to the MCPTT ID of its user.

Digest authentication proves the device's SIP identity. The user is the one whom an access token names, or else the
one to whom that identity belongs.
"""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

from ..rules.request import Refusal, Warn
from ..sip import bodies, encoding, publication
from ..sip.received import Received
from ..sip.transaction import Transaction
from . import affiliation, locations, presence, user_state
from .clients import Client
from .system import System

EVENT = "poc-settings"
SETTINGS = "application/poc-settings+xml"
MAX_CLIENT_ID_CHARACTERS = 200


@dataclass(frozen=True)
class Authorisation:
    client_id: str
    token: str = ""
    user: str = ""
    """The user whom the token names."""


def read_authorisation(system: System, request: Received) -> Authorisation | None:
    """Verifies the request's token. Without an identity server in the profile, the password alone counts."""
    if bodies.INFO not in request.parts:
        return None
    info = bodies.info(request)
    client_id = info.get("mcptt-client-id", "")
    if len(client_id) > MAX_CLIENT_ID_CHARACTERS:
        raise Refusal(400, f"a client ID may have {MAX_CLIENT_ID_CHARACTERS} characters")
    token = info.get("mcptt-access-token")
    server = system.profile.identity_server
    if not (token and server):
        return Authorisation(client_id)
    # A client repeats its first token in each refresh, even after that token has expired.
    device = system.clients.device_of(request)
    if device and device.token == token:
        return Authorisation(client_id, token, device.user)
    claimed = server.mcptt_id(token)
    found = encoding.IDENTITY.fullmatch(claimed if claimed.startswith("sip:") else f"sip:{claimed}")
    if not found or found[3] or (user := encoding.identity(claimed, "the token")) not in system.profile.users:
        raise Refusal(403, f"the access token names {claimed}, who is not a user", Warn.AUTHORISATION_FAILED)
    return Authorisation(client_id, token, user)


def on_register(system: System, client: Client, authorisation: Authorisation | None) -> None:
    """A plain refresh of the registration leaves the user logged on, or logged off."""
    if client.has_logged_off and not authorisation:
        return
    authorisation = authorisation or Authorisation("")
    user = _user(system, client, authorisation)
    _prepare(system, client, user, authorisation)
    if user and not client.user:
        log_on(system, client, user)


def on_publish(system: System, transaction: Transaction) -> None:
    request = transaction.message
    client = system.clients.device_of(request)
    if not client:
        raise Refusal(404, "a device must register before its user logs on", Warn.USER_UNKNOWN)
    if not publication.expires_s(request):
        client.publications[EVENT].accept(transaction)
        user = client.user
        log_off(system, client)
        _leave_calls(system, client)
        user_state.on_log_off(system, user)
        client.has_logged_off = True
        return
    if client.publications[EVENT].is_refresh(request):
        client.publications[EVENT].accept(transaction)
        return
    authorisation = read_authorisation(system, request) or Authorisation("")
    settings = bodies.xml(request, SETTINGS)
    user = _user(system, client, authorisation)
    if not user:
        raise Refusal(403, "an access token is needed", Warn.AUTHORISATION_FAILED)
    _prepare(system, client, user, authorisation)
    client.answers_automatically = _answer_mode(settings)
    client.multiplexes = _supports_multiplexing(settings)
    # The client learns that it is authorised before any call or announcement comes.
    client.publications[EVENT].accept(transaction)
    if not client.user:
        log_on(system, client, user)


def log_on(system: System, client: Client, user: str) -> None:
    _leave_calls(system, client, except_of=user)
    others = system.clients.of(user)
    if len(others) >= system.profile.max_devices:
        log_off(system, others[0])
        others[0].has_logged_off = True
    system.clients.set_user(client, user)
    system.listeners.announce(client)
    locations.on_log_on(system, client)
    first = sorted(system.profile.first_affiliations(user))
    affiliation.change(system, client, affiliation.allowed(system, client, first))


def log_off(system: System, client: Client) -> None:
    for session in list(client.sessions):
        session.end(Refusal(487, "the user has logged off"))
    user = client.user
    groups = client.groups
    system.clients.set_groups(client, ())
    system.partner_affiliations.report(user, groups)
    system.listeners.forget(client)
    system.clients.set_user(client, "")
    system.selections.recheck(user)
    locations.on_log_off(system, client, user)
    presence.on_log_off(system, client, user)
    client.token = ""
    client.regroups = frozenset()
    client.alerts.clear()
    client.remote_affiliations.clear()
    client.answers_automatically = None
    client.multiplexes = False
    client.publications.clear()


def _user(system: System, client: Client, authorisation: Authorisation) -> str:
    return authorisation.user or client.user or system.profile.user_without_token(client.address.identity)


def _prepare(system: System, client: Client, user: str, authorisation: Authorisation) -> None:
    """Logs off any other user of the device, and notes what the client has said about itself."""
    if client.user and client.user != user:
        log_off(system, client)
    client.client_id = authorisation.client_id or client.client_id
    client.token = authorisation.token or client.token
    client.has_logged_off = False


def _answer_mode(settings: Element | None) -> bool | None:
    mode = "" if settings is None else settings.findtext("entity/am-settings/answer-mode", "").strip().lower()
    return {"automatic": True, "manual": False}.get(mode)


def _supports_multiplexing(settings: Element | None) -> bool:
    return settings is not None and bodies.is_true(settings.findtext("entity//multiplex-support", "").strip())


def _leave_calls(system: System, client: Client, except_of: str = "") -> None:
    """Calls outlast a registration, but the next user of the device must not hear those of an earlier one."""
    for party, call in system.parties_at(client):
        if party.user != except_of and party in call.parties:
            call.guarded(call.leave)(party)
