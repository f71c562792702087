"""The SDP that a call exchanges with a party, and the keys in it that the node does not keep."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..nodes.api import Json
from ..sip import bodies
from ..sip.received import Received
from .party import Party, media_fields

if TYPE_CHECKING:
    from .call import Call


def for_party(call: Call, party: Party) -> str:
    """Our SDP for a party. Read it just before sending, since it says whether the floor has been granted."""
    call.node.pin()
    path = call.leg_path(party)
    leg = call.node.patch(path, {"sdp": party.keyed_offer}) if party.keyed_offer else call.node.get(path)
    return with_peers_key(call, party, leg["local_sdp"])


def with_peers_key(call: Call, party: Party, description: str) -> str:
    return bodies.with_session_attribute(description, peers_key(call, party))


def peers_key(call: Call, party: Party) -> str:
    """The line of SDP with the other party's key in a private call. A group's members have their key beforehand."""
    if call.group or not call.end_to_end:
        return ""
    return next((other.key_management for other in call.parties if other is not party and other.key_management), "")


def take_offer(party: Party, message: Received) -> Json:
    """Notes the keys in a party's offer, and returns the fields that give the offer to its leg."""
    fields = media_fields(message)
    party.key_management = bodies.key_management(fields["sdp"])
    party.keyed_offer = fields["sdp"] if "a=crypto:" in fields["sdp"] else ""
    return fields
