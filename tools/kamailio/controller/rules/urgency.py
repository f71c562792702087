"""Who may raise and cancel an emergency or imminent peril (TS 23.379 10.6.2.6, 10.7.2.4)."""

from .profile import Group, Profile, Right
from .request import Refusal, Request, Urgency, Warn

TO_RAISE = {Urgency.EMERGENCY: Right.EMERGENCY, Urgency.IMMINENT_PERIL: Right.IMMINENT_PERIL}
TO_CANCEL = {Urgency.EMERGENCY: Right.CANCEL_EMERGENCY, Urgency.IMMINENT_PERIL: Right.CANCEL_IMMINENT_PERIL}


def after(profile: Profile, request: Request, present: Urgency, group: Group | None) -> Urgency:
    """Checks the caller's rights, and returns the urgency after the request. A partner has checked its own user."""
    user = profile.users.get(request.caller)
    if present in request.cancels:
        if user:
            user.require(TO_CANCEL[present])
        present = Urgency.NORMAL
    if request.raises:
        right = TO_RAISE[request.raises]
        if user:
            user.require(right)
        if request.raises not in (group.allows if group else (Urgency.EMERGENCY,)):
            raise Refusal(403, f"{right} is not allowed in {group.id if group else 'a private call'}", Warn.NOT_ALLOWED)
    return max(present, request.raises)
