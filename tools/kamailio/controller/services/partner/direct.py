"""Starts the calls of users whose media go straight to the host (TS 23.379 10.12). Each user has its own dialog."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from ...rules import groups
from ...rules.profile import Group, Right
from ...rules.request import Refusal, Request, Service, Urgency, Warn
from ...sip import bodies, floor_line
from ...sip.invite import InviteDialog
from ...sip.received import Received
from .. import emergency
from ..party import Arrival
from .relayed import RelayedCall, user_to_show

if TYPE_CHECKING:
    from ..system import System


def call_host(system: System, group: Group, request: Request, arrival: Arrival) -> None:
    """Forwards our user's request to start or join a call. The host knows which of the two it is."""
    session = arrival.session
    if session and not (request.alert or system.emergencies.makes_urgent(request, group)):
        raise Refusal(403, "media straight to the host need an INVITE, and not a session", Warn.NOT_ALLOWED)
    floor_line.addresses(session.clients_sdp if session else bodies.sdp(arrival.invite))
    if request.broadcast:
        system.profile.users[request.caller].require(Right.BROADCAST)
    urgency = emergency.on_arrival(system, request, Urgency.NORMAL, group)
    forwarded = replace(request, service=Service.CHAT if group.chat else Service.PREARRANGED, raises=urgency)
    call = RelayedCall(system, group, forwarded, arrival.client, arrival.dialog, calls=True)
    call.user.outcome = emergency.outcome_info(system, replace(request, cancels=frozenset()), group)
    call.guarded(call.call_host)(arrival)


def call_user(system: System, group: Group, request: Request, dialog: InviteDialog, invite: Received) -> None:
    """Passes the host's invitation on to the user's latest affiliated MCPTT device."""
    user = request.target
    if user not in system.profile.users:
        raise Refusal(404, f"{user} is not a known user", Warn.USER_UNKNOWN)
    groups.check_member(group, user)
    devices = [client for client in system.clients.of(user) if client.mcptt and group.id in client.groups]
    if not devices or system.regroups.containing(group.id):
        raise Refusal(480, f"{user} has no MCPTT device that is affiliated to {group.id}", Warn.NOT_AFFILIATED)
    request = replace(request, caller=user_to_show(system, group, invite), target=group.id)
    call = RelayedCall(system, group, request, devices[-1], dialog, calls=False)
    call.guarded(call.call_user)(invite)
