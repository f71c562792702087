"""Holds back a user's request to enter a partner's group until the host has accepted the user's affiliation."""

import logging
from collections.abc import Callable

from ...loop import after
from ...rules.partners import URGENT_WAIT_S
from ...rules.request import Refusal, Request
from ...sip.transaction import as_refusal
from ..party import Arrival
from ..system import System

log = logging.getLogger(__name__)


def ask(system: System, request: Request, arrival: Arrival, enter: Callable[[], None]) -> None:
    """An urgent request goes ahead if the host cannot be reached, or is slow to answer."""
    is_urgent = system.emergencies.makes_urgent(request, system.groups.get(request.target))
    is_decided = False

    def refuse(why: Refusal) -> None:
        log.info("%s may not enter %s: %r", request.caller, request.target, why.cause)
        if arrival.dialog:
            arrival.dialog.end(why)
        elif arrival.session:
            arrival.session.report_failure(request.target, why)

    def on_outcome(refusal: Refusal | None) -> None:
        nonlocal is_decided
        if is_decided:
            return
        is_decided = True
        if not _still_waits(arrival, request):
            refuse(Refusal(487, "the request is out of date"))
        elif refusal and not (is_urgent and refusal.status == 480):
            refuse(refusal)
        else:
            try:
                enter()
            except Exception as error:
                refuse(as_refusal(error))

    if is_urgent:
        after(URGENT_WAIT_S, lambda: on_outcome(None))
    system.partner_affiliations.ask(request.caller, request.target, on_outcome)


def _still_waits(arrival: Arrival, request: Request) -> bool:
    if arrival.dialog:
        return not arrival.dialog.closed and arrival.client.user == request.caller
    if not arrival.session or arrival.session.dialog.closed:
        return False
    # A repeated REFER may have brought the session into the call meanwhile.
    return not any(call.group and call.group.id == request.target for call in arrival.session.calls.values())
