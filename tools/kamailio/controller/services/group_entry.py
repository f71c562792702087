"""Checks a request for a group's call, and starts or joins that call (TS 23.379 10.6.2)."""

from dataclasses import replace

from ..rules import affiliations, groups, partners, regroups
from ..rules.request import Refusal, Request, Service, Warn
from . import affiliation, broadcast, emergency, regroup
from .group import GroupCall
from .partner import consent, direct
from .party import Arrival
from .system import System


def enter(system: System, request: Request, arrival: Arrival, *, asks_host: bool = True) -> None:
    """Joins the group's call, or starts it."""
    dialled = request.target
    request = regroup.redirected(system, arrival.client, request)
    call = system.group_calls.get(request.target)
    group = system.groups.get(request.target)
    if not group:
        raise Refusal(404, f"{request.target} is not a known group", Warn.NO_SUCH_GROUP)
    with emergency.showing_state(system, replace(request, cancels=frozenset()), group):
        regroups.check_usable(group)
        groups.check_member(group, request.caller)
        if not group.ad_hoc:
            if arrival.client.mcptt:
                groups.check_kind(group, request)
            if not system.emergencies.holds_in(request.caller, group):
                own = affiliation.with_regroups(system, arrival.client)
                groups.check_affiliated(group, request, own)
                held = affiliation.held_by(system, request.caller) | own
                affiliations.check_room(system.profile, group, request, held)
        if arrival.session:
            arrival.session.check_room(request, group)
        if asks_host and system.partner_affiliations.is_pending(request.caller, group.id):
            consent.ask(system, request, arrival, lambda: enter(system, request, arrival, asks_host=False))
            return
        if partners.is_direct(system.profile, group.id, partners.host_of(system.profile, group.id)):
            direct.call_host(system, group, request, arrival)
        elif call:
            call.join(request, arrival)
        else:
            request = broadcast.starting(system, group, request)
            groups.check_start(system.profile, group, request)
            service = Service.CHAT if group.chat else Service.PREARRANGED
            GroupCall(system, replace(request, service=service), group, arrival.client).start(arrival)
    if call := system.group_calls.get(group.id):
        call.take_from_merged_calls(arrival.client)
    affiliation.add_implicitly(system, arrival.client, dialled if system.regroups.containing(dialled) else group.id)
