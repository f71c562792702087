"""Whether a callee is asked to answer automatically or by hand (TS 23.379 10.7.2.2)."""

from dataclasses import replace

from .profile import Profile
from .request import AnswerMode, Refusal, Request, Service, Warn

WARNINGS = {
    AnswerMode.AUTO: Warn.NO_AUTOMATIC_ANSWER,
    AnswerMode.MANUAL: Warn.NO_MANUAL_ANSWER,
    AnswerMode.FORCE: Warn.NO_FORCED_ANSWER,
}


def checked(profile: Profile, request: Request) -> Request:
    """Returns a private call's request with the mode that the caller may ask for, or refuses it."""
    asked = request.answer_mode
    caller = profile.users.get(request.caller)
    only_manual = replace(request, answer_mode=asked if asked is AnswerMode.MANUAL else None)
    # A marked call repeats the mode of an earlier call, and a partner's user has no rights in our profile.
    if not asked or not caller or request.marked:
        return only_manual
    # Many clients ask for automatic answer in every call, so that is refused only if the profile lists the modes.
    if caller.answer_modes is None and asked is not AnswerMode.FORCE:
        return only_manual
    if asked not in (caller.answer_modes or ()):
        raise Refusal(403, f"{caller.id} may not ask for the answer mode {asked}", WARNINGS[asked])
    return request


def for_callee(request: Request, *, answers_automatically: bool) -> AnswerMode:
    """The mode of an invitation. The last argument is the callee's own setting.

    The caller's right to call the target of a forwarding is not checked, so it cannot make that target answer.
    """
    if request.answer_mode and request.service is Service.PRIVATE and not request.marked:
        return request.answer_mode
    by_hand = request.answer_mode is AnswerMode.MANUAL or not answers_automatically
    return AnswerMode.MANUAL if by_hand else AnswerMode.AUTO
