"""The one dialog and the one leg that join a group call to its other part at a partner.

The host's leg is `downstream` and the other is `upstream` (docs/trees.md). Both systems answer the INVITE at once, and
then report their state by INFO. The leg in the caller's system stays invited until the call is connected, so that the
caller is not granted the floor while everyone is still ringing.
"""

from __future__ import annotations

import secrets
from typing import TYPE_CHECKING

from ...loop import Timer, after
from ...rules import partners
from ...rules.request import Refusal
from ...sip import bodies, encoding
from ...sip import partner as sip
from ...sip.bodies import Info
from ...sip.invite import InviteDialog
from ...sip.message import Headers, Message
from ...sip.received import Received
from ...sip.transaction import Transaction
from .. import leg_fields
from .outbox import destination

if TYPE_CHECKING:
    from .links import Links

MAX_FAILED_REPORTS = 3
RETRY_S = 0.2
"""A report fails if it overtakes the 200 of its dialog, so the next try comes soon."""


class Link:
    def __init__(self, links: Links, domain: str, dialog: InviteDialog) -> None:
        call = links.call
        self.domain = domain
        self.dialog = dialog
        self.leg = f"partner-{secrets.token_hex(4)}"
        self.theirs = sip.CallState()
        self.is_member = False
        """Whether the leg has the partner's addresses, and so carries speech and floor messages."""
        self._links = links
        self._call = call
        self._path = f"{call.path}/legs/{self.leg}"
        self._remote_sdp = ""
        self._told: sip.CallState | None = None
        self._told_roster: sip.Roster | None = None
        self._is_reporting = False
        self._failed_reports = 0
        self._timer: Timer | None = None
        fields = leg_fields.of_partner(call.profile, call.group, domain) | {"invite": True}
        self._local_sdp: str = call.node.put(self._path, fields)["local_sdp"]
        call.node.pin()
        dialog.contact = encoding.contact(call.identity, mcptt=False)
        dialog.on_request = self._on_request
        dialog.on_end = call.guarded(lambda bye: links.on_end(self, bye))

    def invite(self, info: Info) -> None:
        call = self._call
        message = self._compose(call.priority_header(), info, self._local_sdp)
        self.dialog.on_response = call.guarded(self._on_response)
        sender = partners.server_of(call.profile.domain)
        self.dialog.invite(sender, destination(self.domain), message)

    def take_offer(self, message: Received) -> None:
        self._remote_sdp = bodies.sdp(message)
        self.theirs = sip.CallState.read(message)

    def accept(self) -> None:
        """Both legs allow one codec, so each system's offer also serves as its answer."""
        message = self._compose({}, sip.urgency_info(self._call.urgency), self._local_sdp)
        left_out = sip.list_part(self._links.left_out if self._links.host else ())
        self.dialog.accept(Message(message.headers, message.parts | left_out))
        self._report_later()

    def activate(self) -> None:
        """Makes the leg a member. In a running call the host goes last, since it then sends the floor's state once."""
        call = self._call
        if self._links.host:
            is_due = not call.initiator or call.connected or self.theirs.connected
        else:
            is_due = self is self._links.caller or (call.connected and self.theirs.ready)
        if is_due and self._remote_sdp and not self.is_member:
            self._call.node.patch(self._path, {"sdp": self._remote_sdp})
            self.is_member = True

    def report(self, *, even_if_same: bool = False) -> None:
        """Tells the partner our state. One report is in flight at a time, so that they arrive in order."""
        has_news = self._state() != self._told or self._links.rosters.get(self.domain) is not self._told_roster
        if self.dialog.established and not self._is_reporting and (even_if_same or has_news):
            self._is_reporting = True
            self.dialog.send("INFO", self._compose(encoding.INFO_HEADERS, {}), self._call.guarded(self._on_reported))

    def close(self, why: Refusal) -> None:
        if self._timer:
            self._timer.cancel()
        if not self._call.released:
            self._call.node.delete(self._path)
        self.dialog.disown()
        self.dialog.end(why)

    def _state(self) -> sip.CallState:
        call = self._call
        merged = call.merged_calls()
        users = sum(part.user_count for part in (call, *merged)) if call.has_called_members else sip.ENOUGH_USERS
        return sip.CallState(min(users, sip.ENOUGH_USERS), call.connected, self.is_member, bool(merged))

    def _compose(self, headers: Headers, info: Info, description: str = "") -> Message:
        """Each message has our state. An ad hoc call's roster may be long, so it is sent only when it has changed."""
        self._told = self._state()
        roster = self._links.rosters.get(self.domain)
        news = roster if roster is not self._told_roster else None
        self._told_roster = roster
        message = bodies.compose(headers, info | self._told.info() | (news.info() if news else {}), description)
        return Message(headers, message.parts | (news.parts() if news else {}))

    def _report_later(self) -> None:
        """The report is repeated even if nothing changes, since that finds out a partner that has died or restarted."""
        if self._timer:
            self._timer.cancel()
        wait_s = RETRY_S if self._failed_reports else self._call.profile.partners[self.domain].check_s
        self._timer = after(wait_s, lambda: self.report(even_if_same=True))

    def _on_reported(self, response: Received) -> None:
        self._is_reporting = False
        if self.dialog.closed:
            return
        self._failed_reports = self._failed_reports + 1 if response.status >= 300 else 0
        if self._failed_reports == MAX_FAILED_REPORTS:
            self._links.on_end(self, None)
            return
        self._report_later()
        if self._failed_reports:
            self._told_roster = None
        else:
            self.report()

    def _on_response(self, response: Received) -> None:
        if response.status >= 300:
            self._links.on_failure(self, response)
        elif response.status >= 200:
            try:
                self.take_offer(response)
            except Refusal:
                self._links.on_end(self, None)
                return
            self.dialog.acknowledge()
            self._report_later()
            self._links.on_accepted(self, response)

    def _on_request(self, transaction: Transaction) -> None:
        message = transaction.message
        if message.method != "INFO":
            raise Refusal(405, f"a call between two systems takes no {message.method}")
        self.theirs = sip.CallState.read(message)
        roster = sip.Roster.read(message)
        transaction.reply(200)
        if roster:
            self._call.guarded(self._links.on_roster)(roster)
        self._call.guarded(self._links.review)()
