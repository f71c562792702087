"""Creates and cancels regroups, and deals with calls to the groups that they replace (TS 23.379 10.6.2.9)."""

import logging
import secrets
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

from ..loop import after, in_slices
from ..rules import groups, regroups
from ..rules.regroups import Regroup
from ..rules.request import Refusal, Request, Service, Urgency, Warn
from ..sip import regroup as regroup_body
from ..sip.transaction import Transaction
from . import affiliation, alerts, group_ids, group_state, notices, regroup_notices
from .clients import Client
from .partner import regroups as partner_regroups
from .shared_floor import SharedFloor
from .system import System

log = logging.getLogger(__name__)


def on_message(system: System, client: Client, transaction: Transaction) -> None:
    request = regroup_body.read(transaction.message)
    if request.cancels:
        cancelled = system.regroups.check_cancel(client.user, request)
        cancel(system, cancelled)
        partner_regroups.tell(system, cancelled)
        log.info("%s cancels %s", client.user, request.name)
        transaction.reply(200)
        return
    can_read = regroup_notices.can_read(system, client)

    def accept(name: str) -> None:
        if name != request.name and can_read:
            assigned = {"response-type": "group-regroup-response", "mcptt-calling-group-id": f"sip:{name}"}
            notices.send(system, client.user, client, assigned)
        transaction.reply(200)

    if earlier := system.regroups.made_by(client.user, request):
        accept(earlier.group.id)
        return
    name = request.name or ""
    if not group_ids.is_free(system, name):
        if name and not can_read:
            regroups.require(system.profile, client.user, Warn.NO_REGROUP)
            raise Refusal(403, f"{name} is in use, or is not an ID of this system", Warn.REGROUP_ID_IN_USE)
        name = f"regroup-{secrets.token_hex(6)}@{system.profile.domain}"

    def create() -> None:
        """Checks the request again, since other regroups may have been formed while partners were asked."""
        if earlier := system.regroups.made_by(client.user, request):
            raise Refusal(403, f"the same request has formed {earlier.group.id} meanwhile", Warn.REGROUP_ID_IN_USE)
        form(system, replace(system.regroups.check_create(client.user, request, name), origin=(client.user, request)))
        log.info("%s regroups %r as %s", client.user, request.criteria or request.groups + request.users, name)
        accept(name)

    planned = system.regroups.check_create(client.user, request, name)
    if planned.at_partners:
        partner_regroups.create(system, client, planned, transaction, create)
    else:
        create()


def redirected(system: System, client: Client, request: Request) -> Request:
    """Refuses a call to a regrouped group or to a cancelled regroup, and sends the caller the notice again.

    An urgent call cannot wait for that, and some devices cannot read the notice. Their request is returned with the
    group that takes the call as its target.
    """
    if (cancelled := system.regroups.cancelled(request.target)) and request.caller in cancelled.group.members:
        regroup_notices.send(system, client, cancelled, removes=True)
        own = system.regroups.fallback(request.target, request.caller, client.groups)
        if not (own and _is_urgent(system, request)):
            raise Refusal(404, f"the regroup {request.target} has been cancelled", Warn.NO_SUCH_GROUP)
        request = _addressed_to(system, request, own)
    regroup = system.regroups.containing(request.target)
    if not regroup:
        return request
    groups.check_member(system.profile.groups[request.target], request.caller)
    regroup_notices.send(system, client, regroup, removes=False)
    if _is_urgent(system, request) or not regroup_notices.can_read(system, client):
        return _addressed_to(system, request, regroup.group.id)
    # The invitation must follow the refusal.
    after(0, lambda: _enter_late(system, client, regroup))
    raise Refusal(403, f"{request.target} is regrouped as {regroup.group.id}", Warn.REGROUPED)


def _is_urgent(system: System, request: Request) -> bool:
    return bool(request.raises or request.alert) or system.emergencies.is_in_emergency(request.caller)


