"""A private call, with forwarding and deflection (TS 23.379 10.7.2, 10.7.5).

The caller keeps its leg throughout. Each callee gets a leg when it is rung, and loses it when the call moves on.
"""

import time
from dataclasses import replace

from ..loop import Timer, after
from ..rules import diversion
from ..rules.request import History, Reason, Refusal, Warn, last_diversion
from ..sip import call_details, encoding, private_messages
from ..sip.message import Message
from ..sip.private_messages import Kind
from ..sip.received import Received
from . import notices
from .clients import Client
from .party import Party
from .transfer import Transfer
from .two_party import TwoPartyCall

DEFLECTION_REQUEST_S = 2
"""How long we wait for a deflecting client's MESSAGE. The client's 480 comes first if the MESSAGE is challenged."""


class PrivateCall(TwoPartyCall):
    history: History = ()
    transfer: Transfer | None = None
    """The transfer that this call carries out, until its outcome is known."""
    _has_rung = False
    """Whether a device of the present callee has rung."""
    _deflection_timer: Timer | None = None
    _deflector: tuple[Client, str, str] | None = None
    """The client that has deflected the call by MESSAGE and awaits the outcome from us, its user, and its target."""

    def start(self, callee: str, transfer: Transfer | None) -> None:
        self.transfer = transfer
        self._ring(diversion.begin(self.request, callee))

    def is_calling(self, user: str) -> bool:
        return not self.connected and self.history[-1].target == user

    def devices_of(self, user: str) -> list[Client]:
        """An announced transfer goes to the device with which the transferor has spoken."""
        consulted = self._consulted(user)
        return [consulted.client] if consulted else super().devices_of(user)

    def on_deflection_request(self, client: Client, target: str) -> None:
        """A refused request leaves the call ringing, unless nobody has the target alias active (10.7.5.2.3a)."""
        try:
            history = diversion.deflect(self.profile, self.caller.user, self.history, target, ringing=self._has_rung)
        except Refusal as refusal:
            if refusal.warning is Warn.NO_CALLEE and target in self.profile.aliases:
                self.release(refusal)
            raise
        self.stop_ringing(client.user, Refusal(200, "deflected elsewhere"))
        self._report_deflection(success=True)
        self._deflector = (client, client.user, history[-1].target)
        self.guarded(self._divert)(history)

    def on_callee_ringing(self) -> None:
        super().on_callee_ringing()
        self._has_rung = True
        self._report_deflection(success=True)

    def on_callee_answer(self, party: Party) -> None:
        super().on_callee_answer(party)
        self._report_deflection(success=True)
        if self.transfer:
            self.transfer.on_answer(party.user)
            self.transfer = None

    def on_callee_failure(self, party: Party, response: Received) -> None:
        if response.status == 302:
            self.stop_ringing(party.user, Refusal(200, "deflected elsewhere"))
            self._divert(self._redirected_by(party, response))
        elif encoding.is_forwarded(response) and notices.takes_notices(self.system, party.client):
            self.stop_ringing(party.user, Refusal(200, "deflected elsewhere"))
            why = Refusal(480, f"{party.user} did not take the call")
            self._deflection_timer = after(DEFLECTION_REQUEST_S, lambda: self.release(why))
        else:
            super().on_callee_failure(party, response)

    def on_callee_lost(self, reason: Reason | None, why: Refusal) -> None:
        if not (reason and self._forward(reason)):
            self.release(why)

    def release(self, why: Refusal) -> None:
        super().release(why)
        self._stop_deflection_timer()
        self._report_deflection(success=False)
        if self.transfer:
            self.transfer.finish(why.status, why.cause)
            self.transfer = None

    def _ring(self, history: History) -> None:
        self.history = history
        self._has_rung = False
        if self._forward(Reason.IMMEDIATE):
            return
        callee = history[-1].target
        consulted = self._consulted(callee)
        replaces = consulted.dialog.replaces_value if consulted and consulted.dialog else None
        aliases = {callee: history[-2].target} if len(history) > 1 and not history[-1].reason else {}
        self.ring([callee], replace(self.request, history=history, called_aliases=aliases, replaces=replaces))

    def _consulted(self, user: str) -> Party | None:
        return self.transfer.consulted(user) if self.transfer else None

    def _forward(self, reason: Reason) -> bool:
        history = diversion.forward(self.profile, self.caller.user, self.history, reason, self.system.forwardings)
        if history:
            self._divert(history)
        return history is not None

    def _redirected_by(self, party: Party, response: Received) -> History:
        if self.profile.at_partner(party.user):
            reported = encoding.read_history(response)
            return diversion.follow_partner(self.profile, self.caller.user, self.history, reported)
        target = self.profile.mcptt_id(encoding.named_in(response, "Contact"))
        return diversion.deflect(self.profile, self.caller.user, self.history, target, ringing=self._has_rung)

    def _report_deflection(self, *, success: bool) -> None:
        if self._deflector:
            client, user, target = self._deflector
            self._deflector = None
            if client.user == user:
                outcome = private_messages.outcome(Kind.FORWARD, target, success=success)
                notices.send(self.system, self.request.caller, client, outcome)

    def _stop_deflection_timer(self) -> None:
        if self._deflection_timer:
            self._deflection_timer.cancel()

    def _divert(self, history: History) -> None:
        self._stop_deflection_timer()
        user = self.profile.users.get(self.caller.user)
        dialog = self.caller_dialog
        takes_notices = notices.takes_notices(self.system, self.caller.client)
        if user and not (user.follows_redirects and (dialog or takes_notices)):
            if dialog:
                dialog.progress(181, Message(call_details.diversion_notice(history)))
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
        if takes_notices or not dialog:
            self._redirect_by_message(history)
        else:
            self._report_deflection(success=True)
            headers = call_details.diversion_notice(history) | {"Contact": f"<sip:{target}>"}
            dialog.reject(302, Message(headers))
            self.release(Refusal(302, f"redirected to {target}"))

    def _redirect_by_message(self, history: History) -> None:
        """The caller reports the outcome itself, and we pass that on to the user who forwarded the call."""
        forwarder, _ = last_diversion(history)
        self._deflector = None
        self.release(Refusal(480, f"the call is forwarded to {history[-1].target}", Warn.FORWARDED))
        self.system.awaited.expect(Kind.FORWARD, self.caller.user, forwarder, 1, time.monotonic())
        notices.send(self.system, forwarder, self.caller.client, private_messages.forward_request(history))
