"""An ad hoc group call (TS 23.379 10.19): a prearranged call whose group lasts only as long as the call does."""

from collections.abc import Callable, Collection
from dataclasses import replace

from ..nodes.api import Json
from ..rules import ad_hoc as rules
from ..rules import criteria, groups, private
from ..rules.profile import AlertRight, Group
from ..rules.request import Refusal, Request, Service, Urgency, Warn
from ..sip import bodies, encoding
from ..sip.bodies import Info
from ..sip.received import Received
from ..sip.transaction import Transaction
from . import ad_hoc_alerts, emergency, group_ids, group_state, notices
from .clients import Client
from .group import GroupCall
from .party import Arrival, Party
from .selections import Selection
from .system import System

CHANGE_REQUEST, CHANGE_RESPONSE = "adhoc-change-request", "adhoc-change-response"

Plan = tuple[Info, Callable[[], None]]
"""A change that has been checked: the mcptt-info for its answer, and the step that carries it out."""


def with_group_id(system: System, request: Request) -> Request:
    """Gives a request for a new ad hoc call its group's ID as the target: the proposed one if it can be used.

    A member of a running call or of an alert may repeat the list or the criteria, and means that group all the same.
    """
    if request.service is not Service.AD_HOC or not (request.listed or request.criteria):
        return request
    name = request.target
    alert = ad_hoc_alerts.with_group(system, name)
    group = system.groups.get(name) or (alert.group if alert else None)
    is_member = group is not None and group.ad_hoc and request.caller in group.members
    # The members of a cancelled regroup are refused when they call its ID.
    if is_member or (group_ids.is_free(system, name) and not system.regroups.cancelled(name)):
        return request
    return replace(request, target=rules.new_name(system.profile))


def start(system: System, request: Request, arrival: Arrival) -> None:
    """The request's target is the group's ID."""
    profile = system.profile
    with emergency.showing_state(system, replace(request, cancels=frozenset()), None):
        if alert := ad_hoc_alerts.with_group(system, request.target):
            groups.check_member(alert.group, request.caller)
            profile.users[request.caller].require_for_ad_hoc_alert(AlertRight.CALL)
            request = replace(request, criteria=alert.selection.criteria.text, listed=())
        group = rules.empty_group(profile, request, request.target)
        groups.check_start(profile, group, request)
        author = alert.own.sender if alert else request.caller
        wanted = criteria.parse(profile, request.criteria, author) if request.criteria else None
        in_emergency = system.emergencies.holds_in(request.caller, group)
        effective = replace(request, raises=Urgency.EMERGENCY) if in_emergency else request
        if wanted:
            group = replace(group, members=group.members | {author: 0})
            selected = system.selections.select(wanted) | {author}
            rules.check_selection(profile, effective, wanted, selected)
            change = rules.with_selection(profile, group, request, selected, set(group.members))
        else:
            change = rules.with_first_list(profile, group, effective)
    call = AdHocCall(system, request, change, arrival.client)
    if wanted:
        call.follow(wanted, request)
    call.set_group(change.group)
    call.start(arrival)


def on_change_request(system: System, client: Client, transaction: Transaction) -> None:
    """Serves a change by a user who need not be in the call. A further MESSAGE names those who could not be added."""
    group = encoding.identity(bodies.info(transaction.message).get("mcptt-request-uri", ""), "mcptt-request-uri")
    request = encoding.read(transaction.message, client.user, group)
    call = system.group_calls.get(group)
    if not isinstance(call, AdHocCall):
        raise Refusal(404, f"{request.target} is not in an ad hoc call", Warn.NO_SUCH_CALL)
    private.check_alias(system.profile, request)
    plan = call.plan_change(request, transaction.message)
    if not plan:
        raise Refusal(403, "the request has neither new criteria nor entries with a method", Warn.NO_PARTICIPANTS)
    info, carry_out = plan
    transaction.reply(200)
    about = {"response-type": CHANGE_RESPONSE, "mcptt-calling-group-id": f"sip:{call.group.id}"}
    notices.send(system, client.user, client, about | info)
    call.guarded(carry_out)()


