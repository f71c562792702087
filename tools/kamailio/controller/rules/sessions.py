"""How a call reaches a client on its pre-established session (TS 23.379 10.5), and why it ends there."""

from enum import Enum, IntEnum, auto

from .profile import Group
from .request import AnswerMode, Refusal, Request, Service

PRIVATE_HEARING_PRIORITY = 255


class Way(Enum):
    CONNECT = auto()
    """Connect alone, without SIP."""
    REINVITE = auto()
    """A re-INVITE in the session's dialog, and Connect once the client has answered it."""
    INVITE = auto()
    """A dialog of its own, as if the client had no session."""


class Cause(IntEnum):
    """The Reason Cause of Disconnect (TS 24.380 8.3.3.11)."""

    BUSY = 0
    INACTIVITY = 4
    NOBODY_LEFT = 5
    GROUP_CALL_EXPIRED = 7
    PRIVATE_CALL_EXPIRED = 8


def way_of_private_call(request: Request, mode: AnswerMode | None, *, has_floor_control: bool) -> Way:
    """Chooses by what the callee must be told. `mode` is the answer mode of the invitation.

    Connect names only the caller. It cannot say that the call is to be hidden, replaces another, or has no floor.
    """
    if request.service is Service.AMBIENT or request.replaces:
        return Way.INVITE
    by_hand = mode is AnswerMode.MANUAL or request.service is Service.FIRST_TO_ANSWER
    return Way.REINVITE if by_hand or request.announces_transfer or not has_floor_control else Way.CONNECT


def hearing_priority(group: Group | None) -> int:
    """Among calls of one urgency, a simultaneous session hears a private call first, and then groups by priority."""
    return group.rules.priority if group else PRIVATE_HEARING_PRIORITY


def cause_of(why: Refusal) -> Cause | None:
    """The cause of a call's end that no timer has brought about. There is none for a fault of the server."""
    if why.status in (486, 603):
        return Cause.BUSY
    return None if why.status in (500, 503) else Cause.NOBODY_LEFT
