"""Transfer of a private call (TS 23.379 10.7.6).

The node has no part in it: the transferee makes a new call, and the transferor hangs up the old one. An announced
transfer differs only in what the transferor does beforehand, which is a hold and an ordinary call.
"""

import time

from ..loop import Timer, after
from ..rules import private
from ..rules.request import Refusal, Request
from ..sip import encoding
from ..sip.message import Message, phrase
from ..sip.received import Received
from ..sip.transaction import Transaction
from .party import Party
from .system import System

PARTNER_REPORT_S = 300


class Transfer:
    """One transfer, from the REFER until the transferor is told the outcome. The old call may end sooner."""

    def __init__(self, system: System, transferor: Party, transferee: Party, target: str) -> None:
        self._system = system
        self._transferor = transferor
        self._transferee = transferee
        self._target = target
        self._timer: Timer | None = None

    @classmethod
    def begin(cls, system: System, transferor: Party, transferee: Party, refer: Transaction) -> None:
        named = system.profile.mcptt_id(encoding.named_in(refer.message, "Refer-To"))
        target = private.transfer_target(system.profile, transferor.user, transferee.user, named)
        if earlier := system.transfers.get(transferee.user):
            if earlier._transferee is transferee or not earlier._at_partner():
                raise Refusal(491, f"{transferee.user} is being transferred already")
            # The earlier transfer was in another call, on which the partner can no longer report. Give that one up, and
            # let the partner decide whether its user is free.
            earlier.finish(408, "the partner did not report")
        refer.reply(202)
        transfer = system.transfers[transferee.user] = cls(system, transferor, transferee, target)
        transfer._ask_transferee()

    @staticmethod
    def carried_out_by(system: System, request: Request) -> "Transfer | None":
        """Returns the transfer that a call with a verified mark carries out, and stops that transfer's timer."""
        transfer = system.transfers.get(request.caller)
        if not transfer or request.transferred_by != transfer._transferor.user or transfer._at_partner():
            return None
        transfer._stop_timer()
        return transfer

    @staticmethod
    def on_notify(system: System, party: Party, notify: Transaction) -> None:
        """Handles a transferee's NOTIFY. Only a partner's counts, since we see our own user's new call directly."""
        status = encoding.read_transfer_status(notify.message)
        notify.reply(200)
        transfer = system.transfers.get(party.user)
        if transfer and transfer._transferee is party and transfer._at_partner() and status >= 200:
            refusal = encoding.refusal_in(notify.message)
            transfer.finish(status, refusal.cause if refusal else None)

    def await_call(self) -> None:
        wait_s = PARTNER_REPORT_S if self._at_partner() else self._system.profile.mark_s
        self._timer = after(wait_s, lambda: self.finish(408, f"{self._transferee.user} did not make the call"))

    def finish(self, status: int, cause: str | None = None) -> None:
        if self._system.transfers.get(self._transferee.user) is self:
            del self._system.transfers[self._transferee.user]
            self._system.marks.withdraw(self._transferee.user, self._target)
            self._stop_timer()
            self._notify(status, cause)

    def _ask_transferee(self) -> None:
        self._notify(100, None)
        if not self._at_partner():
            self._system.marks.expect(self._transferee.user, self._target, (), self._transferor.user, time.monotonic())
        self.await_call()
        if dialog := self._transferee.dialog:
            refer = Message({"Refer-To": f"<sip:{self._target}>", "Referred-By": f"<sip:{self._transferor.user}>"})
            dialog.send("REFER", refer, self._on_refer_response)

    def _on_refer_response(self, response: Received) -> None:
        if response.status >= 300:
            self.finish(response.status, f"{self._transferee.user} did not accept the transfer")

    def _notify(self, status: int, cause: str | None) -> None:
        if dialog := self._transferor.dialog:
            dialog.send("NOTIFY", encoding.transfer_status(status, phrase(status), cause))

    def _at_partner(self) -> bool:
        return self._system.profile.at_partner(self._transferee.user)

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
