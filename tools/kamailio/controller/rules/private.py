"""Who may call whom, and transfer to whom (TS 23.379 10.7, 10.14, 10.15)."""

from .profile import Profile, Right, includes
from .request import Refusal, Request, Warn, domain_of


def users_of(profile: Profile, target: str, caller: str) -> tuple[str, ...]:
    """The users that a target stands for, the preferred one first. A partner resolves its own names."""
    if alias := profile.aliases.get(target):
        if users := tuple(user for user in alias.holders.users if user != caller):
            return users
        raise Refusal(480, f"nobody else has the alias {target} active", Warn.NO_CALLEE)
    if target == caller:
        raise Refusal(482, f"the call leads back to {caller}")
    if target in profile.users or profile.at_partner(target):
        return (target,)
    raise Refusal(404, f"{target} is not a known user or alias", Warn.NO_CALLEE)


def check_alias(profile: Profile, request: Request) -> None:
    """Checks that the caller has the alias active that it uses. A partner is trusted for aliases in its own domain."""
    if request.alias is None:
        return
    if profile.at_partner(request.caller):
        active = domain_of(request.alias) == domain_of(request.caller)
    else:
        active = request.alias in profile.aliases and request.caller in profile.aliases[request.alias].holders.users
    if not active:
        raise Refusal(403, f"{request.caller} does not have the alias {request.alias} active", Warn.NOT_ALLOWED)


def callee(profile: Profile, request: Request) -> str:
    """The user whom a private call rings first.

    Pass the request through `Marks.verify` before, since a mark skips the checks.
    """
    if profile.at_partner(request.caller) and domain_of(request.target) != profile.domain:
        raise Refusal(403, "calls are not carried from one partner to another")
    user = users_of(profile, request.target, request.caller)[0]
    if not request.marked:
        if caller := profile.users.get(request.caller):
            caller.require(Right.PRIVATE_CALL)
        check_reach(profile, request, request.target, user)
    return user


def first_to_answer(profile: Profile, request: Request) -> dict[str, str]:
    """The users to ring, each with the first listed name that stands for it.

    Those whom the caller may not call are left out, and the call is refused only if nobody remains.
    """
    _require_local(profile, request, Right.FIRST_TO_ANSWER)
    targets = request.listed or (request.target,)
    if len(targets) > profile.max_listed:
        raise Refusal(403, f"more than {profile.max_listed} users are listed")
    users: dict[str, str] = {}
    refusals: list[Refusal] = []
    for target in targets:
        try:
            candidates = users_of(profile, target, request.caller)
        except Refusal as refusal:
            refusals.append(refusal)
            continue
        for user in candidates:
            try:
                check_reach(profile, request, target, user)
                users.setdefault(user, target)
            except Refusal as refusal:
                refusals.append(refusal)
    if not users:
        first = refusals[0]
        raise Refusal(403, first.cause, Warn.MAY_CALL_NONE_LISTED) if first.status == 403 else first
    return users


def sole_target(profile: Profile, request: Request, right: Right) -> str:
    """The other party of ambient listening or of a call-back request, neither of which is ever diverted."""
    _require_local(profile, request, right)
    user = users_of(profile, request.target, request.caller)[0]
    check_reach(profile, request, request.target, user)
    return user


def transfer_target(profile: Profile, transferor: str, transferee: str, target: str) -> str:
    """The user whom the transferee is asked to call (10.7.6.2.1).

    A partner has already checked the rights of its own user.
    """
    if user := profile.users.get(transferor):
        user.require(Right.TRANSFER)
        if not includes(user.transfers_to, target):
            raise Refusal(403, f"{transferor} may not transfer to {target}", Warn.NO_TRANSFER)
    if target == transferee:
        raise Refusal(482, f"the call leads back to {transferee}")
    for candidate in users_of(profile, target, transferee):
        if candidate != transferor:
            return candidate
    raise Refusal(482, f"the call leads back to {transferor}")


def _require_local(profile: Profile, request: Request, right: Right) -> None:
    if any(map(profile.at_partner, (request.caller, request.target, *request.listed))):
        raise Refusal(403, f"{right} is not offered with a partner system")
    profile.users[request.caller].require(right)


def check_reach(profile: Profile, request: Request, target: str, user: str) -> None:
    """The lists of both users must allow the call, and so must those of the aliases in use."""
    for origin in (profile.users.get(request.caller), profile.aliases.get(request.alias or "")):
        if origin and not includes(origin.calls, target, user):
            raise Refusal(403, f"{request.alias or request.caller} may not call {target}", Warn.MAY_NOT_CALL_USER)
    for destination in (profile.users.get(user), profile.aliases.get(target)):
        if destination and not includes(destination.takes_from, request.caller, request.alias):
            number = Warn.NOT_CALLED_BY_THIS_USER if destination.takes_from else Warn.MAY_NOT_BE_CALLED
            raise Refusal(403, f"{target} takes no calls from {request.alias or request.caller}", number)
