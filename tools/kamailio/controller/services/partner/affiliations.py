"""Affiliation to a group that another system hosts, which both systems check and record (TS 23.379 10.6.2.4).

The host learns only that a user is affiliated, and nothing of its devices.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING

from ...rules import partners
from ...rules.profile import Group
from ...rules.request import Refusal, domain_of
from ...sip import bodies
from ...sip import partner as sip
from ...sip.invite import UNDELIVERED
from ...sip.message import Message
from ...sip.received import Received
from .. import affiliation, subscriptions
from ..clients import Client

if TYPE_CHECKING:
    from ..system import System

log = logging.getLogger(__name__)


class PartnerAffiliations:
    def __init__(self, system: System) -> None:
        self._system = system
        self._confirmed: set[tuple[str, str]] = set()
        """Each user of ours and group of a partner whose affiliation the host has accepted."""
        self._recorded: dict[str, dict[str, set[str]]] = {}
        """The partners' users who are affiliated to our groups, by domain and group."""

    def on_restart(self, domain: str) -> None:
        """Forgets the users of a partner that has restarted, and tells it of ours again."""
        self._recorded.pop(domain, None)
        for user, group in [entry for entry in self._confirmed if domain_of(entry[1]) == domain]:
            self.report(user, [group])

    def is_pending(self, user: str, group: str) -> bool:
        """Whether a user of ours still needs a host's consent to be in the group's call."""
        return self._unconfirmed_group(user, group) is not None

    def report(self, user: str, groups: Iterable[str]) -> None:
        """Tells the hosts of those groups that are at a partner whether the user is now affiliated."""
        profile = self._system.profile
        for group in groups:
            if group in profile.groups and profile.at_partner(group):
                self._report(user, group)

    def ask(self, user: str, called: str, then: Callable[[Refusal | None], None]) -> None:
        """Asks the host at once, for a user who wants to enter the call of a group for which it `is_pending`."""
        group = self._unconfirmed_group(user, called) or called

        def on_response(response: Received) -> None:
            refusal = _refusal(group, response)
            if not refusal:
                self._confirm(user, group, invites=False)
            then(refusal)
            # An urgent request may have gone ahead before the refusal came.
            if refusal and response.status not in UNDELIVERED:
                self._withdraw(user, group, refusal)
            # The user is not affiliated after all if its call has failed.
            self._report(user, group)

        self._system.outboxes[domain_of(group)].send_now(self._request(user, group, sip.AFFILIATE), on_response)

    def users_in(self, group: str, domain: str) -> Collection[str]:
        """The users of a partner who are affiliated to a group of ours."""
        return self._recorded.get(domain, {}).get(group, ())

    def all_users_in(self, group: str) -> set[str]:
        return {user for domain in self._recorded for user in self.users_in(group, domain)}

    def direct_members(self, group: str) -> list[Client]:
        """The affiliated users of the partners whose media come straight to us."""
        domains = [domain for domain in self._recorded if partners.is_direct(self._system.profile, group, domain)]
        return [self.client_of(user, group) for domain in domains for user in self.users_in(group, domain)]

    def client_of(self, user: str, group: str) -> Client:
        """A partner's user counts as one device."""
        [client] = self._system.clients.of(user)
        client.groups = frozenset([group])
        return client

    def record(self, group: Group, user: str, *, affiliated: bool) -> None:
        """Records a partner's user, who must have been checked, and lets the group's call follow."""
        users = self._recorded.setdefault(domain_of(user), {}).setdefault(group.id, set())
        is_new = user not in users
        if affiliated:
            users.add(user)
        else:
            users.discard(user)
        if is_new == affiliated:
            log.info("%s %s %s", user, "is affiliated to" if affiliated else "has de-affiliated from", group.id)
        call = self._system.group_calls.get(group.id)
        if not (call and affiliated):
            return
        if partners.is_direct(self._system.profile, group.id, domain_of(user)):
            call.members.bring_in([self.client_of(user, group.id)])
        else:
            call.partners.enter_late(domain_of(user), is_new=is_new)

    def _unconfirmed_group(self, user: str, called: str) -> str | None:
        """A user is in a temporary group by way of its own groups, and so needs consent for one of those."""
        profile = self._system.profile
        regroup = self._system.regroups.named(called)
        names = regroup.groups_of(user) if regroup else [called]
        for name in names:
            if name not in profile.groups or not profile.at_partner(name) or (user, name) in self._confirmed:
                return None
        return next(iter(names), None)

    def _report(self, user: str, group: str) -> None:
        def is_affiliated() -> bool:
            return any(group in client.groups for client in self._system.clients.of(user))

        kind = ""

        def compose() -> Message:
            nonlocal kind
            kind = sip.AFFILIATE if is_affiliated() else sip.DEAFFILIATE
            return self._request(user, group, kind)

        def on_response(response: Received) -> None:
            if kind != sip.AFFILIATE or not is_affiliated():
                return
            if refusal := _refusal(group, response):
                self._withdraw(user, group, refusal)
            else:
                self._confirm(user, group, invites=True)

        if not is_affiliated():
            self._confirmed.discard((user, group))
        self._system.outboxes[domain_of(group)].post((sip.AFFILIATE, user, group), compose, on_response)

    def _confirm(self, user: str, group: str, *, invites: bool) -> None:
        if (user, group) in self._confirmed:
            return
        self._confirmed.add((user, group))
        subscriptions.notify_user(self._system, user, affiliation.TOPIC)
        for name in dict.fromkeys((group, self._system.regroups.in_place_of(group))):
            if invites and (call := self._system.group_calls.get(name)):
                call.members.bring_in(self._system.clients.of(user))

    def _withdraw(self, user: str, group: str, refusal: Refusal) -> None:
        log.warning("the host of %s refuses %s: %r", group, user, refusal.cause)
        for client in self._system.clients.of(user):
            affiliation.change(self._system, client, client.groups - {group})
        # A device that has not registered has no affiliation to lose, but may be in the call.
        for party, call in self._system.parties_of(user):
            if call.group and self._unconfirmed_group(user, call.group.id) == group and party in call.parties:
                call.expel(party, refusal)

    def _request(self, user: str, group: str, kind: str) -> Message:
        return bodies.compose({}, {"request-type": kind, sip.RUN_ID: self._system.run_id} | sip.about(group, user))


def _refusal(group: str, response: Received) -> Refusal | None:
    if response.status < 300:
        return None
    if response.status in UNDELIVERED:
        return Refusal(480, f"the host of {group} does not answer")
    return sip.refusal_in(response)
