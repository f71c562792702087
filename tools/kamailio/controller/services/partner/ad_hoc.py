"""Our part of an ad hoc call that a partner hosts (TS 23.379 10.19.3.2).

The host names the users or gives the criteria. We check each user, and watch the criteria ourselves.
"""

from contextlib import suppress
from dataclasses import replace

from ...rules import ad_hoc as rules
from ...rules import criteria, partners, private
from ...rules.profile import Group, PartnerRight
from ...rules.request import Refusal, Request, Warn, domain_of
from ...sip import partner as sip
from ..ad_hoc import AdHocCall
from ..system import System


def empty_group(system: System, domain: str, name: str) -> Group:
    profile = system.profile
    partners.require(profile, domain, PartnerRight.AD_HOC)
    if not profile.ad_hoc.enabled:
        raise Refusal(403, "ad hoc calls are turned off", Warn.AD_HOC_IS_OFF)
    if sum(call.partners.host == domain for call in system.ad_hoc_calls) >= partners.MAX_AD_HOC_CALLS:
        raise Refusal(486, f"{domain} has {partners.MAX_AD_HOC_CALLS} ad hoc calls here", Warn.TOO_MANY_GROUP_CALLS)
    return rules.group_without_members(profile, name)


class PartnersAdHocCall(AdHocCall):
    def __init__(self, system: System, request: Request, group: Group, roster: sip.Roster) -> None:
        change, wanted = _check(system, request, group, roster)
        [caller] = system.clients.of(request.caller)
        super().__init__(system, request, change, caller)
        self.partners.on_roster = self._on_roster
        self.partners.left_out = list(change.left_out)
        if wanted:
            self.follow(wanted, request)

    def _on_roster(self, roster: sip.Roster) -> None:
        if self.released:
            return
        try:
            change, wanted = _check(self.system, self.request, self.group, roster)
        except Refusal as refusal:
            self.release(refusal)
            return
        if wanted:
            self._replace_criteria(wanted, self.request)
            return
        added = change.group.members.keys() - self.group.members.keys()
        for target in roster.called:
            with suppress(Refusal):
                added.update(private.users_of(self.profile, target, self.request.caller))
        self._apply(replace(change, added=tuple(added & change.group.members.keys())))


def _check(
    system: System, request: Request, group: Group, roster: sip.Roster
) -> tuple[rules.Change, criteria.Criteria | None]:
    profile = system.profile
    empty = replace(group, members={})
    if roster.criteria:
        partners.require(profile, domain_of(group.id), PartnerRight.CRITERIA)
        wanted = criteria.parse(profile, roster.criteria, request.caller)
        change = rules.with_selection(profile, empty, request, system.selections.select(wanted), set())
        return change, wanted
    if any(domain_of(target) != profile.domain for target in roster.users):
        raise Refusal(403, "calls are not carried from one partner to another", Warn.NOT_ALLOWED)
    return rules.with_changed_list(profile, empty, request, roster.users, ()), None
