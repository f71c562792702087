"""Transfer of a private call (TS 23.379 10.7.6).

The node has no part in it: the transferee makes a new call, and the transferor hangs up the old one. In an announced
transfer the transferor has called the target beforehand. If that call is still up, the new call replaces it.

The transferor is answered in the form in which it asked, MESSAGE or REFER. The transferee is asked in its own form.
"""

import time
from dataclasses import dataclass

from ..loop import Timer, after
from ..rules import private
from ..rules.request import Refusal, Request
from ..sip import encoding, private_messages, transfer_reports
from ..sip.message import Message, phrase
from ..sip.private_messages import Kind
from ..sip.transaction import Transaction
from . import notices
from .call import Call
from .clients import Client
from .party import Party
from .system import System

PARTNER_REPORT_S = 300


@dataclass(frozen=True)
class TransferOrder:
    """What the transferor has asked for."""

    named: str
    announced: bool
    client: Client | None = None
    """The client that has asked, if it did so by MESSAGE."""


class Transfer:
    """One transfer, from the request until the transferor is told the outcome. The old call may end sooner."""

    def __init__(self, system: System, transferor: Party, transferee: Party, target: str, order: TransferOrder) -> None:
        self._system = system
        self._transferor = transferor
        self._transferee = transferee
        self._target = target
        self._order = order
        self._timer: Timer | None = None
        """It runs while we wait for the transferee's call."""

    @classmethod
    def on_refer(cls, system: System, transferor: Party, transferee: Party, refer: Transaction) -> None:
        named = encoding.named_in(refer.message, "Refer-To")
        # For an announced transfer, a phone may name our Contact in its call with the target (RFC 5589 7.3).
        consultation = system.calls.get(system.id_of(named))
        if (
            consultation
            and consultation.connected
            and not consultation.group
            and consultation.parties.of(transferor.user)
        ):
            named = next(party.user for party in consultation.parties if party.user != transferor.user)
        announced = "replaces=" in refer.message.entry("Refer-To").value.lower()
        cls.begin(system, transferor, transferee, TransferOrder(named, announced), refer)

    @classmethod
    def begin(
        cls, system: System, transferor: Party, transferee: Party, order: TransferOrder, transaction: Transaction
    ) -> None:
        named = system.profile.mcptt_id(order.named)
        target = private.transfer_target(system.profile, transferor.user, transferee.user, named)
        if earlier := system.transfers.get(transferee.user):
            if earlier._transferee is transferee or not earlier._at_partner():
                raise Refusal(491, f"{transferee.user} is being transferred already")
            # The earlier transfer was in another call, on which the partner can no longer report. Give that one up, and
            # let the partner decide whether its user is free.
            earlier.finish(408, "the partner did not report")
        transaction.reply(200 if order.client else 202)
        transfer = system.transfers[transferee.user] = cls(system, transferor, transferee, target, order)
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
        status = transfer_reports.read_transfer_status(notify.message)
        notify.reply(200)
        transfer = system.transfers.get(party.user)
        if transfer and transfer._transferee is party and transfer._at_partner() and status >= 200:
            refusal = encoding.refusal_in(notify.message)
            transfer.finish(status, refusal.cause if refusal else None)

    @staticmethod
    def on_report(system: System, transferee: str, transferor: str, success: bool) -> None:
        """Handles a transferee's response. We see its new call directly, so only a refusal to make it counts."""
        transfer = system.transfers.get(transferee)
        if transfer and transfer._transferor.user == transferor and transfer._timer and not success:
            transfer.finish(603, f"{transferee} did not accept the transfer")

    def consulted(self, user: str) -> Party | None:
        """In an announced transfer to this user of ours, its party in the call with the transferor."""
        between = self._consultation()
        return between[2] if between and user == self._target and user in self._system.profile.users else None

    def on_answer(self, user: str) -> None:
        between = self._consultation()
        self.finish(200)
        if between and user == self._target:
            between[0].release(Refusal(200, "replaced by the transferred call"))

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
        if notices.takes_notices(self._system, self._transferee.client):
            between = self._consultation()
            replaces = transfer_reports.replaces_value(between[0].identity) if between else None
            info = private_messages.transfer_request(self._target, replaces)
            notices.send(self._system, self._transferor.user, self._transferee.client, info, self._on_status)
        elif dialog := self._transferee.dialog:
            refer = Message({"Refer-To": f"<sip:{self._target}>", "Referred-By": f"<sip:{self._transferor.user}>"})
            dialog.send("REFER", refer, lambda response: self._on_status(response.status))

    def _consultation(self) -> tuple[Call, Party, Party] | None:
        """The transferor's call with the target, if the transfer is announced and that call is still up."""
        return self._system.private_call_between(self._transferor.user, self._target) if self._order.announced else None

    def _on_status(self, status: int) -> None:
        if status >= 300 and self._timer:
            self.finish(status, f"{self._transferee.user} did not accept the transfer")

    def _notify(self, status: int, cause: str | None) -> None:
        if client := self._order.client:
            if status >= 200 and client.user == self._transferor.user:
                outcome = private_messages.outcome(Kind.TRANSFER, self._target, success=status < 300)
                notices.send(self._system, self._transferee.user, client, outcome)
        elif dialog := self._transferor.dialog:
            dialog.send("NOTIFY", transfer_reports.transfer_status(status, phrase(status), self._target, cause))

    def _at_partner(self) -> bool:
        return self._system.profile.at_partner(self._transferee.user)

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
