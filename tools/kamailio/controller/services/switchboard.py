"""Routes each new SIP request, and each event of a node, to its service."""

import logging
from functools import partial

from ..nodes.api import Json
from ..nodes.node import Node
from ..rules.marks import Marks
from ..rules.profile import Profile
from ..rules.request import Refusal
from ..sip import bodies, encoding, mbms
from ..sip import regroup as regroup_body
from ..sip.invite import InviteDialog
from ..sip.stack import Stack
from ..sip.transaction import Transaction
from . import (
    ad_hoc,
    ad_hoc_alerts,
    conference,
    dialling,
    emergency,
    locations,
    log_on,
    presence,
    private_messages,
    registrar,
    regroup,
    remote,
    session_requests,
)
from .clients import Clients
from .group import GroupCall
from .listeners import Listeners
from .partner import requests as partner_requests
from .partner.affiliations import PartnerAffiliations
from .partner.outbox import Outbox
from .system import System
from .vacating import vacate

log = logging.getLogger(__name__)


class Switchboard:
    def __init__(self, profile: Profile, nodes: list[Node]) -> None:
        stack = Stack(profile, self._on_request)
        self._system = System(profile, nodes, stack, Marks(profile), Clients(profile), Listeners(profile, nodes, stack))
        self._system.outboxes = {domain: Outbox(stack, domain) for domain in profile.partners}
        self._system.partner_affiliations = PartnerAffiliations(self._system)
        partner_requests.announce_start(self._system)
        for node in nodes:
            node.on_event = partial(self._on_event, node)
            node.on_lost = self._on_lost
            node.on_poll = partial(self._on_poll, node)
            node.start()

    def close(self) -> None:
        why = Refusal(503, "the controller is stopping")
        for shared in list(self._system.shared_floors.values()):
            shared.end()
        for call in list(self._system.calls.values()):
            call.release(why)
        for open_session in list(self._system.sessions.values()):
            open_session.end(why)
        self._system.listeners.close()

    def _on_request(self, transaction: Transaction) -> None:
        system = self._system
        match transaction.message.method:
            case "REGISTER":
                registrar.register(system, transaction)
            case "INVITE" if session_requests.asks_for_session(system.profile, transaction.message):
                InviteDialog(system.stack).serve(transaction, partial(session_requests.on_invite, system))
            case "INVITE":
                InviteDialog(system.stack).serve(transaction, partial(dialling.on_invite, system))
            case "REFER":
                session_requests.on_refer(system, transaction)
            case "MESSAGE":
                self._on_message(transaction)
            case "PUBLISH":
                self._on_publish(transaction)
            case "SUBSCRIBE":
                self._on_subscribe(transaction)
            case method:
                raise Refusal(405, f"{method} is not served")

    def _on_publish(self, transaction: Transaction) -> None:
        match transaction.message.entry("Event").value.lower():
            case log_on.EVENT:
                log_on.on_publish(self._system, transaction)
            case presence.EVENT:
                presence.on_publish(self._system, transaction)
            case event:
                raise Refusal(489, f"the event {event!r} is not served")

    def _on_subscribe(self, transaction: Transaction) -> None:
        match transaction.message.entry("Event").value.lower():
            case presence.EVENT:
                presence.on_subscribe(self._system, transaction)
            case conference.EVENT:
                conference.on_subscribe(self._system, transaction)
            case event:
                raise Refusal(489, f"the event {event!r} is not served")

    def _on_message(self, transaction: Transaction) -> None:
        """Routes a MESSAGE by its bodies, since some clients leave out the headers that name the service."""
        system = self._system
        message = transaction.message
        client = system.clients.sender_of(message)
        if mbms.USAGE in message.parts:
            system.listeners.on_report(client, message)
            transaction.reply(200)
            return
        if system.profile.at_partner(client.user) and partner_requests.is_for_us(message):
            partner_requests.on_message(system, client.user, transaction)
            return
        if regroup_body.TYPE in message.parts:
            regroup.on_message(system, client, transaction)
            return
        if ad_hoc_alerts.is_for_us(message):
            ad_hoc_alerts.serve(system, client, transaction)
            return
        if locations.is_for_us(message):
            locations.serve(system, transaction)
            return
        if bodies.info(message).get("request-type") == ad_hoc.CHANGE_REQUEST:
            ad_hoc.on_change_request(system, client, transaction)
            return
        request = encoding.read_request(system.profile, message, client.user)
        if private_messages.is_for_us(transaction):
            private_messages.serve(system, client, request, transaction)
        elif remote.is_for_us(transaction):
            remote.serve(system, client, request, transaction)
        else:
            emergency.on_message(system, client, request, transaction)

    def _on_poll(self, node: Node) -> None:
        self._system.listeners.on_poll(node)
        vacate(self._system, node)

    def _on_event(self, node: Node, event: Json) -> None:
        call = self._system.calls.get(event.get("call", ""))
        if event["type"] == "recording.failed":
            log.warning("%s: a recording has failed: %r", event.get("call"), event.get("detail"))
        # Check the node, because one from which the call moved away during its set-up may still have a copy of it.
        if call and call.node.current is node:
            call.guarded(call.on_event)(event)
        elif event["type"] == "events.lost":
            for call in [call for call in self._system.calls.values() if call.node.current is node]:
                call.guarded(call.sessions.on_events_lost)()

    def _on_lost(self, path: str) -> None:
        why = Refusal(503, "lost in a restart of the media node")
        match path.split("/")[1:]:
            case ["bearers", _]:
                self._system.listeners.on_lost(path)
            case ["calls", name, "bearers", bearer] if isinstance(mapped := self._system.calls.get(name), GroupCall):
                mapped.mappings.on_lost(bearer)
            case ["sessions", name] if lost := self._system.sessions.get(name):
                lost.end(why)
            case ["calls", name] if call := self._system.calls.get(name):
                call.release(why)
            case ["calls", name, "legs", leg] if call := self._system.calls.get(name):
                if party := call.parties.with_leg(leg):
                    call.expel(party, why)
                elif isinstance(call, GroupCall):
                    call.guarded(call.partners.on_lost)(leg)
        for shared in list(self._system.shared_floors.values()):
            shared.on_lost(path)
