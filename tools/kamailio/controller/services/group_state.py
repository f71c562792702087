"""A group's emergency or imminent peril, which outlasts its calls (TS 23.379 10.6.2.6)."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from ..loop import Timer, after
from ..rules.profile import Group
from ..rules.request import Refusal, Urgency, Warn
from ..sip import bodies, encoding
from ..sip.message import Message
from . import urgent_notices, user_state
from .clients import Client
from .partner import urgency as partner_urgency
from .system import System

log = logging.getLogger(__name__)

RETRY_S = 1
MAX_USERS = 100
"""How many of the users who have raised a state are remembered. A partner's undisclosed users can have any name."""


@dataclass
class GroupState:
    urgency: Urgency
    users: list[str]
    """The members who have raised it, beginning with the first. One who is forgotten is only announced again."""
    timer: Timer


def urgency_of(system: System, group: Group) -> Urgency:
    state = system.group_states.get(group.id)
    return state.urgency if state else Urgency.NORMAL


def record(system: System, group: Group, urgency: Urgency, by: Client | None = None, *, announce: bool = True) -> None:
    """Sets the group's urgency, and with `announce` tells the members who are outside its call."""
    before = urgency_of(system, group)
    if urgency == before:
        return
    user = by.user_in_calls if by else None
    if earlier := system.group_states.pop(group.id, None):
        earlier.timer.cancel()
    if urgency:
        system.group_states[group.id] = GroupState(urgency, [user] if user else [], _start_timer(system, group))
    if announce:
        _tell(system, group, _others(system, group, by), before, user)
        partner_urgency.tell(system, group, before, user)
    _share(system, group, before, by)


def inherit(system: System, group: Group, constituents: Sequence[Group]) -> None:
    """Gives a new temporary group the highest urgency of its constituents. It has no members to tell yet."""
    states = [state for old in constituents if (state := system.group_states.get(old.id))]
    if highest := max(states, key=lambda state: state.urgency, default=None):
        record(system, group, highest.urgency, announce=False)
        system.group_states[group.id].users = list(highest.users)


def raise_again(system: System, group: Group, by: Client, *, announce: bool) -> None:
    """Restarts the time-out. With `announce`, every member learns of a further user's emergency, in the call or not."""
    user = by.user_in_calls
    state = system.group_states[group.id]
    state.timer.cancel()
    state.timer = _start_timer(system, group)
    if announce and state.urgency is Urgency.EMERGENCY and user not in state.users:
        _tell(system, group, _others(system, group, by), Urgency.NORMAL, user, in_call_too=True)
    if announce:
        partner_urgency.tell(system, group, state.urgency, user)
    if user not in state.users:
        state.users.append(user)
    if len(state.users) > MAX_USERS:
        del state.users[1]


def tell_absent(system: System, group: Group, clients: Sequence[Client]) -> None:
    """Tells the state to devices that have just affiliated, or that the group's call has failed to bring in."""
    if state := system.group_states.get(group.id):
        _tell(system, group, clients, Urgency.NORMAL, next(iter(state.users), None))


def check_nobody_in_emergency_talks(system: System, group: Group) -> None:
    """An emergency cannot end while a member in the emergency state has the floor (10.6.2.6.1.3)."""
    for joined in (group, *system.regroups.joined_with(group.id)):
        call = system.group_calls.get(joined.id)
        if call and call.urgency is Urgency.EMERGENCY and (talkers := user_state.talkers_in_emergency(call)):
            raise Refusal(403, f"{talkers[0]} is in an emergency, and is talking", Warn.NOT_ALLOWED)


def cancel(system: System, group: Group, by: Client | None) -> None:
    """Cancels the group's urgency. If the node of the group's call refuses the change, the urgency stays."""
    _change(system, group, Urgency.NORMAL, by)


def _change(system: System, group: Group, urgency: Urgency, by: Client | None) -> None:
    if call := system.group_calls.get(group.id):
        call.set_urgency(urgency, by)
    record(system, group, urgency, by)


def _share(system: System, group: Group, before: Urgency, by: Client | None) -> None:
    """Passes a change on within a regroup: a rise to the temporary group and the running calls, a cancellation to all.

    A time-out is not passed on, since the urgency may have been raised again in another of the groups.
    """
    urgency = urgency_of(system, group)
    for other in system.regroups.joined_with(group.id):
        present = urgency_of(system, other)
        is_in_use = other.id in system.group_calls or system.regroups.named(other.id)
        if (is_in_use and present < urgency) if urgency > before else (by and present == before):
            try:
                _change(system, other, urgency, by)
            except Refusal as refusal:
                log.warning("%s does not follow the urgency of %s: %r", other.id, group.id, refusal.cause)


def _others(system: System, group: Group, by: Client | None) -> list[Client]:
    return [client for client in system.clients.affiliated_to(group.id) if client is not by]


def _tell(
    system: System,
    group: Group,
    clients: Sequence[Client],
    before: Urgency,
    by: str | None,
    *,
    in_call_too: bool = False,
) -> None:
    state = system.group_states.get(group.id)
    info = {"mcptt-calling-group-id": f"sip:{group.id}"} | encoding.change_info(before, urgency_of(system, group), by)

    def compose(client: Client) -> Message | None:
        call = system.group_calls.get(group.id)
        party = call.parties.on(client) if call and not in_call_too else None
        # An end is out of date only if the same urgency has begun again. A device must not be left with the old one.
        is_current = system.group_states.get(group.id) is state if state else urgency_of(system, group) != before
        if not (is_current and client.mcptt) or (party and not party.invited):
            return None
        relayed = system.relayed_calls.get((group.id, client.user)) if not in_call_too else None
        if client.user not in system.profile.users or (relayed and relayed.connected and relayed.parties.on(client)):
            return None
        headers = encoding.service_headers(system.profile.psi)
        return bodies.compose(headers, {"mcptt-request-uri": f"sip:{client.user}"} | info)

    urgent_notices.send(system, clients, compose)


def _start_timer(system: System, group: Group) -> Timer:
    return after(group.urgency_s, lambda: _time_out(system, group, is_repeat=False))


def _time_out(system: System, group: Group, *, is_repeat: bool) -> None:
    if (call := system.group_calls.get(group.id)) and call.partners.follows_host:
        system.group_states[group.id].timer = _start_timer(system, group)
        return
    try:
        check_nobody_in_emergency_talks(system, group)
        cancel(system, group, None)
    except Refusal as refusal:
        if not is_repeat:
            log.warning("%s keeps its urgency for now: %r", group.id, refusal.cause)
        system.group_states[group.id].timer = after(RETRY_S, lambda: _time_out(system, group, is_repeat=True))