class AdHocCall(GroupCall):
    def __init__(self, system: System, request: Request, first: rules.Change, caller: Client) -> None:
        super().__init__(system, request, first.group, caller)
        self._left_out = first.left_out
        self._selection: Selection | None = None
        self._criteria_at_entry: dict[Party, str] = {}
        system.ad_hoc_calls.add(self)
        system.groups.put(self.group)

    def members_devices(self, system: System) -> list[Client]:
        return system.clients.of_own(self.group.members)

    def set_group(self, group: Group, called: Collection[str] = ()) -> None:
        """Tells the partners too. `called` are the users to call even if they have left the call."""
        wanted = self._selection.criteria if self._selection else None
        self.group = rules.with_partners(self.profile, group, wanted)
        self.system.groups.put(self.group)
        self.partners.set_rosters(wanted.text if wanted else None, called)

    def fields_of(self, party: Party) -> Json:
        """A session has settled on its codec already, and nobody is kept out of an urgent call for its codec."""
        codec = None if party.session or self.urgency else self.profile.ad_hoc.codec
        return super().fields_of(party) | ({"codec": codec} if codec else {})

    def invitation_info(self, party: Party, request: Request) -> Info:
        """A client of Release 13 knows no ad hoc call, and would not take it for a group call with floor control."""
        urgent = {encoding.AD_HOC_EMERGENCY: "true"} if request.raises is Urgency.EMERGENCY else {}
        kind = {"session-type": Service.PREARRANGED} if self.profile.is_legacy(party.user) else {}
        return super().invitation_info(party, request) | self._description() | urgent | kind

    def answer_info(self, party: Party) -> Info:
        left_out = (*self._left_out, *self.partners.left_out) if party is self.initiator else ()
        return super().answer_info(party) | self._description() | {bodies.NOT_ADDED: bodies.uris(left_out)}

    def enter(self, party: Party) -> None:
        super().enter(party)
        if self._selection:
            self._criteria_at_entry[party] = self._selection.criteria.text

    def on_request(self, party: Party, transaction: Transaction) -> None:
        request = encoding.read(transaction.message, party.user, self.group.id)
        # A client may repeat the criteria that it was invited with, even after another user has changed them.
        if request.criteria and criteria.terms_of(request.criteria) == self._criteria_at_entry.get(party):
            request = replace(request, criteria=None)
        alias = self.request.alias if party.user == self.request.caller else None
        plan = self.plan_change(replace(request, alias=alias), transaction.message)
        if not plan:
            super().on_request(party, transaction)
            return
        info, carry_out = plan
        self.serve_offer(party, transaction, info)
        self._criteria_at_entry.pop(party, None)
        self.guarded(carry_out)()

    def plan_change(self, request: Request, message: Received) -> Plan | None:
        """Checks the change that a request asks for, if it asks for one."""
        # A client may repeat its first list. Only entries that name a method ask for a change.
        entries = [uri for uri in bodies.listed(message) if "method=" in uri.lower()]
        add = [encoding.identity(uri, "an entry") for uri in entries if not encoding.asks_to_remove(uri)]
        remove = {encoding.identity(uri, "an entry") for uri in entries if encoding.asks_to_remove(uri)}
        text = criteria.terms_of(request.criteria or "")
        has_new_criteria = text not in ("", self._description().get(encoding.CRITERIA))
        if not (entries or has_new_criteria):
            return None
        if self.partners.host:
            raise Refusal(403, "only a user of the host changes this group", Warn.NO_AD_HOC_CHANGE)
        rules.check_may_change(self.profile, self.request.caller, request.caller, remove)
        if entries and (has_new_criteria or self._selection):
            raise Refusal(403, "a call that has criteria has no list to change", Warn.NO_PARTICIPANTS)
        if entries:
            change = rules.with_changed_list(self.profile, self.group, request, add, remove)
            info = {bodies.NOT_ADDED: bodies.uris(change.left_out)} if change.left_out else {}
            return info, lambda: self._apply(change)
        wanted = criteria.parse(self.profile, text, request.caller)
        rules.check_selection(self.profile, request, wanted, self.system.selections.select(wanted))
        return {encoding.CRITERIA: wanted.text}, lambda: self._replace_criteria(wanted, request)

    def follow(self, wanted: criteria.Criteria, request: Request) -> None:
        """Keeps the group to the users who meet the criteria, and whom the sender of the request may call."""
        if self._selection:
            self.system.selections.stop(self._selection)
        self._selection = self.system.selections.watch(wanted, self.guarded(lambda *_: self._reselect(request)))

    def on_leave(self, party: Party, bye: Received | None) -> None:
        if bye and party.user == self.request.caller and encoding.asks_to_release_all(bye):
            self.release(Refusal(200, f"{party.user} has ended the call"))
        else:
            super().on_leave(party, bye)

    def release(self, why: Refusal) -> None:
        self.system.ad_hoc_calls.discard(self)
        self.system.groups.remove(self.group.id)
        if self._selection:
            self.system.selections.stop(self._selection)
        super().release(why)
        group_state.record(self.system, self.group, Urgency.NORMAL)

    def _exit(self, party: Party) -> None:
        super()._exit(party)
        self._criteria_at_entry.pop(party, None)

    def _description(self) -> Info:
        info = {encoding.CRITERIA: self._selection.criteria.text} if self._selection else {}
        if preconfigured := self.profile.ad_hoc.preconfigured_group:
            info["preconfigured-group-id"] = f"sip:{preconfigured}"
        return info

    def _replace_criteria(self, wanted: criteria.Criteria, request: Request) -> None:
        self.follow(wanted, request)
        self._reselect(request)

    def _reselect(self, request: Request) -> None:
        """A member in the emergency state is not cut off for having moved, and the author of the criteria stays too."""
        keep = {
            self.request.caller,
            request.caller,
            *filter(self.system.emergencies.is_in_emergency, self.group.members),
        }
        selected = self._selection.users if self._selection else set()
        self._apply(rules.with_selection(self.profile, self.group, request, selected, keep))

    def _apply(self, change: rules.Change) -> None:
        removed = [party for party in self.parties if party.user not in change.group.members]
        for party in removed:
            self.drop(party, Refusal(200, "removed from the group"))
        self.set_group(change.group, change.added)
        self.members.excluded.difference_update(change.added)
        self.members.bring_in(self.system.clients.of_own(change.added))
        for party in removed:
            if not self.released:
                self.on_leave(party, None)
