"""Where a private call goes next: forwarding and deflection (TS 23.379 10.7.5).

A diversion takes the call's history, whose last hop is the user being called, and returns a longer one.
"""

from collections.abc import Mapping

from .private import check_reach, users_of
from .profile import Profile, Right
from .request import Forwarding, History, Hop, Reason, Refusal, Request

IMMEDIATE_KIND = (Reason.IMMEDIATE, Reason.DEFLECTED_BEFORE_RINGING)


def begin(request: Request, callee: str) -> History:
    history = request.history if request.marked and request.history else (Hop(request.target),)
    return history if history[-1].target == callee else (*history, Hop(callee))


def forward(
    profile: Profile, caller: str, history: History, reason: Reason, changes: Mapping[str, Forwarding]
) -> History | None:
    """Returns None if the user does not forward calls for that reason. `changes` override the profile's settings."""
    user = profile.users.get(history[-1].target)
    if not (user and Right.FORWARD in user.may):
        return None
    setting = changes.get(user.id, Forwarding(user.forward_when, user.forward_to))
    if setting.when != ("immediate" if reason is Reason.IMMEDIATE else "no-answer") or not setting.to:
        return None
    return _checked(profile, caller, (*history, Hop(setting.to, reason)))


def changed(profile: Profile, user: str, asked: Forwarding) -> Forwarding:
    """Checks a user's own change of its forwarding (10.7.5.2.1), and returns the new setting.

    A forwarded call skips the lists of permitted users, so the user may only name a target that it may call itself.
    """
    profile.users[user].require(Right.FORWARD)
    profile.users[user].require(Right.CHANGE_FORWARDING)
    if not asked.to:
        return asked
    target = profile.mcptt_id(asked.to)
    for callee in users_of(profile, target, user):
        check_reach(profile, Request(user, target), target, callee)
    return Forwarding(asked.when, target)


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
