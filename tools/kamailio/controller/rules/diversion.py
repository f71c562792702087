"""Where a private call goes next: forwarding and deflection (TS 23.379 10.7.5).

Each function takes the call's history, whose last hop is the user being called, and returns a longer one.
"""

from .private import users_of
from .profile import Profile, Right
from .request import History, Hop, Reason, Refusal, Request

IMMEDIATE_KIND = (Reason.IMMEDIATE, Reason.DEFLECTED_BEFORE_RINGING)


def begin(request: Request, callee: str) -> History:
    history = request.history if request.marked and request.history else (Hop(request.target),)
    return history if history[-1].target == callee else (*history, Hop(callee))


def forward(profile: Profile, caller: str, history: History, reason: Reason) -> History | None:
    """Returns None if the user does not forward calls for that reason."""
    user = profile.users.get(history[-1].target)
    condition = "immediate" if reason is Reason.IMMEDIATE else "no-answer"
    if not (user and Right.FORWARD in user.may and user.forward_when == condition and user.forward_to):
        return None
    return _checked(profile, caller, (*history, Hop(user.forward_to, reason)))


def deflect(profile: Profile, caller: str, history: History, target: str, *, ringing: bool) -> History:
    profile.users[history[-1].target].require(Right.DEFLECT)
    reason = Reason.DEFLECTED_WHILE_RINGING if ringing else Reason.DEFLECTED_BEFORE_RINGING
    return _checked(profile, caller, (*history, Hop(target, reason)))


def follow_partner(profile: Profile, caller: str, history: History, reported: History) -> History:
    """Accepts a partner's redirect. The partner has checked its own user's rights, but our limits still apply."""
    if reported[: len(history)] != history or not any(hop.reason for hop in reported[len(history) :]):
        raise Refusal(502, "the partner redirected the call without its history")
    return _checked(profile, caller, reported)


def _checked(profile: Profile, caller: str, history: History) -> History:
    target = history[-1].target
    earlier = {hop.target for hop in history[:-1]}
    user = next((user for user in users_of(profile, target, caller) if user not in earlier), None)
    if user is None:
        raise Refusal(482, f"the call leads back to {target}")
    reasons = [hop.reason for hop in history if hop.reason]
    immediate = sum(reason in IMMEDIATE_KIND for reason in reasons)
    if immediate > profile.max_forwardings:
        raise Refusal(480, f"more than {profile.max_forwardings} immediate forwardings")
    if len(reasons) - immediate > 1:
        raise Refusal(480, "more than one forwarding on no answer")
    return history if user == target else (*history, Hop(user))
