"""Keeps a shared group's emergency or imminent peril the same in all its systems (TS 23.379 10.6.2.6).

A system acts on its own user's request at once, so that an emergency never waits for a partner, and then tells the
others. Each response shows the group's state. The host's state prevails, unless a partner keeps a higher one.
"""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from ...rules import partners
from ...rules import urgency as urgency_rules
from ...rules.profile import Group
from ...rules.request import Refusal, Request, Urgency, domain_of
from ...sip import bodies, encoding
from ...sip import partner as sip
from ...sip.message import Message
from ...sip.received import Received
from .. import group_state

if TYPE_CHECKING:
    from ..system import System

log = logging.getLogger(__name__)

CANCELLATION_S = 60
"""A cancellation that could not be delivered for this long is dropped, since the partner may have a new emergency."""


def tell(system: System, group: Group, before: Urgency, by: str | None) -> None:
    """Tells the partners of a change, unless it comes from them. Only the host's time-out counts for all."""
    if by is None and partners.host_of(system.profile, group.id):
        return
    now = group_state.urgency_of(system, group)
    deadline = time.monotonic() + CANCELLATION_S

    def compose() -> Message | None:
        if group_state.urgency_of(system, group) != now or (now < before and time.monotonic() > deadline):
            return None
        # A cancellation names both indicators, since it may have replaced an earlier message in the outbox.
        indicators = sip.urgency_info(now) if now < before else encoding.urgency_info(Urgency.NORMAL, now)
        return bodies.compose({}, {"request-type": sip.URGENCY} | sip.about(group.id, by) | indicators)

    def on_response(domain: str, response: Received) -> None:
        if group_state.urgency_of(system, group) == now:
            adopt(system, group, domain, response)

    for domain in partners.sharing(system.profile, group) - {domain_of(by or "")}:
        system.outboxes[domain].post((sip.URGENCY, group.id), compose, partial(on_response, domain), urgent=True)


def serve(system: System, group: Group, request: Request) -> None:
    """Carries out a change that a partner tells of. The partner has checked its own user's rights."""
    present = group_state.urgency_of(system, group)
    urgency = urgency_rules.after(system.profile, request, present, group)
    if urgency < present:
        group_state.check_nobody_in_emergency_talks(system, group)
    _set(system, group, urgency, request)


def adopt(system: System, group: Group, domain: str, response: Received) -> None:
    """Takes on the state that a partner's response shows."""
    theirs = sip.urgency_in(response)
    ours = group_state.urgency_of(system, group)
    if theirs is None or theirs == ours:
        return
    is_host = partners.host_of(system.profile, group.id) is not None
    if is_host or (theirs > ours and theirs in group.allows):
        try:
            _set(system, group, theirs, Request(partners.server_of(domain), group.id))
        except Refusal as refusal:
            log.warning("%s keeps another urgency than at %s: %r", group.id, domain, refusal.cause)


def _set(system: System, group: Group, urgency: Urgency, request: Request) -> None:
    [by] = system.clients.of(request.caller)
    if call := system.group_calls.get(group.id):
        call.set_urgency(urgency, by, replace(request, alert=None))
    elif urgency and request.raises == urgency == group_state.urgency_of(system, group):
        # With direct media the state may have come from a call's answer, which names no user, so this may be no news.
        is_direct = partners.is_direct(system.profile, group.id, domain_of(request.caller))
        group_state.raise_again(system, group, by, announce=not is_direct)
    else:
        group_state.record(system, group, urgency, by)
