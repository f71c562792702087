"""Selects users by criteria, for ad hoc calls and regroups (TS 23.379 10.19.3.1.5, 10.6.2.12).

`call-participants-criterias` is a list of terms with commas between them, and the standard leaves their meaning to the
server. Here, terms of one kind are alternatives, and a user must meet one term of each kind that is given.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from .places import Area, Circle, Location
from .profile import Profile, Right
from .request import Refusal, Warn

MAX_CHARACTERS = 1000
MAX_TERMS = 20
KINDS = ("tag", "area", "near", "affiliated", "member", "alias")


@dataclass(frozen=True)
class Criteria:
    text: str
    """The terms as they are passed on to the users who meet them."""
    tags: frozenset[str]
    areas: tuple[Area, ...]
    affiliated: frozenset[str]
    member_of: frozenset[str]
    aliases: frozenset[str]

    def are_met(self, profile: Profile, user: str, affiliations: Collection[str], location: Location | None) -> bool:
        return (
            (not self.tags or not self.tags.isdisjoint(profile.users[user].tags))
            and (not self.affiliated or not self.affiliated.isdisjoint(affiliations))
            and (not self.member_of or not self.member_of.isdisjoint(profile.memberships[user]))
            and (not self.aliases or any(user in profile.aliases[name].holders.users for name in self.aliases))
            and (not self.areas or any(area.contains(location) for area in self.areas))
        )

    def candidates(self, profile: Profile, located: Collection[str]) -> Collection[str]:
        """The users who could meet the criteria, so that not all need be tried. `located` have reported a location."""
        if self.aliases:
            return {user for name in self.aliases for user in profile.aliases[name].holders.users}
        if groups := self.affiliated or self.member_of:
            return {user for group in groups for user in profile.groups[group].members if user in profile.users}
        if self.tags:
            return {user for tag in self.tags for user in profile.users_by_tag[tag]}
        return located


def parse(profile: Profile, text: str, requester: str) -> Criteria:
    """A term without a kind is a tag. An unknown name is refused, since a misspelt one would leave users out."""
    terms = terms_of(text).split(",")
    if terms == [""] or len(terms) > MAX_TERMS or len(text) > MAX_CHARACTERS:
        raise _refusal(f"criteria have from 1 to {MAX_TERMS} terms, and at most {MAX_CHARACTERS} characters")
    values: dict[str, list[str]] = {kind: [] for kind in KINDS}
    for term in terms:
        kind, _, value = term.partition(":") if ":" in term else ("tag", "", term)
        if kind not in KINDS:
            raise _refusal(f"the kind of the criterion {term} is none of: {', '.join(KINDS)}")
        values[kind].append(value.strip())
    if values["near"]:
        # Whoever may draw any circle can find out where a user is.
        if requester not in profile.users:
            raise _refusal("a partner's user can name only the areas of the profile")
        profile.users[requester].require(Right.ASK_LOCATION)
        if profile.users[requester].locates is not None:
            raise Refusal(403, f"{requester} may locate only some users", Warn.NO_LOCATION_REQUEST)

    def ids(kind: str) -> list[str]:
        names = (value.removeprefix("sip:").partition("@") for value in values[kind])
        return [f"{name}@{domain.lower() or profile.domain}" for name, _, domain in names]

    named_areas = [profile.areas[name] for name in _known(values["area"], profile.areas, "area")]
    return Criteria(
        text=",".join(terms),
        tags=_known(values["tag"], profile.users_by_tag, "tag"),
        areas=(*named_areas, *map(_near, values["near"])),
        affiliated=_known(ids("affiliated"), profile.groups, "group"),
        member_of=_known(ids("member"), profile.groups, "group"),
        aliases=_known(ids("alias"), profile.aliases, "alias"),
    )


def terms_of(text: str) -> str:
    """The text without the space around its terms, so that two texts can be compared."""
    return ",".join(" ".join(term.split()) for term in text.split(",") if term.strip())


def _known(names: list[str], known: Mapping[str, object], what: str) -> frozenset[str]:
    for name in names:
        if name not in known:
            raise _refusal(f"{name} is not a known {what}")
    return frozenset(names)


def _near(value: str) -> Area:
    problem = _refusal("near needs LATITUDE/LONGITUDE/METRES, such as near:52.52/13.4/500")
    try:
        latitude, longitude, radius_m = map(float, value.split("/"))
    except ValueError:
        raise problem from None
    circle = Circle(latitude, longitude, radius_m)
    if not circle.is_valid:
        raise problem
    return Area(circle)


def _refusal(cause: str) -> Refusal:
    return Refusal(403, cause, Warn.NO_PARTICIPANTS)