def _addressed_to(system: System, request: Request, name: str) -> Request:
    group = system.groups.get(name)
    return replace(request, target=name, service=Service.CHAT if group and group.chat else Service.PREARRANGED)


def _enter_late(system: System, client: Client, regroup: Regroup) -> None:
    if call := system.group_calls.get(regroup.group.id):
        call.members.excluded.discard(client.user)
        call.members.bring_in([client])


def form(system: System, regroup: Regroup) -> None:
    """Merges the running calls, and tells and affiliates the members. If the merging fails, nothing has changed."""
    group = regroup.group
    running = [old for old in regroup.constituents if old.id in system.group_calls]
    if running:
        for merged in (*running, regroup.preconfigured):
            regroups.check_can_share_floor(merged)
        system.shared_floors[group.id] = SharedFloor(system, regroup)
    system.regroups.add(regroup)
    # A user with its own leg at a partner would hear everything twice in the temporary group's call.
    for (name, _), relayed in list(system.relayed_calls.items()):
        if system.regroups.containing(name) is regroup:
            relayed.release(Refusal(200, f"{name} is regrouped as {group.id}"))
    if regroup.criteria:
        selection = system.selections.watch(regroup.criteria, partial(_follow_criteria, system, regroup))
        system.regroup_selections[group.id] = selection
        for user in selection.users:
            regroup.add_member(user)
    group_state.inherit(system, group, regroup.constituents)
    in_slices(system.clients.of_own(group.members), partial(_update_affiliations, system))


def cancel(system: System, regroup: Regroup) -> None:
    group = regroup.group
    if group_state.urgency_of(system, group) is Urgency.EMERGENCY:
        raise Refusal(403, f"{group.id} is in an emergency", Warn.REGROUP_IN_EMERGENCY)
    system.regroups.remove(regroup)
    if selection := system.regroup_selections.pop(group.id, None):
        system.selections.stop(selection)
    if shared := system.shared_floors.get(group.id):
        shared.end()
    if call := system.group_calls.get(group.id):
        call.release(Refusal(200, "the regroup is cancelled"))
    group_state.record(system, group, Urgency.NORMAL)
    _pass_on_alerts(system, regroup)
    in_slices(system.clients.affiliated_to(group.id), partial(_update_affiliations, system))
    for old in regroup.constituents:
        if call := system.group_calls.get(old.id):
            call.members.bring_in(call.members_devices(system))
            call.release_if_too_few()


def _pass_on_alerts(system: System, regroup: Regroup) -> None:
    """An alert to a cancelled regroup passes to its sender's own groups, or else to each member as a user.

    A partner cancels an alert only in a group that it shares with us, so its users' alerts never pass to our users.
    """
    for alert in system.emergencies.alerts_to(regroup.group.id):
        system.emergencies.remove_alert(alert)
        users = regroup.group.members.keys() - {alert.sender} if alert.sender in system.profile.users else set()
        for target in regroup.groups_of(alert.sender) or users:
            alerts.send(system, alert.sender, target)


def _follow_criteria(system: System, regroup: Regroup, entered: Collection[str], left: Collection[str]) -> None:
    """A user in the emergency state is not taken out of the regroup, where its call or its alert may be."""
    for user in entered:
        regroup.add_member(user)
    call = system.group_calls.get(regroup.group.id)
    for user in left:
        if system.emergencies.is_in_emergency(user):
            continue
        # This includes a device that is still in the call though its registration has ended.
        for party in call.parties.of(user) if call else ():
            if call and party in call.parties:
                call.expel(party, Refusal(200, "the user no longer meets the criteria"))
        regroup.group.members.pop(user, None)
    in_slices(system.clients.of_own([*entered, *left]), partial(_update_affiliations, system))


def _update_affiliations(system: System, clients: Sequence[Client]) -> None:
    for client in clients:
        affiliation.update_regroups(system, client)
