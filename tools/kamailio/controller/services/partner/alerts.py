"""Passes emergency alerts in a shared group from one system to the others (TS 23.379 10.6.2.6.3)."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...rules import partners
from ...rules.profile import Group
from ...rules.request import Refusal, Warn, domain_of
from ...sip import bodies
from ...sip import partner as sip
from ...sip.message import Message
from .. import alerts

if TYPE_CHECKING:
    from ..system import System

MAX_ALERTS = 1000
"""The most alerts that are outstanding in a group before those from partners are refused."""


def tell(system: System, sender: str, target: str) -> None:
    """Tells the partners whether the sender's alert is outstanding now."""

    def compose() -> Message:
        is_outstanding = system.emergencies.alert(sender, target) is not None
        info = {"request-type": sip.ALERT, "alert-ind": str(is_outstanding).lower()}
        return bodies.compose({}, info | sip.about(target, sender))

    if group := system.groups.lasting(target):
        for domain in partners.sharing(system.profile, group) - {domain_of(sender)}:
            system.outboxes[domain].post((sip.ALERT, sender, target), compose, urgent=True)


def serve(system: System, group: Group, sender: str, *, raised: bool) -> None:
    """The partner has checked its own user's rights."""
    earlier = system.emergencies.alert(sender, group.id)
    if not raised:
        if earlier:
            alerts.cancel(system, earlier, sender)
    elif not group.alerts or group.ad_hoc:
        raise Refusal(403, f"alerts are not allowed in {group.id}", Warn.NOT_ALLOWED)
    elif not earlier and len(system.emergencies.alerts_to(group.id)) >= MAX_ALERTS:
        raise Refusal(486, f"{group.id} has {MAX_ALERTS} alerts already")
    else:
        alerts.send(system, sender, group.id)
