"""An ad hoc emergency alert (TS 23.280 10.10.3), which goes to the users who meet criteria until it is cancelled.

Each of those users gets an ordinary alert of its own, which also names a group that can then be called.
"""

from collections.abc import Sequence
from dataclasses import replace

from ..loop import in_slices
from ..rules import ad_hoc as rules
from ..rules import criteria, groups
from ..rules.profile import AlertRight, Group, Right
from ..rules.request import Refusal, Request, Urgency, Warn
from ..sip import bodies, encoding
from ..sip.received import Received
from ..sip.transaction import Transaction
from . import alerts, emergency, locations, notices, user_state
from .clients import Client
from .system import System

LIST_REQUEST, LIST_RESPONSE = "adhoc-alert-participants-request", "adhoc-alert-participants-response"
MAX_NAMED = 100
"""The most participants that one MESSAGE names."""


def is_for_us(message: Received) -> bool:
    """An ordinary alert that also has a false ad hoc indicator is still an alert."""
    info = bodies.info(message)
    if info.get("request-type") == LIST_REQUEST:
        return True
    indicator = info.get(encoding.AD_HOC_ALERT)
    return bodies.is_true(indicator) or (bodies.is_false(indicator) and not bodies.is_true(info.get("alert-ind")))


def serve(system: System, client: Client, transaction: Transaction) -> None:
    profile = system.profile
    info = bodies.info(transaction.message)
    if info.get("request-type") == LIST_REQUEST:
        _list_participants(system, client, transaction)
        return
    request = encoding.read(transaction.message, client.user, profile.psi)
    if bodies.is_false(info[encoding.AD_HOC_ALERT]):
        emergency.on_message(system, client, replace(request, alert=False), transaction)
        return
    request = replace(request, alert=True, raises=Urgency.EMERGENCY, cancels=frozenset(), listed=(), alias=None)
    earlier = outstanding(system, client.user)
    with emergency.showing_state(system, request, None):
        if client.user not in profile.users:
            raise Refusal(403, "alerts are not offered with a partner system", Warn.NOT_ALLOWED)
        profile.users[client.user].require(Right.EMERGENCY)
        profile.users[client.user].require_for_ad_hoc_alert(AlertRight.RAISE)
        group = rules.empty_group(profile, request, earlier.group.id if earlier else rules.new_name(profile))
        wanted = criteria.parse(profile, request.criteria or "", client.user)
    transaction.reply(200)
    locations.keep(system, request)
    if replaced := system.ad_hoc_alerts.get(client.user):
        system.selections.stop(replaced.selection)
    alert = system.ad_hoc_alerts[client.user] = AdHocAlert(system, request, earlier.group if earlier else group, wanted)
    user_state.begin(system, client.user, group.id)
    client_id = info.get("mcptt-client-id", client.client_id)
    alerts.confirm(system, client, client.user, client_id, raised=True, ad_hoc=alert.own)


def _list_participants(system: System, client: Client, transaction: Transaction) -> None:
    """As in a call, the sender may see the participants, and so may any of them who has the right for calls."""
    name = encoding.identity(bodies.info(transaction.message).get("mcptt-request-uri", ""), "mcptt-request-uri")
    alert = with_group(system, name)
    if not alert:
        raise Refusal(404, f"{name} is not the group of an outstanding ad hoc alert", Warn.NO_SUCH_GROUP)
    groups.check_member(alert.group, client.user)
    user = system.profile.users[client.user]
    user.require_for_ad_hoc_alert(AlertRight.LIST_PARTICIPANTS)
    if user.id != alert.own.sender:
        user.require(Right.LIST_PARTICIPANTS)
    transaction.reply(200)
    members = sorted(member for member in alert.group.members if not system.profile.users[member].options.privacy)
    about = {"response-type": LIST_RESPONSE, "mcptt-calling-group-id": f"sip:{name}"}
    for first in range(0, len(members), MAX_NAMED):
        some = {"participant-count": str(len(members)), bodies.ALERTED: bodies.uris(members[first : first + MAX_NAMED])}
        notices.send(system, user.id, client, about | some)


def outstanding(system: System, sender: str) -> "AdHocAlert | None":
    alert = system.ad_hoc_alerts.get(sender)
    return alert if alert and alert.is_outstanding else None


def with_group(system: System, name: str) -> "AdHocAlert | None":
    named = (alert for alert in system.ad_hoc_alerts.values() if alert.group.id == name)
    return next((alert for alert in named if alert.is_outstanding), None)


class AdHocAlert:
    """A user has one at a time. Raising it again replaces its criteria, and alerts its members again."""

    def __init__(self, system: System, request: Request, group: Group, wanted: criteria.Criteria) -> None:
        self._system = system
        self._request = request
        self.group = group
        # An alert to the sender itself is delivered to nobody, and lasts even while nobody meets the criteria.
        self.own = system.emergencies.add_alert(request.caller, request.caller, group.id)
        self.selection = system.selections.watch(wanted, lambda *_: self._follow())
        self._follow(repeats=True)

    @property
    def is_outstanding(self) -> bool:
        return self._system.emergencies.is_outstanding(self.own)

    def _follow(self, *, repeats: bool = False) -> None:
        system = self._system
        sender = self._request.caller
        if not self.is_outstanding:
            system.selections.stop(self.selection)
            return
        before = self.group.members.keys()
        change = rules.with_selection(system.profile, self.group, self._request, self.selection.users, {sender})
        self.group = change.group
        for user in before - self.group.members.keys():
            alert = system.emergencies.alert(sender, user)
            if alert and alert.ad_hoc_group:
                alerts.cancel(system, alert, sender)
        in_slices(list(self.group.members.keys() - {sender}) if repeats else change.added, self._send)

    def _send(self, users: Sequence[str]) -> None:
        """A user who has an ordinary alert from the sender keeps that, since it must not end with the criteria."""
        sender = self._request.caller
        for user in users:
            present = self._system.emergencies.alert(sender, user)
            if self.is_outstanding and user in self.group.members and (not present or present.ad_hoc_group):
                alerts.send(self._system, sender, user, self.group.id)
