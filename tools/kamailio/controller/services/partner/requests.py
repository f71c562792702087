"""Checks and serves a partner's requests about a shared group. Kamailio has vouched for the sender's domain."""

from dataclasses import replace

from ...rules import groups, partners, private, set_up
from ...rules import regroups as regroups_rules
from ...rules.profile import Group
from ...rules.request import Refusal, Request, Service, Warn, domain_of
from ...sip import bodies, encoding
from ...sip import partner as sip
from ...sip.invite import InviteDialog
from ...sip.received import Received
from ...sip.transaction import Transaction
from .. import broadcast, emergency, group_state
from ..group import GroupCall
from ..party import Arrival
from ..system import System
from . import ad_hoc, alerts, direct, locations, regroups, urgency
from .links import PENDING

GROUP_SERVICES = (Service.CHAT, Service.PREARRANGED, Service.AD_HOC)


def is_group_call(system: System, request: Request) -> bool:
    return request.service in GROUP_SERVICES or request.target in system.groups


def on_invite(system: System, request: Request, dialog: InviteDialog, invite: Received) -> None:
    """Starts or joins our part of a group call."""
    profile = system.profile
    domain = domain_of(request.caller)
    if request.service not in GROUP_SERVICES:
        raise Refusal(403, "a partner's user enters a group only through its own system", Warn.NOT_ALLOWED)
    group = _called_group(system, request, invite)
    is_direct = partners.is_direct(profile, group.id, domain)
    if is_direct != sip.is_for_one_user(invite):
        raise Refusal(488, f"{domain} and {profile.domain} differ in their setting for media")
    caller = partners.actor(profile, group, sip.user_in(invite), domain)
    alias = request.alias if caller != partners.server_of(domain) else None
    request = replace(request.unmarked(), caller=caller, alias=alias, cancels=frozenset(), alert=None, location=None)
    try:
        private.check_alias(profile, request)
        groups.check_kind(group, request)
        if not partners.host_of(profile, group.id):
            _check_as_host(system, group, request)
        if not is_direct:
            _link(system, group, request, dialog, invite)
        elif partners.host_of(profile, group.id):
            direct.call_user(system, group, request, dialog, invite)
        else:
            _admit_user(system, group, request, dialog, invite)
    except Refusal as refusal:
        refusal.info = sip.urgency_info(group_state.urgency_of(system, group))
        raise


def announce_start(system: System) -> None:
    """Tells each partner that we have lost our affiliations and regroups."""
    notice = bodies.compose({}, {"request-type": sip.RESTART, sip.RUN_ID: system.run_id})
    for outbox in system.outboxes.values():
        outbox.post(sip.RESTART, lambda: notice)


def is_for_us(message: Received) -> bool:
    return bodies.info(message).get("request-type") in sip.REQUEST_TYPES


def on_message(system: System, sender: str, transaction: Transaction) -> None:
    message = transaction.message
    domain = domain_of(sender)
    kind = bodies.info(message)["request-type"]
    if kind in (sip.LOCATE, sip.LOCATED):
        locations.on_message(system, domain, transaction)
        return
    request = encoding.read_request(system.profile, message, sender)
    _note_run(system, domain, message)
    system.outboxes[domain].on_sign_of_life()
    match kind:
        case sip.AFFILIATE | sip.DEAFFILIATE:
            group = _open_group(system, request)
            partners.check_listed(group, sip.user_in(message), domain)
            transaction.reply(200)
            system.partner_affiliations.record(group, sip.user_in(message), affiliated=kind == sip.AFFILIATE)
        case sip.URGENCY:
            _change_urgency(system, _open_group(system, request), request, transaction)
        case sip.ALERT:
            group = _open_group(system, request)
            user = partners.actor(system.profile, group, sip.user_in(message), domain)
            alerts.serve(system, group, user, raised=bool(request.alert))
        case sip.REGROUP:
            regroups.on_message(system, domain, transaction)
    transaction.reply(200)


def _note_run(system: System, domain: str, message: Received) -> None:
    """Starts afresh with a partner that has restarted. A request that overtakes its notice shows that too."""
    run_id = bodies.info(message).get(sip.RUN_ID)
    if run_id and run_id != system.partners_run_ids.get(domain):
        system.partners_run_ids[domain] = run_id
        system.partner_affiliations.on_restart(domain)
        regroups.on_restart(system, domain)


