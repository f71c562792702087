"""What every call does: it keeps one leg on the node for each party, and removes it when the party goes.

This is where SIP meets the node's API:

    a client's INVITE       PUT   the leg with its `sdp`; `local_sdp` is the answer
    our INVITE              PUT   the leg with `invite`; `local_sdp` is the offer
    the answer to that      PATCH the leg with its `sdp`, which makes it a member
    a re-INVITE             PATCH the leg with the new `sdp`
    BYE, CANCEL, a failure  DELETE the leg
"""

import logging
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import ParamSpec

from ..nodes.api import Json
from ..nodes.node import Node
from ..nodes.placement import Placement
from ..rules import urgency as urgency_rules
from ..rules.profile import Group
from ..rules.request import Refusal, Request, Urgency
from ..sip import bodies, encoding
from ..sip.dialog import Dialog
from ..sip.message import Message
from ..sip.stack import Timer, Transaction, after, as_refusal
from .system import System

log = logging.getLogger(__name__)

P = ParamSpec("P")
PARTNER_NO_ANSWER_S = 150
"""This exceeds the longest `no_answer_s`, so that the partner's own timer runs out first."""


@dataclass(eq=False)
class Party:
    user: str
    leg: str
    """The id of the party's leg on the node."""
    dialog: Dialog | None
    """None if the party is in the call through a pre-established session."""
    invited: bool = False
    """Whether we have called the party and it has not answered yet."""
    asked: Request | None = None
    """The party's request to join, if it came from a session on another node and we had to call it back."""
    ringing: bool = False
    timer: Timer | None = None


