"""Checks and serves a partner's requests about a shared group. Kamailio has vouched for the sender's domain."""

from dataclasses import replace

from ...rules import groups, partners, private
from ...rules.profile import Group
from ...rules.request import Refusal, Request, Service, Warn, domain_of
from ...sip import bodies, encoding
from ...sip import partner as sip
from ...sip.invite import InviteDialog
from ...sip.received import Received
from ...sip.transaction import Transaction
from .. import emergency, group_state
from ..group import GroupCall
from ..system import System
from . import ad_hoc, alerts, regroups, urgency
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
    is_new = request.service is Service.AD_HOC and request.target not in system.groups
    if is_new and domain_of(request.target) == domain:
        group = ad_hoc.empty_group(system, domain, request.target)
    else:
        group = _open_group(system, request)
    caller = partners.actor(profile, group, sip.user_in(invite), domain)
    alias = request.alias if caller != partners.server_of(domain) else None
    request = replace(request.unmarked(), caller=caller, alias=alias, cancels=frozenset(), alert=None, location=None)
    call = system.group_calls.get(group.id)
    try:
        private.check_alias(profile, request)
        groups.check_kind(group, request)
        if not partners.host_of(profile, group.id):
            _check_as_host(system, group, request, starts=not call)
        elif not call:
            _check_not_pending(system, group)
        bodies.sdp(invite)
        sip.CallState.read(invite)
        raised = emergency.on_arrival(system, request, group_state.urgency_of(system, group), group)
    except Refusal as refusal:
        refusal.info = sip.urgency_info(group_state.urgency_of(system, group))
        raise
    [client] = system.clients.of(caller)
    if call:
        call.set_urgency(raised, client, request)
        call.partners.admit(domain, dialog, invite)
        if roster := sip.Roster.read(invite):
            call.guarded(call.partners.on_roster)(roster)
        return
    if group.ad_hoc:
        roster = sip.Roster.read(invite) or sip.Roster(())
        call = ad_hoc.PartnersAdHocCall(system, request, group, roster)
    else:
        call = GroupCall(system, request, group, client)
    try:
        call.set_urgency(raised, client, request)
        call.partners.admit(domain, dialog, invite)
    except Exception as error:
        raise call.abandon(error) from None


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
    request = encoding.read_request(system.profile, message, sender)
    _note_run(system, domain, message)
    system.outboxes[domain].on_sign_of_life()
    match kind := bodies.info(message)["request-type"]:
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


def _check_as_host(system: System, group: Group, request: Request, *, starts: bool) -> None:
    if domain_of(request.caller) in group.undisclosed:
        group = replace(group, members={request.caller: 0})
    else:
        affiliated = system.partner_affiliations.users_in(group.id, domain_of(request.caller))
        groups.check_affiliated(group, request, [group.id] if request.caller in affiliated else [])
    if starts:
        groups.check_start(system.profile, group, request)
    else:
        groups.check_join(group, request)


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
