"""A private call, with forwarding and deflection (TS 23.379 10.7.2, 10.7.5).

The caller keeps its leg throughout. Each callee gets a leg when it is rung, and loses it when the call moves on.
"""

import time
from dataclasses import replace

from ..rules import diversion
from ..rules.request import History, Reason, Refusal
from ..sip import bodies, encoding
from ..sip.message import Headers, Message, warning
from ..sip.received import Received
from .party import Party
from .transfer import Transfer
from .two_party import TwoPartyCall


class PrivateCall(TwoPartyCall):
    history: History = ()
    transfer: Transfer | None = None
    """The transfer that this call carries out, until its outcome is known."""

    def start(self, callee: str, transfer: Transfer | None) -> None:
        self.transfer = transfer
        self._ring(diversion.begin(self.request, callee))

    def on_answer(self, party: Party) -> None:
        super().on_answer(party)
        if self.transfer:
            self.transfer.finish(200)
            self.transfer = None

    def on_failure(self, party: Party, response: Received) -> None:
        if response.status != 302:
            super().on_failure(party, response)
            return
        self.stop_ringing(party.user, Refusal(200, "deflected elsewhere"))
        if self.profile.at_partner(party.user):
            reported = encoding.read_history(response)
            self._divert(diversion.follow_partner(self.profile, self.caller.user, self.history, reported))
        else:
            self._deflect(party, response)

    def on_callee_lost(self, reason: Reason | None, why: Refusal) -> None:
        if not (reason and self._forward(reason)):
            self.release(why)

    def release(self, why: Refusal) -> None:
        super().release(why)
        if self.transfer:
            self.transfer.finish(why.status, why.cause)
            self.transfer = None

    def _ring(self, history: History) -> None:
        self.history = history
        if not self._forward(Reason.IMMEDIATE):
            self.ring([history[-1].target], replace(self.request, history=history))

    def _forward(self, reason: Reason) -> bool:
        history = diversion.forward(self.profile, self.caller.user, self.history, reason)
        if history:
            self._divert(history)
        return history is not None

    def _deflect(self, party: Party, response: Received) -> None:
        try:
            target = self.profile.mcptt_id(encoding.named_in(response, "Contact"))
            history = diversion.deflect(self.profile, self.caller.user, self.history, target, ringing=party.ringing)
        except Refusal as refusal:
            self._report_deflection(party, "failure", warning(refusal.cause))
            raise
        self._report_deflection(party, "success", {})
        self._divert(history)

    def _report_deflection(self, party: Party, result: str, headers: Headers) -> None:
        notice = bodies.compose(headers, {"deflection-result": result})
        self.system.stack.send_message(self.caller.user, party.client.address, notice)

    def _divert(self, history: History) -> None:
        user = self.profile.users.get(self.caller.user)
        if user and not user.follows_redirects:
            self.caller_dialog.progress(181, Message(encoding.diversion_notice(history)))
            self._ring(history)
            return
        # Redirect, so that the caller places the next call itself. A partner is always redirected, because its node
        # must know who is in the call.
        target = history[-1].target
        if user:
            self.system.marks.expect(user.id, target, history, self.request.transferred_by, time.monotonic())
        if self.transfer:
            self.transfer.await_call()
            self.transfer = None
        self.caller_dialog.reject(302, Message(encoding.diversion_notice(history) | {"Contact": f"<sip:{target}>"}))
        self.release(Refusal(302, f"redirected to {target}"))
