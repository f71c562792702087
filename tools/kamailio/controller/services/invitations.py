"""Calls parties into a call by INVITE, and follows each INVITE to its outcome."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ..loop import after
from ..nodes.api import Json
from ..rules import answer_mode, partners
from ..rules.request import AnswerMode, Refusal, Request
from ..sip import bodies, call_details, encoding
from ..sip.invite import InviteDialog
from ..sip.message import Message
from ..sip.received import Received
from . import descriptions, emergency, leg_fields
from .clients import Client
from .party import Party, media_fields

if TYPE_CHECKING:
    from .call import Call

PARTNER_NO_ANSWER_S = 150
"""This exceeds the longest `no_answer_s`, so that the partner's own timer runs out first."""


class Invitations:
    def __init__(self, call: Call) -> None:
        self._call = call
        self._answers: list[tuple[Party, Received]] = []

    def ring(
        self, clients: Sequence[Client], request: Request, fields: Json | None = None, *, expected: bool = False
    ) -> list[Party | Refusal]:
        """Sends each device an INVITE, unless the node refuses its leg.

        `expected` means that the user asked for this call itself, and so need not answer by hand.
        """
        call = self._call
        dialogs = [InviteDialog(call.system.stack) for _ in clients]
        parties = [
            call.new_party(client, dialog, calls=expected) for client, dialog in zip(clients, dialogs, strict=True)
        ]
        legs = self.put_legs(parties, lambda party: call.offer_fields(party) | (fields or {}) | {"invite": True})
        for party, dialog, leg in zip(parties, dialogs, legs, strict=True):
            if not isinstance(leg, Refusal):
                self._send(party, dialog, request, descriptions.with_peers_key(call, party, leg["local_sdp"]), expected)
        return _outcomes(parties, legs)

    def put_legs(self, parties: Sequence[Party], fields: Callable[[Party], Json]) -> list[Json | Refusal]:
        call = self._call
        if not parties:
            return []
        legs = call.node.write_many(
            [("PUT", call.leg_path(party), call.fields_of(party) | fields(party)) for party in parties]
        )
        for party, leg in zip(parties, legs, strict=True):
            if not isinstance(leg, Refusal):
                party.invited = True
                call.enter(party)
        return legs

    def request_for(self, client: Client, request: Request, *, expected: bool = False) -> Request:
        """The request as a device is invited with it: with the call's present urgency, and with its answer mode."""
        local = self._call.profile.users.get(client.user)
        automatic = client.answers_automatically
        if automatic is None:
            automatic = not local or local.answers_automatically
        mode = AnswerMode.AUTO if expected else answer_mode.for_callee(request, answers_automatically=automatic)
        return replace(request, raises=self._call.urgency, answer_mode=mode)

    def compose(self, party: Party, request: Request, offer: str) -> tuple[str, Message]:
        """The sender of an INVITE, and the INVITE."""
        call = self._call
        headers = call_details.invitation_headers(request) | call.priority_header()
        if not party.reads_info:
            sender = call.group.id if call.group else request.caller
            return sender, bodies.compose(headers | encoding.asserting(sender), {}, offer)
        # A partner's Kamailio takes the caller from the headers, as it does for a client of its own.
        to_partner = partners.server_of(call.profile.domain) if call.group else request.caller
        sender = call.profile.psi if party.user in call.profile.users else to_partner
        info = call.invitation_info(party, request)
        info |= emergency.alert_info(call.system, request, party.user, call.group)
        return sender, bodies.compose(headers | encoding.service_headers(sender), info, offer)

    def await_answer(self, party: Party) -> None:
        local = self._call.profile.users.get(party.user)
        wait_s = local.no_answer_s if local else PARTNER_NO_ANSWER_S
        party.timer = after(wait_s, self._call.guarded(lambda: self._on_timeout(party)))

    def _send(self, party: Party, dialog: InviteDialog, request: Request, offer: str, expected: bool) -> None:
        sender, message = self.compose(party, self.request_for(party.client, request, expected=expected), offer)
        dialog.on_response = self._call.guarded(lambda response: self._on_response(party, response))
        dialog.invite(sender, party.client.address, message)
        self.await_answer(party)

    def _on_response(self, party: Party, response: Received) -> None:
        call = self._call
        if response.status >= 300:
            self.fail(party, Refusal(response.status, "refused"), response)
        elif response.status >= 200:
            self._answers.append((party, response))
            if not call.group:
                self._apply_answers()
            elif len(self._answers) == 1:
                # The answers of a group that arrive together go to the node in one batch.
                after(0, call.guarded(self._apply_answers))
        elif response.status in (180, 183):
            party.ringing = True
            call.on_ringing(party)

    def _apply_answers(self) -> None:
        call = self._call
        answers = self._answers
        self._answers = []
        changes: dict[Party, Json] = {}
        for party, response in answers:
            try:
                if party in call.parties:
                    changes[party] = self._answer_fields(party, response)
            except Refusal as refusal:
                self.fail(party, refusal)
        if call.released:
            return
        legs = call.node.write_many([("PATCH", call.leg_path(party), fields) for party, fields in changes.items()])
        for party, leg in zip(changes, legs, strict=True):
            if isinstance(leg, Refusal):
                self.fail(party, leg)
            elif party in call.parties and party.dialog and party.timer:
                party.dialog.acknowledge()
                party.timer.cancel()
                party.invited = False
                call.on_answer(party)

    def _answer_fields(self, party: Party, response: Received) -> Json:
        fields = ({"nat_ip": party.client.nat_ip} if party.client.nat_ip else {}) | media_fields(response)
        party.key_management = bodies.key_management(fields["sdp"]) or party.key_management
        if self._call.profile.at_partner(party.user):
            self._call.parties.rename(party, encoding.answering_user(response, party.user))
            fields["user"] = f"sip:{party.user}"
            fields |= leg_fields.of_partners_user(response) if self._call.group else {}
        return fields

    def fail(self, party: Party, why: Refusal, response: Received | None = None) -> None:
        if party in self._call.parties:
            self._call.drop(party, why)
            self._call.on_failure(party, response or Received(status=why.status))

    def _on_timeout(self, party: Party) -> None:
        self._call.drop(party, Refusal(408, "no answer"))
        self._call.on_no_answer(party)


def _outcomes(parties: Sequence[Party], legs: Sequence[Json | Refusal]) -> list[Party | Refusal]:
    return [leg if isinstance(leg, Refusal) else party for party, leg in zip(parties, legs, strict=True)]
