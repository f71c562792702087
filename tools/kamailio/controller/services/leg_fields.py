"""What the profile says about a call and its legs, as fields of the node's API."""

from ..nodes.api import Json
from ..rules import partners
from ..rules.call_options import CallOptions
from ..rules.profile import Group, Profile
from ..rules.request import Request
from ..sip import bodies, partner
from ..sip.message import NAT
from ..sip.received import Received

BETWEEN_NODES: Json = {"codec": "amr-wb", "payload_type": 97}
"""The format of speech between two nodes. Each node converts its own members' speech to and from it."""


def of_call(options: CallOptions, hang_s: float, longest_call_s: float, floor: Json | None = None) -> Json:
    """A time of 0 stands for no limit."""
    return {
        "record": options.record,
        "end_to_end": options.end_to_end,
        "floor": {"queue_depth": options.queue_depth, "ask_acks": options.ask_acks} | (floor or {}),
        "timers_ms": options.timers_ms | {"t4": round(hang_s * 1000), "max_duration": round(longest_call_s * 1000)},
        "counters": options.counters,
    }


def of_group(group: Group) -> Json:
    """The fields of a group's call."""
    floor = {"mode": group.floor_mode, "max_talkers": group.max_talkers, "buffer_ms": group.buffer_ms}
    if group.broadcast_override:
        floor["broadcast_override"] = True
    limits = (0.0, 0.0) if group.chat else (group.hang_s, group.longest_call_s)
    return of_call(group.options, *limits, floor) | {"group": f"sip:{group.id}", "mix": group.mix}


def of_user(profile: Profile, user: str, group: Group | None) -> Json:
    """The fields of a leg that do not depend on how it comes into the call.

    Those that have the node's default are left out, which keeps the batch for a large group short.
    """
    fields: Json = {}
    preemptive = False
    if local := profile.users.get(user):
        options = local.options
        fields = {"legacy": options.legacy, "privacy": options.privacy, "hide_location": not options.shares_location}
        if options.hears != "both":
            fields["hears"] = options.hears
        preemptive = options.preemptive
    if group:
        fields |= {
            "priority": group.members[user],
            "receive_only": user in group.receive_only,
            "dispatcher": user in group.dispatchers,
        }
        if not group.ad_hoc:
            preemptive = user in group.preemptive
    if preemptive:
        fields["class"] = "preemptive"
    return {name: value for name, value in fields.items() if value}


def of_device(profile: Profile, user: str) -> Json:
    """The fields that belong to the client's ports, and so to its session if it has one."""
    local = profile.users.get(user)
    key = local.options.floor_key if local else None
    return {"user": f"sip:{user}"} | ({"floor_key": key} if key else {})


def of_phone(profile: Profile, user: str) -> Json:
    """An ordinary phone asks for the floor by key or by voice, unless its SDP turns out to have a floor line."""
    return {"ptt": profile.users[user].options.ptt}


def of_partner(profile: Profile, group: Group, domain: str) -> Json:
    """The leg that leads to a partner. At the host, its rights are the highest that a member there can have."""
    fields = {"user": f"sip:{partners.server_of(domain)}"} | BETWEEN_NODES
    if partners.host_of(profile, group.id):
        # The priority only goes into our SDP, where the host's leg would otherwise be limited by it.
        return fields | {"role": "upstream", "priority": 255}
    members = set(partners.members_at(group, domain))
    is_named = domain not in group.undisclosed - group.limited
    rank = "preemptive" if members.intersection(group.preemptive) else "ordinary"
    return fields | {
        "role": "downstream",
        "priority": max((group.members[member] for member in members), default=0) if is_named else 255,
        "class": max(group.allows).name.lower() if group.allows else rank,
        "dispatcher": not members.isdisjoint(group.dispatchers),
        "receive_only": is_named and members.issubset(group.receive_only),
    }


def of_partners_user(message: Received) -> Json:
    """The leg of a user whose media come straight from its handset, and whose floor messages from its own node."""
    fields: Json = {"hide_location": True, "privacy": bodies.is_true(bodies.info(message).get(partner.PRIVACY))}
    return fields | ({"nat_rules": {"media_only": True}} if message.header(NAT) else {})


def of_alias(request: Request) -> Json:
    return {"alias": f"sip:{request.alias}"} if request.alias else {}
