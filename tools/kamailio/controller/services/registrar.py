"""The registrar (RFC 3261 10.3). Kamailio has checked the password."""

import math
import time

from ..loop import after
from ..rules.request import Refusal
from ..sip import encoding
from ..sip.message import FLOW, NAT, Headers, Message
from ..sip.received import Entry, Received, number
from ..sip.stack import Destination
from ..sip.transaction import Transaction
from . import affiliation, locations, log_on, regroup_notices, user_state
from .clients import Client
from .system import System

MAX_CONTACTS = 10
MAX_URI_CHARACTERS = 1000


def register(system: System, transaction: Transaction) -> None:
    request = transaction.message
    identity = encoding.sender_of(request)
    contacts = request.entries("Contact")
    if len(contacts) > MAX_CONTACTS or not all(map(_is_usable, contacts)):
        raise Refusal(400, f"a REGISTER may have {MAX_CONTACTS} contacts, each a SIP URI")
    authorisation = log_on.read_authorisation(system, request)

    def lifetime_s(contact: Entry) -> int:
        asked_s = number(contact.parameters.get("expires", request.header("Expires")))
        longest_s = system.profile.registration_s
        return 0 if contact.value == "*" else min(longest_s if asked_s is None else asked_s, longest_s)

    call_id = request.header("Call-ID")
    with_other_call_id = [client for client in _known(system, identity) if client.registration_id != call_id]

    # A client that has moved removes its old contact and adds the new one in one request.
    bound = [_bind(system, request, contact, lifetime_s(contact)) for contact in contacts if lifetime_s(contact)]
    for contact in [contact for contact in contacts if not lifetime_s(contact)]:
        for client in system.clients.with_identity(identity):
            is_named = contact.value in ("*", client.address.uri) or _instance(contact) == client.instance != ""
            if is_named and client not in bound:
                user = client.user
                remove(system, client)
                user_state.on_log_off(system, user)
    for client in system.clients.with_identity(identity)[: -system.profile.max_devices]:
        remove(system, client)
    transaction.reply(200, Message(_bindings(system, identity)))
    for client in filter(system.clients.is_registered, bound):
        log_on.on_register(system, client, authorisation)
        system.listeners.announce(client)
        locations.on_log_on(system, client)
        system.partner_affiliations.report(client.user, client.groups)
        _enter_late(system, client)
        if client in with_other_call_id:
            _end_forgotten_dialogs(system, client)


def remove(system: System, client: Client) -> None:
    """Forgets a device. Its calls go on."""
    if client.expiry:
        client.expiry.cancel()
    log_on.log_off(system, client)
    system.clients.remove(client)
    client.has_logged_off = False


def _known(system: System, identity: str) -> list[Client]:
    """The registered devices, and then those whose calls have outlasted their registration."""
    in_calls = [party.client for party in system.parties_by_identity.get(identity, ()) if not party.client.user]
    return system.clients.with_identity(identity) + in_calls


def _enter_late(system: System, client: Client) -> None:
    """Calls a member who could not be reached when a call began, or who has dropped out of it."""
    if system.clients.is_registered(client):
        affiliation.enter_late(system, client, client.groups | system.ad_hoc_groups_of(client.user))


def _end_forgotten_dialogs(system: System, client: Client) -> None:
    """A new Call-ID suggests that the device has restarted (RFC 3261 10.2), but some clients take one when they move.

    So we ask. A device that has restarted would otherwise count as being in its calls, and not be called again.
    """
    dialogs = [party.dialog for party, _ in system.parties_at(client)]
    for dialog in dialogs + [session.dialog for session in client.sessions]:
        if dialog and dialog.established:
            dialog.probe(lambda: _enter_late(system, client))


def _is_usable(contact: Entry) -> bool:
    uri = contact.value
    return uri == "*" or (uri.lower().startswith("sip") and " " not in uri and len(uri) <= MAX_URI_CHARACTERS)


def _instance(contact: Entry) -> str:
    return contact.parameters.get("+sip.instance", "")


def _bind(system: System, request: Received, contact: Entry, lifetime_s: int) -> Client:
    identity = encoding.sender_of(request)
    address = Destination(identity, contact.value, request.header(FLOW))
    new = Client("", address, encoding.has_mcptt_tag(contact.parameters), _instance(contact))
    client = next(filter(new.is_same_device, _known(system, identity)), new)
    if client.mcptt and not new.mcptt:
        log_on.log_off(system, client)
    if client.registration_id != request.header("Call-ID"):
        # A device that has restarted has lost what it was told.
        system.listeners.forget(client)
        client.alerts.clear()
        if client.regroups:
            after(0, lambda: regroup_notices.repeat(system, client))
    client.registration_id = request.header("Call-ID")
    client.address = address
    client.mcptt = new.mcptt
    client.nat_ip = request.header(NAT)
    client.registered_until = time.monotonic() + lifetime_s
    if client.expiry:
        client.expiry.cancel()
    client.expiry = after(lifetime_s, lambda: remove(system, client))
    system.clients.add(client)
    return client


def _bindings(system: System, identity: str) -> Headers:
    contacts = []
    for client in reversed(system.clients.with_identity(identity)):
        expires = f"expires={math.ceil(client.registered_until - time.monotonic())}"
        contacts.append(
            ";".join((f"<{client.address.uri}>", expires, *(encoding.FEATURE_TAGS if client.mcptt else ())))
        )
    return {"Contact": contacts, "P-Associated-URI": f"<sip:{identity}>"}
