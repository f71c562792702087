"""Tells a device that it is in a regroup, or that it no longer is."""

from ..rules.regroups import Regroup
from ..sip import bodies, encoding
from ..sip import regroup as regroup_body
from ..sip.message import Message
from . import notices, urgent_notices
from .clients import Client
from .system import System


def can_read(system: System, client: Client) -> bool:
    """Neither an ordinary phone nor a client of Release 13 knows the regroup body."""
    return notices.takes_notices(system, client) and not system.profile.is_legacy(client.user)


def repeat(system: System, client: Client) -> None:
    """A client that has restarted no longer knows its regroups."""
    for regroup in client.regroups:
        send(system, client, regroup, removes=False)


def send(system: System, client: Client, regroup: Regroup, *, removes: bool) -> None:
    name = regroup.group.id

    def compose(client: Client) -> Message | None:
        # A repeated notice must not undo a later one.
        present = {other.group.id: other for other in system.regroups.of_device(client.user, client.groups)}
        if (name in present) if removes else (present.get(name) is not regroup):
            return None
        info = {"mcptt-request-uri": f"sip:{client.user}"}
        if regroup.criteria and not removes:
            info[encoding.CRITERIA] = regroup.criteria.text
        parts = {
            bodies.INFO: bodies.write_info(info),
            regroup_body.TYPE: regroup_body.write(regroup, removes=removes),
        }
        return Message(encoding.service_headers(system.profile.psi), parts)

    if can_read(system, client):
        urgent_notices.send(system, [client], compose)
