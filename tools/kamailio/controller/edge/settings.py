"""The part of the profile that Kamailio's script needs.

The script does not read the profile itself, since that uses OpenSSL, whose state belongs to Kamailio's TLS module.
"""

from typing import NamedTuple

ENVIRONMENT_VARIABLE = "EDGE_SETTINGS"
"""It names the file that has the settings as a JSON object."""


class Settings(NamedTuple):
    domain: str
    services: str
    """An address and a port."""
    partners: dict[str, str]
    """The address and port of each domain."""
    passwords: dict[str, str]
    max_wrong_passwords: int
    lockout_s: int
