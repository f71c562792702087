"""When a group call may start, how long its speech waits, and when it must end (TS 23.379 10.6.2.3).

None of these rules applies to an emergency or imminent peril call, so the services do not ask about one.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum, auto

from .broadcasts import USER_BROADCAST
from .places import Location
from .profile import Group
from .request import Refusal, Warn


def check_affiliations(group: Group, affiliated: Collection[str]) -> None:
    """`affiliated` are the members who could be in the call, with its initiator."""
    rules = group.rules
    if len(affiliated) < rules.min_affiliated:
        cause = f"{group.id} needs {rules.min_affiliated} affiliated members for a call"
        raise Refusal(480, cause, Warn.ABANDONED)
    # A temporary group borrows its settings, which may name users who are not in it.
    if any(user in group.members and user not in affiliated for user in rules.required):
        raise Refusal(480, f"a required member of {group.id} is not affiliated", Warn.ABANDONED)


class Verdict(Enum):
    WAIT = auto()
    PROCEED = auto()
    ABANDON = auto()


@dataclass(frozen=True)
class Quorum:
    """The acknowledgements that one call needs. The initiator is in none of the sets here."""

    invited: frozenset[str]
    required: frozenset[str]
    least: int
    proceeds: bool

    @classmethod
    def of(cls, group: Group, invited: Collection[str], locations: Mapping[str, Location]) -> "Quorum":
        """A named member who is not affiliated is not waited for. In an ad hoc group, the initiator insists on it."""
        settings = group.rules.acknowledged
        required = settings.members if group.ad_hoc else settings.members.intersection(invited)
        if area := settings.area:
            required = required.union(user for user in invited if area.contains(locations.get(user)))
        return cls(frozenset(invited), required, settings.least, settings.proceeds)

    def asks(self, user: str) -> bool:
        return self.least > 0 or user in self.required

    def is_met(self, present: set[str]) -> bool:
        return len(present) >= self.least and self.required <= present

    def missing(self, present: set[str]) -> list[str]:
        wanted = self.required | self.invited if len(present) < self.least else self.required
        return sorted(wanted - present)

    def verdict(self, present: set[str], ringing: set[str]) -> Verdict:
        """Speech waits only while an answer could change the outcome. After the time-out nobody counts as ringing."""
        if self.is_met(present):
            return Verdict.PROCEED
        if not self.proceeds:
            return Verdict.WAIT if self.is_met(present | ringing) else Verdict.ABANDON
        helpful = ringing - present if len(present) < self.least else (ringing - present) & self.required
        return Verdict.WAIT if helpful else Verdict.PROCEED


def reason_to_end(group: Group, remaining: int, *, initiator_has_left: bool) -> Refusal | None:
    """Why a call ends now that a member has left it, if the group's settings say that it does."""
    if initiator_has_left and group.rules.ends_with_initiator:
        return Refusal(200, "the initiator has left")
    if remaining < group.rules.min_remaining:
        return Refusal(200, f"fewer than {group.rules.min_remaining} members remain in the call")
    return None


def may_preempt(group: Group) -> bool:
    return group.rules.preempts or group.broadcast_kind == USER_BROADCAST


def outranks(group: Group, other: Group) -> bool:
    """Whether a device gives up a call of the other group for one of this group."""
    if group.broadcast_kind == USER_BROADCAST and not (other.chat or other.broadcast_kind):
        return other.rules.preemptible and other.rules.priority <= group.rules.priority
    return group.rules.preempts and other.rules.preemptible and group.rules.priority > other.rules.priority
