"""An acknowledged call (TS 23.379 10.6.2.3.1.1.2), whose speech waits until enough members have answered.

Until then the initiator's INVITE is not answered, and every leg is on `hold`, so that nobody can get the floor.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from ..loop import Timer, after
from ..nodes.api import Json
from ..rules.profile import Right
from ..rules.request import Refusal, Warn
from ..rules.set_up import Quorum, Verdict
from ..sip import bodies, encoding
from ..sip.message import Headers, warning
from .party import Arrival

if TYPE_CHECKING:
    from .group import GroupCall

REVIEW_DELAY_S = 0.02
"""A review looks at every party, so the answers of this long are reviewed together."""
NOTICE_DELAY_S = 0.5
"""The first notice of who is missing follows the initiator's ACK, and the changes of this long are told together."""
MAX_NAMED = 100


class Acknowledgements:
    def __init__(self, call: GroupCall, connect: Callable[[], None]) -> None:
        """`connect` answers the initiator."""
        self.waits = False
        self._call = call
        self._connect = connect
        self._quorum = Quorum(frozenset(), frozenset(), 0, proceeds=True)
        self._floor_request: Json = {}
        """The fields that make the initiator's implicit request, once speech may begin."""
        self._told: list[str] | None = None
        """Whom the initiator was last told to be missing. It is None unless the call went ahead without them."""
        self._timeout: Timer | None = None
        self._review: Timer | None = None

    def begin(self, arrival: Arrival, invited: set[str]) -> None:
        call = self._call
        self._quorum = Quorum.of(call.group, invited - {arrival.client.user}, call.system.locations.shared)
        if self._quorum.is_met(set()):
            return
        if self._quorum.verdict(set(), set(self._quorum.invited)) is Verdict.ABANDON:
            raise self._refusal(names=self._may_see_names())
        self.waits = True
        if arrival.session:
            self._floor_request = {"request_floor": True}
        elif "mc_implicit_request" in arrival.offer:
            # With the offer again, the node's answer says that the request is accepted.
            self._floor_request = {"request_floor": True, "sdp": arrival.offer}
        timeout_s = call.group.rules.acknowledged.timeout_s
        self._timeout = after(timeout_s, call.guarded(lambda: self._decide(ringing=set())))

    def leg_fields(self) -> Json:
        return {"hold": True} if self.waits else {}

    def invitation_info(self, user: str) -> bodies.Info:
        return {"required": "true"} if self.waits and self._quorum.asks(user) else {}

    def answer_headers(self) -> Headers:
        if self._told is None:
            return {}
        return warning("the call goes ahead without all required members", Warn.PROCEEDED)

    def on_change(self) -> None:
        """Notes that a party has answered, joined or gone."""
        if self._review or self._call.released:
            return
        if self.waits:
            self._review = after(REVIEW_DELAY_S, self._call.guarded(self._on_review))
        elif self._told is not None:
            self._review = after(NOTICE_DELAY_S, self._call.guarded(self._on_notice_due))

    def give_way(self) -> None:
        """Stops waiting because of an emergency or a peril, and leaves the floor to the user who has that."""
        if self.waits:
            self._proceed({})

    def abandon(self) -> None:
        """Only the initiator learns who was missing."""
        call = self._call
        why = self._refusal(names=False)
        if call.initiator and call.initiator in call.parties:
            # Disconnect has no place for the names.
            if call.initiator.session:
                self._tell_initiator()
            call.drop(call.initiator, self._refusal(names=self._may_see_names()))
        call.release(why)

    def close(self) -> None:
        self.waits = False
        for timer in filter(None, (self._timeout, self._review)):
            timer.cancel()
        self._review = None

    def _on_review(self) -> None:
        self._review = None
        call = self._call
        in_emergency = call.system.emergencies.users_in(call.group)
        if not self._present().isdisjoint(in_emergency):
            self.give_way()
        elif call.request.caller in in_emergency:
            self._proceed(self._floor_request)
        elif call.members.not_yet_rung:
            self._decide(set(self._quorum.invited))
        else:
            self._decide({party.user for party in call.parties if party.invited} - {call.request.caller})

    def _decide(self, ringing: set[str]) -> None:
        match self._quorum.verdict(self._present(), ringing):
            case Verdict.PROCEED:
                self._proceed(self._floor_request)
            case Verdict.ABANDON:
                self.abandon()

    def _proceed(self, floor_request: Json) -> None:
        call = self._call
        self.close()
        present = self._present()
        if not self._quorum.is_met(present):
            self._told = []
            self.on_change()
        # The initiator's leg comes last, so that the Floor Taken to the others lets them ask for the floor.
        changes = {party: {"hold": False} for party in call.parties if party is not call.initiator}
        if (initiator := call.initiator) and initiator in call.parties:
            changes[initiator] = {"hold": False} | ({} if initiator.invited else floor_request)
        for result in call.node.write_many([("PATCH", call.leg_path(party), body) for party, body in changes.items()]):
            if isinstance(result, Refusal):
                raise result
        if present:
            self._connect()

    def _on_notice_due(self) -> None:
        self._review = None
        self._tell_initiator()

    def _tell_initiator(self) -> None:
        call = self._call
        initiator = call.initiator
        if not (initiator and initiator.reads_info):
            return
        dialog = initiator.session.dialog if initiator.session else initiator.dialog
        if not (dialog and dialog.established):
            return
        missing = self._quorum.missing(self._present())[:MAX_NAMED]
        if missing != self._told and initiator in call.parties and self._may_see_names():
            self._told = missing
            info = {"mcptt-calling-group-id": f"sip:{call.group.id}", bodies.NOT_ACKNOWLEDGED: bodies.uris(missing)}
            dialog.send("INFO", bodies.compose(encoding.INFO_HEADERS, info))

    def _present(self) -> set[str]:
        return {party.user for party in self._call.parties if not party.invited} - {self._call.request.caller}

    def _may_see_names(self) -> bool:
        caller = self._call.profile.users.get(self._call.request.caller)
        return caller is not None and (self._call.group.ad_hoc or Right.LIST_PARTICIPANTS in caller.may)

    def _refusal(self, *, names: bool) -> Refusal:
        missing = ", ".join(self._quorum.missing(self._present())[:MAX_NAMED]) if names else ""
        return Refusal(480, f"no acknowledgement from {missing or 'enough of the required members'}", Warn.ABANDONED)
