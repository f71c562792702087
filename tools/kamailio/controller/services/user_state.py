"""A user's own emergency state (TS 23.379 10.6.2.6.1), which gives its legs the emergency class in every call."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..loop import after
from ..rules.request import Refusal
from .system import System

if TYPE_CHECKING:
    from .call import Call

log = logging.getLogger(__name__)

RETRY_S = 1


def begin(system: System, user: str, target: str) -> None:
    """Begins the state, or restarts its time-out. A partner keeps the state of its own users."""
    if user not in system.profile.users:
        return
    is_new = not system.emergencies.is_in_emergency(user)
    system.emergencies.declare(user, target)
    _schedule(system, ("time-out", user), system.profile.emergency_s, lambda: _time_out(system, user))
    if is_new:
        log.warning("%s is in the emergency state", user)
        _update_legs(system, user)


def clear(system: System, user: str, why: str) -> None:
    """Ends the state, unless an alert of the user is outstanding."""
    if system.emergencies.clear(user):
        log.warning("the emergency state of %s is over: %s", user, why)
        system.emergency_timers.pop(("time-out", user)).cancel()
        _update_legs(system, user)


def on_log_off(system: System, user: str) -> None:
    """Ends the state of a user who has logged off its last device. A registration that only expires does not."""
    if system.emergencies.is_in_emergency(user) and not system.clients.of(user) and not _calls_of(system, user):
        clear(system, user, "the user has logged off")


def talkers_in_emergency(call: Call) -> list[str]:
    """The users in the emergency state who have the call's floor."""
    talkers = map(call.parties.with_leg, call.node.get(f"{call.path}/floor")["talkers"])
    return [party.user for party in talkers if party and call.system.emergencies.is_in_emergency(party.user)]


def _time_out(system: System, user: str) -> None:
    try:
        is_talking = any(user in talkers_in_emergency(call) for call in _calls_of(system, user) if call.arbitrates)
    except Refusal:
        is_talking = True  # The state stays while the node cannot say.
    if not is_talking:
        clear(system, user, "it has timed out")
    if system.emergencies.is_in_emergency(user):
        log.info("%s keeps its emergency state for now: it talks, or its alert is outstanding", user)
        wait_s = RETRY_S if is_talking else system.profile.emergency_s
        _schedule(system, ("time-out", user), wait_s, lambda: _time_out(system, user))


def _update_legs(system: System, user: str) -> None:
    for call in _calls_of(system, user):
        try:
            call.reset_classes(call.parties.of(user))
        except Refusal as refusal:
            log.warning("%s: %s keeps its floor class for now: %r", call.id, user, refusal.cause)
            _schedule(system, ("legs", user), RETRY_S, lambda: _update_legs(system, user))


def _calls_of(system: System, user: str) -> list[Call]:
    return list(dict.fromkeys(call for _, call in system.parties_of(user)))


def _schedule(system: System, key: tuple[str, str], wait_s: float, action: Callable[[], None]) -> None:
    if earlier := system.emergency_timers.get(key):
        earlier.cancel()
    system.emergency_timers[key] = after(wait_s, action)
