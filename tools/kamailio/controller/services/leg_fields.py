"""What the profile says about a call and its legs, as fields of the node's API."""

from ..nodes.api import Json
from ..rules.profile import Group, Profile
from ..rules.request import Request


def timers_ms(hang_s: float, longest_call_s: float) -> Json:
    return {"t4": round(hang_s * 1000), "max_duration": round(longest_call_s * 1000)}


def of_user(profile: Profile, user: str, group: Group | None) -> Json:
    """The fields of a leg that do not depend on how it comes into the call."""
    fields: Json = {}
    if group:
        fields |= {"priority": group.members[user], "receive_only": user in group.receive_only}
    return fields


def of_phone(profile: Profile, user: str) -> Json:
    """An ordinary phone asks for the floor by key or by voice, unless its SDP turns out to have a floor line."""
    return {"ptt": profile.users[user].ptt}


def of_alias(request: Request) -> Json:
    return {"alias": f"sip:{request.alias}"} if request.alias else {}


def of_group(group: Group) -> Json:
    """The fields of a group's call."""
    return {
        "group": f"sip:{group.id}",
        "floor": {"mode": group.floor_mode, "max_talkers": group.max_talkers},
        "timers_ms": timers_ms(0, 0) if group.chat else timers_ms(group.hang_s, group.longest_call_s),
    }
