"""Whether a temporary or ad hoc group can have the ID that a client proposes (TS 23.379 10.6.2.9, 10.19)."""

import re

from ..rules import partners
from ..rules.request import Service, domain_of
from .system import System

SESSION_IDENTITY = re.compile(rf"({'|'.join(Service)})-[0-9a-f]{{12}}@.*")


def is_free(system: System, name: str) -> bool:
    """A group with the name of a call's session identity would get the requests to rejoin that call."""
    profile = system.profile
    if domain_of(name) != profile.domain or name == partners.server_of(profile.domain):
        return False
    if name in system.groups or profile.has_name(name) or SESSION_IDENTITY.fullmatch(name):
        return False
    return not any(alert.group.id == name and alert.is_outstanding for alert in system.ad_hoc_alerts.values())
