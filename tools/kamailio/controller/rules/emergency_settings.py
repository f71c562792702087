"""Reads and checks the profile's settings for emergencies."""

import re

from .profile import Profile, Right, User
from .request import Urgency
from .toml_table import Table

RESOURCE_PRIORITY = re.compile(r"mcptt[pq]\.(1[0-5]|[0-9])")
DEFAULT_PRIORITIES = {Urgency.NORMAL: "mcpttp.0", Urgency.IMMINENT_PERIL: "mcpttp.8", Urgency.EMERGENCY: "mcpttp.15"}


def resource_priority(table: Table) -> dict[Urgency, str]:
    """The value of the Resource-Priority header (RFC 8101) for each urgency."""
    values = {}
    for urgency, default in DEFAULT_PRIORITIES.items():
        key = urgency.name.lower()
        values[urgency] = table.get(key, str, default)
        if not RESOURCE_PRIORITY.fullmatch(values[urgency]):
            table.fail(key, f"must be mcpttp or mcpttq with a level from 0 to 15, such as {default}")
    table.finish()
    return values


def check_alert_to(profile: Profile, user: User, table: Table) -> None:
    """A target that cannot work must fail at the start, and not when the user is in danger."""
    if not user.alert_to:
        return
    if Right.EMERGENCY not in user.may:
        table.fail("alert_to", "needs the right emergency")
    if group := profile.groups.get(user.alert_to):
        if user.id not in group.members or not group.alerts:
            table.fail("alert_to", "must be a group that allows alerts, and of which the user is a member")
    elif user.alert_to not in profile.users or user.alert_to == user.id:
        table.fail("alert_to", "must be a group or another user")