def _open_group(system: System, request: Request) -> Group:
    group = system.groups.get(request.target)
    return partners.check_open(system.profile, group, request.target, domain_of(request.caller))


def _called_group(system: System, request: Request, invite: Received) -> Group:
    """An invitation to one of our users names the group apart. One to a new ad hoc call makes the group."""
    domain = domain_of(request.caller)
    named = bodies.info(invite).get("mcptt-calling-group-id")
    name = encoding.identity(named, "mcptt-calling-group-id") if named else request.target
    if request.service is Service.AD_HOC and name not in system.groups and domain_of(name) == domain:
        return ad_hoc.empty_group(system, domain, name)
    return _open_group(system, replace(request, target=name))


def _check_as_host(system: System, group: Group, request: Request) -> None:
    domain = domain_of(request.caller)
    if domain in group.undisclosed:
        group = replace(group, members={request.caller: 0})
    else:
        is_affiliated = request.caller in system.partner_affiliations.users_in(group.id, domain)
        groups.check_affiliated(group, request, [group.id] if is_affiliated else [])
    regroups_rules.check_usable(group)
    if group.id in system.group_calls:
        groups.check_join(group, request)
    elif system.regroups.containing(group.id):
        raise Refusal(403, f"{group.id} is regrouped", Warn.REGROUPED)
    else:
        groups.check_start(system.profile, group, broadcast.starting(system, group, request))
        if not (request.raises or group_state.urgency_of(system, group) or group.undisclosed):
            own = {client.user for client in system.clients.affiliated_to(group.id)}
            set_up.check_affiliations(group, own | system.partner_affiliations.all_users_in(group.id))


def _link(system: System, group: Group, request: Request, dialog: InviteDialog, invite: Received) -> None:
    """Joins the partner's part of the call to ours, which it starts if need be."""
    bodies.sdp(invite)
    sip.CallState.read(invite)
    roster = sip.Roster.read(invite)
    request = replace(request, target=group.id, broadcast=request.broadcast and not group.chat)
    raised = emergency.on_arrival(system, request, group_state.urgency_of(system, group), group)
    [client] = system.clients.of(request.caller)
    if call := system.group_calls.get(group.id):
        call.set_urgency(raised, client, request)
        call.partners.admit(domain_of(request.caller), dialog, invite)
        if roster:
            call.guarded(call.partners.on_roster)(roster)
        return
    if group.ad_hoc:
        call = ad_hoc.PartnersAdHocCall(system, request, group, roster or sip.Roster(()))
    else:
        _check_not_pending(system, group)
        call = GroupCall(system, request, group, client)
    try:
        call.set_urgency(raised, client, request)
        call.partners.admit(domain_of(request.caller), dialog, invite)
    except Exception as error:
        raise call.abandon(error) from None


def _admit_user(system: System, group: Group, request: Request, dialog: InviteDialog, invite: Received) -> None:
    """Gives a partner's user a leg of its own, like any member."""
    arrival = Arrival(system.partner_affiliations.client_of(request.caller, group.id), invite, dialog)
    request = replace(request, target=group.id)
    if call := system.group_calls.get(group.id):
        call.join(request, arrival)
    else:
        GroupCall(system, broadcast.starting(system, group, request), group, arrival.client).start(arrival)


def _check_not_pending(system: System, group: Group) -> None:
    """The host's INVITE for a late entry may overtake its consent to the affiliation."""
    clients = system.clients.affiliated_to(group.id)
    if clients and all(system.partner_affiliations.is_pending(client.user, group.id) for client in clients):
        raise Refusal(PENDING, "the affiliations are not confirmed yet")


def _change_urgency(system: System, group: Group, request: Request, transaction: Transaction) -> None:
    caller = partners.actor(system.profile, group, sip.user_in(transaction.message), domain_of(request.caller))
    try:
        urgency.serve(system, group, replace(request, caller=caller))
    except Refusal as refusal:
        refusal.info = sip.urgency_info(group_state.urgency_of(system, group))
        raise
    transaction.reply(200, bodies.compose({}, sip.urgency_info(group_state.urgency_of(system, group))))
