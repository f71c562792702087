"""Tells the parties of a running call that its urgency has changed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ..loop import in_slices
from ..rules.request import Request, Urgency
from ..sip import bodies, encoding
from ..sip.bodies import Info
from ..sip.invite import InviteDialog
from ..sip.message import Message
from . import emergency
from .party import Party

if TYPE_CHECKING:
    from .call import Call


def tell(call: Call, parties: Sequence[Party], info: Info, request: Request | None = None) -> None:
    """Sends mcptt-info in a re-INVITE that changes no media, with the alert indicator of any `request` behind it.

    A session that has not yet accepted its Connect is left out, since it would take a re-INVITE for a new call.
    """

    def send_slice(some: Sequence[Party]) -> None:
        for party in some:
            dialog = party.session.dialog if party.session and not party.invited else party.dialog
            if dialog and party.reads_info and party.has_leg and party in call.parties:
                alert = emergency.alert_info(call.system, request, party.user, call.group) if request else {}
                _send(call, party, dialog, info | alert)

    in_slices(parties, send_slice)


def _send(call: Call, party: Party, dialog: InviteDialog, info: Info) -> None:
    if call.profile.at_partner(party.user):
        dialog.send("INFO", bodies.compose(encoding.INFO_HEADERS, info))
        return
    request = replace(call.request, raises=Urgency.NORMAL)
    about = call.invitation_info(party, request)
    headers = call.priority_header()
    session = party.session

    def compose() -> Message:
        offer = session.offer(has_floor_control=call.arbitrates) if session else dialog.local_sdp
        return bodies.compose(headers, about | info, bodies.as_later_offer(offer))

    dialog.reinvite(compose, call.id)