class Call(ABC):
    group: Group | None = None
    arbitrates = True
    """Whether our node controls the floor.

    It does not in a call without floor control, or in one that a partner controls.
    """

    def __init__(
        self, system: System, request: Request, urgency: Urgency, settings: Json, near: Iterable[Node] = ()
    ) -> None:
        self.system = system
        self.profile = system.profile
        self.node = Placement(system.nodes, near)
        self.request = request
        self.urgency = urgency
        self.parties: list[Party] = []
        self.connected = False
        self.id = f"{self.profile.id_prefix}{request.service}-{secrets.token_hex(6)}"
        self.path = f"/calls/{self.id}"
        self.node.put(self.path, settings | {"urgency": urgency.name.lower()})
        system.calls[self.id] = self
        log.info("%s: %s calls %s", self.id, request.caller, request.target)

    @abstractmethod
    def on_ringing(self, party: Party) -> None: ...

    @abstractmethod
    def on_answer(self, party: Party) -> None: ...

    @abstractmethod
    def on_failure(self, party: Party, response: Message) -> None:
        """An invited party has refused, or cannot be reached. It has been dropped."""

    @abstractmethod
    def on_no_answer(self, party: Party) -> None:
        """An invited party's time has run out. It has been dropped."""

    @abstractmethod
    def on_leave(self, party: Party) -> None:
        """A party has hung up. It has been dropped."""

    def on_request(self, party: Party, transaction: Transaction) -> None:
        if transaction.message.method != "INVITE":
            raise Refusal(405, f"this call takes no {transaction.message.method}")
        request = encoding.read(transaction.message, party.user, self.request.target)
        urgency = urgency_rules.after(self.profile, request, self.urgency, self.group)
        self.node.patch(self.leg_path(party), {"sdp": bodies.sdp(transaction.message)})
        self.apply_urgency(party, request, urgency)
        transaction.reply(200, bodies.compose({}, {}, self.answer_for(party)))

    def on_event(self, event: Json) -> None:
        """Releases the call when one of its timers runs out. The node only reports that, and does not end calls."""
        if event["type"] == "call.inactive" and self.connected:
            self.release(Refusal(408, "the hang time ran out"))
        elif event["type"] == "call.max_duration":
            self.release(Refusal(408, "the call reached its longest duration"))

    def add(self, user: str, dialog: Dialog | None, fields: Json) -> tuple[Party, Json]:
        """Returns the new party, and its leg as the node has it."""
        party = Party(user, f"{user.partition('@')[0]}-{secrets.token_hex(3)}", dialog)
        leg = self.node.put(self.leg_path(party), {"user": f"sip:{user}"} | fields)
        self.parties.append(party)
        if dialog:
            dialog.on_request = lambda transaction: self.on_request(party, transaction)
            dialog.on_response = self.guarded(lambda response: self._on_response(party, response))
            dialog.on_end = self.guarded(lambda: self.leave(party))
        return party, leg

    def invite(self, user: str, request: Request, fields: Json, *, expected: bool = False) -> Party:
        """Rings a user. `expected` means that the user asked for this call itself, and so need not answer by hand."""
        dialog = Dialog(self.system.stack)
        party, leg = self.add(user, dialog, fields | {"invite": True})
        self.node.pin()
        party.invited = True
        local = self.profile.users.get(user)
        manual = request.manual_answer or (local is not None and not local.answers_automatically)
        request = replace(request, raises=self.urgency, manual_answer=manual and not expected)
        group = self.group.id if self.group else None
        dialog.invite(request.caller, user, encoding.invitation(request, leg["local_sdp"], group))
        wait_s = local.no_answer_s if local else PARTNER_NO_ANSWER_S
        party.timer = after(wait_s, self.guarded(lambda: self._on_timeout(party)))
        return party

    def answer_for(self, party: Party) -> str:
        """The SDP answer for a party. Read it just before sending, since it says whether the floor has been granted."""
        self.node.pin()
        return str(self.node.get(self.leg_path(party))["local_sdp"])

    def apply_urgency(self, party: Party, request: Request, urgency: Urgency) -> None:
        """Sets the call's urgency first, so that the floor request of the party who raised it pre-empts the talker."""
        self.set_urgency(urgency, party)
        if self.arbitrates and urgency and request.raises == urgency:
            self.node.patch(self.leg_path(party), {"class": urgency.name.lower(), "request_floor": True})

    def set_urgency(self, urgency: Urgency, by: Party | None) -> None:
        before = self.urgency
        if urgency == before:
            return
        # Change the call after its legs, so that a cancellation that fails halfway can be repeated.
        if urgency < before:
            for party in self.parties:
                self.node.patch(self.leg_path(party), {"class": "ordinary"})
        self.node.patch(self.path, {"urgency": urgency.name.lower()})
        self.urgency = urgency
        for party in self.parties:
            if party.dialog and party is not by:
                party.dialog.send("INFO", encoding.urgency_notice(before, urgency))

    def leave(self, party: Party) -> None:
        self.drop(party, Refusal(200, f"{party.user} has left"))
        self.on_leave(party)

    def drop(self, party: Party, why: Refusal) -> None:
        """Removes a party. Its leg is deleted before its dialog ends, so that it gets no media after the BYE."""
        self.parties.remove(party)
        self.node.delete(self.leg_path(party))
        if party.timer:
            party.timer.cancel()
        if party.dialog:
            party.dialog.end(why)

    def release(self, why: Refusal) -> None:
        if self.system.calls.pop(self.id, None):
            log.info("%s: released: %r", self.id, why.cause)
            for party in list(self.parties):
                self.drop(party, why)
            self.node.delete(self.path)

    def guarded(self, step: Callable[P, None]) -> Callable[P, None]:
        """Wraps a step so that its failure releases the call. That leaves no leg behind, and tells every party why."""

        def run(*arguments: P.args, **named: P.kwargs) -> None:
            try:
                step(*arguments, **named)
            except Exception as error:
                self.abandon(error)

        return run

    def abandon(self, error: Exception) -> Refusal:
        why = as_refusal(error)
        self.release(why)
        return why

    def leg_path(self, party: Party) -> str:
        return f"{self.path}/legs/{party.leg}"

    def _on_response(self, party: Party, response: Message) -> None:
        if response.status >= 300:
            self.drop(party, Refusal(response.status, "refused"))
            self.on_failure(party, response)
        elif response.status >= 200:
            self._on_accepted(party, response)
        elif response.status == 180:
            party.ringing = True
            self.on_ringing(party)

    def _on_accepted(self, party: Party, response: Message) -> None:
        try:
            if self.profile.at_partner(party.user):
                party.user = encoding.answering_user(response, party.user)
            self.node.patch(self.leg_path(party), {"sdp": bodies.sdp(response), "user": f"sip:{party.user}"})
        except Refusal as refusal:
            self.drop(party, refusal)
            self.on_failure(party, Message(status=refusal.status))
            return
        party.invited = False
        if party.timer:
            party.timer.cancel()
        self.on_answer(party)

    def _on_timeout(self, party: Party) -> None:
        self.drop(party, Refusal(408, "no answer"))
        self.on_no_answer(party)


def timers_ms(hang_s: float, longest_call_s: float) -> Json:
    return {"t4": round(hang_s * 1000), "max_duration": round(longest_call_s * 1000)}


def alias_field(request: Request) -> Json:
    return {"alias": f"sip:{request.alias}"} if request.alias else {}
