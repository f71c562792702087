"""A group's settings for starting and ending its calls, and its rank among groups (TS 23.379 A.4)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from .places import Area
from .toml_table import Table

CODECS = ("amr-wb", "amr-wb-octet", "opus", "pcmu", "pcma")


@dataclass(frozen=True)
class Acknowledged:
    """Whose answers the speech waits for. With the defaults it waits for nobody."""

    least: int = 0
    """The least number of members, besides the initiator."""
    members: frozenset[str] = frozenset()
    area: Area | None = None
    timeout_s: float = 10
    proceeds: bool = False
    """Whether the call goes ahead when acknowledgements are missing."""


@dataclass(frozen=True)
class CallRules:
    min_affiliated: int = 0
    required: frozenset[str] = frozenset()
    """The members without whose affiliation no call starts."""
    acknowledged: Acknowledged = field(default_factory=Acknowledged)
    priority: int = 0
    preempts: bool = False
    preemptible: bool = True
    ends_with_initiator: bool = False
    min_remaining: int = 0


def read(table: Table, names: list[str], areas: Mapping[str, Area], id_of: Callable[[str], str]) -> CallRules:
    """`names` are the members. Ad hoc groups have none yet, so their settings cannot name or count any."""
    acknowledged = table.table("acknowledged")
    area = acknowledged.choice("area", *areas) if "area" in acknowledged and areas else None
    if "area" in acknowledged and not areas:
        acknowledged.fail("area", "must name one of the [areas], and the profile has none")
    rules = CallRules(
        min_affiliated=table.count("min_affiliated", 0, 0, len(names)),
        required=frozenset(map(id_of, table.choices("required", names, []))),
        acknowledged=Acknowledged(
            least=acknowledged.count("least", 0, 0, max(len(names) - 1, 0)),
            members=frozenset(map(id_of, acknowledged.choices("members", names, []))),
            area=areas[area] if area else None,
            timeout_s=acknowledged.seconds("timeout_s", Acknowledged.timeout_s, 120),
            proceeds=acknowledged.choice("otherwise", "abandon", "proceed") == "proceed",
        ),
        priority=table.count("priority", 0, 0, 255),
        preempts=table.get("preempts", bool, False),
        preemptible=table.get("preemptible", bool, True),
        ends_with_initiator=table.get("ends_with_initiator", bool, False),
        min_remaining=table.count("min_remaining", 0, 0, len(names)),
    )
    acknowledged.finish()
    for key in ("min_affiliated", "required", "acknowledged"):
        if key in table and table.holds("kind", str) and table.get("kind", str) == "chat":
            table.fail(key, "is for a prearranged group, since nobody is invited to a chat call")
    return rules


def check_shared(table: Table, *, is_host: bool, is_direct: bool) -> None:
    """Checks a group that is shared with a partner.

    The host knows who is affiliated there. It sees each user's answer and departure only if the media are direct.
    """
    for key in ("min_affiliated", "required", "acknowledged", "ends_with_initiator", "min_remaining"):
        if key in table and not is_host:
            table.fail(key, "is set only by the host of a shared group")
        if key in table and not is_direct and key not in ("min_affiliated", "required"):
            table.fail(key, 'needs media = "direct" for each partner with which the group is shared')


@dataclass(frozen=True)
class AdHocSettings:
    enabled: bool
    hang_s: float
    longest_call_s: float
    max_selected: int
    """The most members that criteria may select, besides the initiator."""
    preconfigured_group: str | None
    """The group whose keys and options the clients are to use."""
    codec: str | None
    """The only codec of an ordinary call's legs, apart from those on sessions. Without one, the node chooses."""
    rules: CallRules

    @classmethod
    def read(
        cls, table: Table, groups: Table, areas: Mapping[str, Area], id_of: Callable[[str], str]
    ) -> "AdHocSettings":
        preconfigured = table.get("preconfigured_group", str, "")
        if "preconfigured_group" in table and preconfigured not in groups:
            table.fail("preconfigured_group", f"names {preconfigured!r}, which is not a group")
        settings = cls(
            enabled=table.get("enabled", bool, True),
            hang_s=table.seconds("hang_s", 30),
            longest_call_s=table.seconds("longest_call_s", 3600),
            max_selected=table.count("max_selected", 100, 1, 1000),
            preconfigured_group=id_of(preconfigured) if preconfigured else None,
            codec=table.choice("codec", *CODECS) if "codec" in table else None,
            rules=read(table, [], areas, id_of),
        )
        table.finish()
        return settings
