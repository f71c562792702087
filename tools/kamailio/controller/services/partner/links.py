"""A group call's links to partners: one to its host, or one to each partner that has members in it.

The host decides when the call ends. A system that cannot reach the other goes on with its own users, and calls the
other again at intervals.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from ...loop import Timer, after
from ...rules import partners
from ...rules.request import Refusal
from ...sip import bodies
from ...sip import partner as sip
from ...sip.invite import UNDELIVERED, InviteDialog
from ...sip.received import Received
from . import urgency
from .link import Link

if TYPE_CHECKING:
    from ..group import GroupCall

log = logging.getLogger(__name__)

PENDING = 491
"""The response of a partner that is about to call us, or still awaits our consent to its users' affiliations."""
PENDING_RETRY_S = 0.5
DECLINED = 603
"""The cause of a BYE from a partner where users have chosen to leave, and have not only lost their coverage."""
FAULTS = (487, 500, 503)
"""The causes of a BYE after which the call should go on: two INVITEs have crossed, or the partner has a fault."""


class Links:
    def __init__(self, call: GroupCall) -> None:
        self.call = call
        self.host = partners.host_of(call.profile, call.group.id)
        """The partner that hosts the call, or None if we do."""
        self._links: dict[str, Link] = {}
        self.caller: Link | None = None
        """The link by which a partner has started the call."""
        self.rosters: dict[str, sip.Roster] = {}
        """In our ad hoc call, whom each partner is to call."""
        self.on_roster: Callable[[sip.Roster], None] = lambda _: None
        """In a partner's ad hoc call, this is called when the host changes the members."""
        self.left_out: list[str] = []
        """The listed users of an ad hoc call whom the host's partners could not add."""
        self._left: set[str] = set()
        """The partners whose users have all left or declined."""
        self._is_for_merging = False
        """Whether we have started the call only to merge the running calls of a regroup."""
        self._retries: dict[str, Timer] = {}
        self._review_timer: Timer | None = None

    @property
    def user_count(self) -> int:
        """How many users the partners add, for the question whether the call has enough to go on."""
        if self.host:
            return int(bool(self._links) and not self.call.group.chat)
        return sum(link.theirs.users for link in self._links.values())

    @property
    def want_call(self) -> bool:
        """Whether the call is wanted though none of our users has asked for it or answered it."""
        links = self._links.values()
        return any(self._is_for_merging or link is self.caller or link.theirs.connected for link in links)

    @property
    def outlasts_timers(self) -> bool:
        """The host decides when a call ends, and keeps one that joins merged calls for as long as those last."""
        return any(self.host or link.theirs.merged or self.call.merged_calls() for link in self._links.values())

    @property
    def follows_host(self) -> bool:
        return bool(self.host and self._links)

    def ask_host(self) -> None:
        """Forwards the request that starts the call. Our members are called once the host has agreed."""
        assert self.host
        self._invite(self.host)

    def on_urgency(self) -> None:
        """Limits the wait for the host's answer, since the call has become urgent."""
        if self.host and not self.call.has_called_members:
            after(partners.URGENT_WAIT_S, self.call.guarded(self._go_on))

    def merge(self) -> None:
        self._is_for_merging = True
        self.invite_all()
        self.call.connect()
        self.call.call_members()

    def invite_all(self) -> None:
        if not self.host:
            for domain in partners.sharing(self.call.profile, self.call.group):
                self._invite_if_wanted(domain)

    def set_rosters(self, criteria: str | None, called: Collection[str]) -> None:
        """Follows a change in the members of an ad hoc group."""
        call = self.call
        earlier = self.rosters
        self.rosters = {}
        for domain in call.group.undisclosed:
            users = tuple(partners.members_at(call.group, domain))
            roster = sip.Roster(users, tuple(user for user in users if user in called), None if users else criteria)
            is_same = not roster.called and domain in earlier and replace(earlier[domain], called=()) == roster
            self.rosters[domain] = earlier[domain] if is_same else roster
            if call.has_called_members and not is_same:
                self.enter_late(domain, is_new=bool(roster.called or roster.criteria))
        for domain in (earlier.keys() - self.rosters.keys()) & self._links.keys():
            self._remove(self._links[domain], Refusal(200, "removed from the group"))
        if earlier:
            after(0, call.guarded(self.review))

    def enter_late(self, domain: str, *, is_new: bool) -> None:
        """A partner's user has affiliated, or with `is_new` unset has only registered again."""
        if is_new:
            self._left.discard(domain)
        self._invite_if_wanted(domain)

    def admit(self, domain: str, dialog: InviteDialog, invite: Received) -> None:
        """Takes a partner's INVITE, which starts the call here or joins it.

        If both systems call at once, the INVITE to the host wins. Any older link is one that the partner has lost.
        """
        call = self.call
        earlier = self._links.get(domain)
        if earlier and self.host and not earlier.dialog.established:
            raise Refusal(PENDING, "we are calling the host")
        link = Link(self, domain, dialog)
        try:
            link.take_offer(invite)
        except Refusal as refusal:
            link.close(refusal)
            raise
        if earlier:
            earlier.close(Refusal(487, "replaced by the partner's new call"))
        self._links[domain] = link
        self._left.discard(domain)
        if not call.has_called_members:
            self.caller = link
            call.broadcast.start(link.leg)
            call.call_members()
        self.review()
        link.accept()

    def on_change(self) -> None:
        """Notes that a party has come or gone. The partners are told in the next turn of the event loop."""
        if self._links and not self._review_timer:
            self._review_timer = after(0, self.call.guarded(self.review))

    def activate(self) -> None:
        for link in list(self._links.values()):
            try:
                link.activate()
            except Refusal as refusal:
                self._lose(link, refusal)

    def review(self) -> None:
        self._review_timer = None
        call = self.call
        if call.released:
            return
        self.activate()
        if any(link.theirs.connected for link in self._links.values()):
            call.connect()
        call.release_if_too_few()
        for link in self._links.values():
            link.report()

    def on_accepted(self, link: Link, response: Received) -> None:
        urgency.adopt(self.call.system, self.call.group, link.domain, response)
        if roster := self.rosters.get(link.domain):
            listed = bodies.listed(response)
            self._note_left_out(user for user in roster.users if f"sip:{user}" in listed)
        self._go_on()

    def on_failure(self, link: Link, response: Received) -> None:
        """A partner has refused our INVITE, or has not answered."""
        call = self.call
        why = sip.refusal_in(response)
        if response.status in (*UNDELIVERED, PENDING) or (self.host and call.has_called_members):
            self._lose(link, why)
        elif self.host:
            urgency.adopt(call.system, call.group, link.domain, response)
            call.release(why)
        else:
            log.debug("%s: %s stays out: %r", call.id, link.domain, why.cause)
            self._remove(link, why)
            if roster := self.rosters.get(link.domain):
                self._note_left_out(roster.users)
                if roster.users and not (self._links or call.user_count > 1):
                    call.release(why)
            if link.domain in call.group.undisclosed and response.status == 480:
                # We do not learn when a user there becomes available.
                self._retry_later(link.domain)
        self._go_on()

    def on_end(self, link: Link, bye: Received | None) -> None:
        why = sip.reason_in(bye) if bye else Refusal(503, "the partner does not answer")
        if why.status in FAULTS:
            self._lose(link, why)
        elif self.host or (link is self.caller and self.call.request.broadcast):
            self.call.release(why)
        else:
            if why.status == DECLINED:
                self._left.add(link.domain)
            self._remove(link, why)
        self._go_on()

    def on_lost(self, leg: str) -> None:
        """Gives up a link whose leg a restarted node has refused."""
        for link in [link for link in self._links.values() if link.leg == leg]:
            self.on_end(link, None)

    def close(self, why: Refusal) -> None:
        for timer in self._retries.values():
            timer.cancel()
        if self.host and self.call.members.excluded and why.status in (200, 480) and not self.call.request.broadcast:
            why = Refusal(DECLINED, why.cause)
        for link in list(self._links.values()):
            self._remove(link, why)

    def _note_left_out(self, users: Iterable[str]) -> None:
        """Only the answer to the caller names them."""
        if not self.call.connected:
            self.left_out = list(dict.fromkeys((*self.left_out, *users)))

    def _go_on(self) -> None:
        if not (self.call.released or self.call.has_called_members):
            self.call.call_members()
        self.review()

    def _invite_if_wanted(self, domain: str) -> None:
        call = self.call
        if call.released or domain in self._links or partners.is_direct(call.profile, call.group.id, domain):
            return
        if self.host:
            is_wanted = any(not party.invited for party in call.parties)
        else:
            has_users = domain in call.group.undisclosed or call.system.partner_affiliations.users_in(
                call.group.id, domain
            )
            invites = self._is_for_merging or not call.group.chat
            is_wanted = bool(has_users) and invites and domain not in self._left
        try:
            if is_wanted:
                self._invite(domain)
        except Refusal as refusal:
            log.warning("%s: %s is left out for now: %r", call.id, domain, refusal.cause)
            self._retry_later(domain)

    def _invite(self, domain: str) -> None:
        """The INVITE names one user, and nothing of its device or its location."""
        call = self.call
        request = replace(call.request, raises=call.urgency)
        if self.host and call.has_called_members:
            # The host needs a user of ours who may start a call, in case its part has ended meanwhile.
            present = (party.user for party in call.parties if not party.invited)
            caller = min(present, key=lambda user: user in call.group.receive_only)
            request = replace(request, caller=caller, alias=None)
        link = self._links[domain] = Link(self, domain, InviteDialog(call.system.stack))
        link.invite(sip.invitation_info(request, call.group.id))

    def _lose(self, link: Link, why: Refusal) -> None:
        log.warning("%s goes on without %s: %r", self.call.id, link.domain, why.cause)
        self._remove(link, Refusal(503, why.cause))
        self._retry_later(link.domain, soon=why.status == PENDING)

    def _retry_later(self, domain: str, *, soon: bool = False) -> None:
        if earlier := self._retries.get(domain):
            earlier.cancel()
        retry = self.call.guarded(lambda: self._invite_if_wanted(domain))
        self._retries[domain] = after(PENDING_RETRY_S if soon else self.call.profile.partners[domain].check_s, retry)

    def _remove(self, link: Link, why: Refusal) -> None:
        del self._links[link.domain]
        link.close(why)
