"""A group's emergency or imminent peril, which outlasts its calls (TS 23.379 10.6.2.6)."""

import logging
from dataclasses import dataclass

from ..loop import Timer, after
from ..rules import groups
from ..rules import urgency as urgency_rules
from ..rules.profile import Group
from ..rules.request import Refusal, Request, Urgency
from .system import System

log = logging.getLogger(__name__)

RETRY_S = 1


@dataclass
class GroupState:
    urgency: Urgency
    timer: Timer


def urgency_of(system: System, group: Group) -> Urgency:
    state = system.group_states.get(group.id)
    return state.urgency if state else Urgency.NORMAL


def record(system: System, group: Group, urgency: Urgency) -> None:
    """Sets the group's urgency, which times out `urgency_s` after it began."""
    if urgency == urgency_of(system, group):
        return
    if earlier := system.group_states.pop(group.id, None):
        earlier.timer.cancel()
    if urgency:
        system.group_states[group.id] = GroupState(urgency, after(group.urgency_s, lambda: _time_out(system, group)))


def cancel(system: System, group: Group) -> None:
    """Cancels the group's urgency. If the node of the group's call refuses the change, the urgency stays."""
    if call := system.group_calls.get(group.id):
        call.set_urgency(Urgency.NORMAL, None)
    record(system, group, Urgency.NORMAL)


def on_message(system: System, request: Request) -> None:
    group = system.profile.groups.get(request.target)
    if not group or not request.cancels or request.raises:
        raise Refusal(400, "a MESSAGE asks for a call-back, or cancels a group's emergency or imminent peril")
    groups.check_member(group, request.caller)
    if not urgency_rules.after(system.profile, request, urgency_of(system, group), group):
        cancel(system, group)


def _time_out(system: System, group: Group) -> None:
    try:
        cancel(system, group)
    except Refusal as refusal:
        log.warning("%s keeps its urgency for now: %r", group.id, refusal.cause)
        system.group_states[group.id].timer = after(RETRY_S, lambda: _time_out(system, group))
