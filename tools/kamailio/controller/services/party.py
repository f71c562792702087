"""The devices in one call."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..loop import Timer
from ..nodes.api import Json
from ..rules.request import Request
from ..sip import bodies
from ..sip.invite import InviteDialog
from ..sip.message import NAT
from ..sip.received import Received
from .clients import Client

if TYPE_CHECKING:
    from .session import Session


@dataclass(eq=False)
class Party:
    user: str
    client: Client
    leg: str
    """The id of the party's leg on the node."""
    dialog: InviteDialog | None = None
    session: Session | None = None
    """The pre-established session through which the party is in the call, if it has no dialog."""
    reads_info: bool = True
    """Whether it may be sent mcptt-info. An ordinary phone refuses any body but SDP."""
    keyed_offer: str = ""
    """Its offer, if that has SDES keys. The node gives its own key only in reply to those."""
    key_management: str = ""
    """The line of its SDP that has its key for a private call. The node keeps no such line, so we pass it on."""
    has_media: bool = True
    """It has none between an INVITE without SDP and the answer in its ACK."""
    has_leg: bool = True
    """A party on a session has none while it is rung by re-INVITE, or waits for its callee to answer."""
    awaits_connect: bool = False
    """Whether we have accepted its REFER for a private call, and so must tell it if the call fails."""
    invited: bool = False
    """Whether we have called the party and it has not answered yet."""
    asked: Request | None = None
    """The party's request to join, if it came from a session that cannot take the call, and we called it back."""
    outcome: bodies.Info = field(default_factory=dict)
    """For our answer to its INVITE, the indicators that say what became of the alert or urgency that it asked for."""
    ringing: bool = False
    stop_ringing: Callable[[], None] = lambda: None
    """Cancels the re-INVITE with which it is rung on its session."""
    timer: Timer | None = None


class Parties:
    """A call's parties, in the order in which they came."""

    def __init__(self) -> None:
        self._by_leg: dict[str, Party] = {}
        self._by_user: dict[str, list[Party]] = {}

    def __iter__(self) -> Iterator[Party]:
        return iter(self._by_leg.values())

    def __len__(self) -> int:
        return len(self._by_leg)

    def __contains__(self, party: Party) -> bool:
        return party.leg in self._by_leg

    @property
    def user_count(self) -> int:
        return len(self._by_user)

    def with_leg(self, leg: str) -> Party | None:
        return self._by_leg.get(leg)

    def of(self, user: str) -> Sequence[Party]:
        return tuple(self._by_user.get(user, ()))

    def on(self, client: Client) -> Party | None:
        return next((party for party in self.of(client.user) if party.client.is_same_device(client)), None)

    def add(self, party: Party) -> None:
        self._by_leg[party.leg] = party
        self._by_user.setdefault(party.user, []).append(party)

    def remove(self, party: Party) -> None:
        del self._by_leg[party.leg]
        self._by_user[party.user].remove(party)
        if not self._by_user[party.user]:
            del self._by_user[party.user]

    def rename(self, party: Party, user: str) -> None:
        self.remove(party)
        party.user = user
        self.add(party)


@dataclass(frozen=True)
class Arrival:
    """How a client comes into a call: by an INVITE of its own, or from its pre-established session."""

    client: Client
    invite: Received
    """For a session, this is the INVITE that its REFER stands for."""
    dialog: InviteDialog | None = None
    session: Session | None = None

    @property
    def offer(self) -> str:
        return self.invite.parts.get(bodies.SDP, "")


def media_fields(message: Received) -> Json:
    """The fields of a leg or a session that follow from a message with the client's SDP."""
    return {"sdp": bodies.sdp(message)} | ({"nat_ip": message.header(NAT)} if message.header(NAT) else {})
