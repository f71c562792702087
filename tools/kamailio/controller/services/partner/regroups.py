"""A temporary group that takes in groups or users of a partner (TS 23.379 10.6.2.4.4, 10.6.2.9.3, 10.6.2.12).

The host asks each partner to form a regroup of the same ID from its own groups. The partner tells and affiliates its
users, who stay unknown to the host. The temporary group is then called like any other shared group.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from ...loop import after
from ...rules import partner_regroups, partners
from ...rules.profile import Group
from ...rules.regroups import Regroup
from ...rules.request import Refusal, Request, Service, Urgency, domain_of
from ...sip import bodies
from ...sip import partner as sip
from ...sip import regroup as regroup_body
from ...sip.invite import UNDELIVERED
from ...sip.message import Message
from ...sip.received import Received
from ...sip.transaction import Transaction, as_refusal
from .. import group as group_service
from .. import group_state
from .. import regroup as regroup_service
from ..clients import Client

if TYPE_CHECKING:
    from ..system import System

log = logging.getLogger(__name__)

REVIEW_S = 0.2
"""How often a regroup that its host has lost is checked for the end of its urgent call."""


def create(
    system: System, client: Client, regroup: Regroup, transaction: Transaction, form: Callable[[], None]
) -> None:
    """Calls `form` once every partner has agreed. If one has not, or `form` fails, the partners undo their parts."""
    responses: dict[str, Received] = {}

    def on_response(domain: str, response: Received) -> None:
        responses[domain] = response
        if len(responses) == len(regroup.at_partners):
            transaction.serve(finish)

    def finish(_: Transaction) -> None:
        try:
            for domain, response in responses.items():
                if response.status in UNDELIVERED:
                    raise Refusal(480, f"{domain} does not answer")
                if response.status >= 300:
                    raise sip.refusal_in(response)
            form()
        except Refusal:
            # A partner that has not answered may have formed its part all the same.
            tell(system, regroup)
            raise
        has_calls = any(bodies.is_true(bodies.info(response).get(sip.HAS_CALLS)) for response in responses.values())
        if has_calls or regroup.group.id in system.shared_floors:
            _merge(system, client, regroup.group)

    for domain in regroup.at_partners:
        message = _compose(system, regroup, domain, removes=False)
        system.outboxes[domain].send_now(message, partial(on_response, domain))


def tell(system: System, regroup: Regroup, only: str | None = None) -> None:
    """Tells the partners whether the temporary group exists now."""
    name = regroup.group.id

    def compose(domain: str) -> Message:
        present = system.regroups.named(name)
        if present and domain in present.at_partners:
            return _compose(system, present, domain, removes=False)
        return _compose(system, regroup, domain, removes=True)

    for domain in [only] if only else regroup.at_partners:
        system.outboxes[domain].post((sip.REGROUP, name), partial(compose, domain))


def on_message(system: System, domain: str, transaction: Transaction) -> None:
    request = regroup_body.read(transaction.message)
    listed = request.groups + request.users
    present = system.regroups.named(partner_regroups.own_name(domain, request))
    if present and request.cancels:
        _cancel(system, present)
    elif present and {*present.users, *(group.id for group in present.constituents)} != set(listed):
        raise Refusal(403, f"{request.name} is in use")
    elif not (present or request.cancels):
        regroup_service.form(system, partner_regroups.check_create(system.profile, system.regroups, domain, request))
        log.info("%s regroups %r as %s", domain, listed, request.name)
    if timer := system.lost_regroups.pop(request.name or "", None):
        timer.cancel()
    transaction.reply(200, bodies.compose({}, {sip.HAS_CALLS: str(request.name in system.shared_floors).lower()}))


def on_restart(system: System, domain: str) -> None:
    """A partner that has restarted has lost its own regroups, and its parts of ours."""
    for regroup in system.regroups.all():
        if domain_of(regroup.group.id) == domain:
            log.info("%s has lost %s", domain, regroup.group.id)
            _cancel_unless_urgent(system, regroup)
        elif domain in regroup.at_partners:
            tell(system, regroup, domain)


def _cancel_unless_urgent(system: System, regroup: Regroup) -> None:
    """Our users go on talking in an urgent call. No new call could start, since the host would refuse it."""
    name = regroup.group.id
    if timer := system.lost_regroups.pop(name, None):
        timer.cancel()
    if (call := system.group_calls.get(name)) and call.is_urgent:
        system.lost_regroups[name] = after(REVIEW_S, lambda: _cancel_unless_urgent(system, regroup))
    else:
        _cancel(system, regroup)


def _cancel(system: System, regroup: Regroup) -> None:
    """The host decides whether an emergency stands in the way."""
    group_state.record(system, regroup.group, Urgency.NORMAL)
    regroup_service.cancel(system, regroup)
    log.info("%s is cancelled by its host", regroup.group.id)


def _merge(system: System, requester: Client, group: Group) -> None:
    """Starts the temporary group's call, through which the calls that are running in each system share one floor."""
    service = Service.CHAT if group.chat else Service.PREARRANGED
    request = Request(partners.server_of(system.profile.domain), group.id, service)
    try:
        call = group_service.GroupCall(system, request, group, requester)
    except Exception as error:
        log.warning("the calls of %s stay apart: %r", group.id, as_refusal(error).cause)
        return
    call.guarded(call.partners.merge)()


def _compose(system: System, regroup: Regroup, domain: str, *, removes: bool) -> Message:
    """A partner is told only of its own users, or of the groups that it has a part in."""
    names = regroup.at_partners[domain]
    if regroup.users:
        theirs = replace(regroup, users=tuple(names))
    else:
        theirs = replace(regroup, constituents=tuple(Group(name, {}) for name in names))
    info = bodies.write_info({"request-type": sip.REGROUP, sip.RUN_ID: system.run_id})
    return Message({}, {bodies.INFO: info, regroup_body.TYPE: regroup_body.write(theirs, removes=removes)})
