"""Ambient listening (TS 23.379 10.14).

The node grants `talker` the floor without a request, and never lets the other party talk. The heard user's microphone
would pick up any other call of that user, so the two never go on together (10.14.3.3).
"""

from ..nodes.api import Json
from ..rules import private
from ..rules.profile import Right
from ..rules.request import Refusal, Request
from ..sip import bodies, call_details
from ..sip.message import Message
from .clients import Client
from .party import Arrival, Party
from .system import System
from .two_party import TwoPartyCall


def start(system: System, request: Request, arrival: Arrival) -> None:
    right = Right.BE_LISTENED_TO if request.caller_is_heard else Right.AMBIENT_LISTENING
    callee = private.sole_target(system.profile, request, right)
    heard = request.caller if request.caller_is_heard else callee
    # Earlier listening to that user does not count. The new call ends it, and a refusal would reveal it.
    for party, call in system.parties_of(heard):
        if not (isinstance(call, AmbientCall) and call.is_heard(party)):
            raise Refusal(486, f"{heard} is in another call")
    listening = AmbientCall(system, request, arrival)
    listening.guarded(listening.ring)([callee], request)


class AmbientCall(TwoPartyCall):
    kind = "ambient"
    _release_reason = ""

    def is_heard(self, party: Party) -> bool:
        return (party.user == self.request.caller) == self.request.caller_is_heard

    def devices_of(self, user: str) -> list[Client]:
        """An ordinary phone or a client of Release 13 would show the call, so it can only listen."""
        devices = super().devices_of(user)
        if self.request.caller_is_heard:
            return devices
        return [client for client in devices if client.mcptt and not self.profile.is_legacy(user)]

    def on_callee_answer(self, party: Party) -> None:
        self.node.patch(self.path, {"talker": (self.caller if self.request.caller_is_heard else party).leg})
        super().on_callee_answer(party)

    def on_other_call(self, party: Party, *, calls: bool) -> None:
        if self.is_heard(party):
            self._release_reason = f"call-request-{'initiated-by' if calls else 'for'}-listened-to-client"
            self.release(Refusal(486, f"{party.user} {'makes' if calls else 'gets'} another call"))

    def on_event(self, event: Json) -> None:
        if event["type"] == "call.max_duration":
            self._release_reason = "private-call-expiry"
        super().on_event(event)

    def release(self, why: Refusal) -> None:
        """Releases the heard client first, and then tells the listener why."""
        for party in sorted(self.parties, key=self.is_heard, reverse=True):
            self.drop(party, why, self.release_notice(party, self._release_reason))
        super().release(why)

    def release_notice(self, party: Party, reason: str) -> Message:
        """The heard client is given no reason, in the body or in a header, so that it has nothing to show."""
        info = call_details.ambient_info(self.request)
        if reason and not self.is_heard(party):
            info["release-reason"] = reason
        return bodies.compose({"Reason": []} if self.is_heard(party) else {}, info if party.reads_info else {})
