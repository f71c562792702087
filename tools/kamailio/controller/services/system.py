"""The state that the services share."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..nodes.node import Node
from ..rules.marks import Marks
from ..rules.profile import Profile
from ..sip.stack import Stack
from .clients import Clients

if TYPE_CHECKING:
    from .call import Call
    from .group import GroupCall
    from .group_state import GroupState
    from .listeners import Listeners
    from .regroup import Regroup
    from .session import Session
    from .transfer import Transfer


@dataclass
class System:
    profile: Profile
    nodes: list[Node]
    stack: Stack
    marks: Marks
    clients: Clients
    listeners: Listeners
    calls: dict[str, Call] = field(default_factory=dict)
    """All calls, by their id on their node."""
    calls_by_caller: dict[str, set[Call]] = field(default_factory=dict)
    group_calls: dict[str, GroupCall] = field(default_factory=dict)
    """The running group calls, by group."""
    ad_hoc_calls: set[GroupCall] = field(default_factory=set)
    group_states: dict[str, GroupState] = field(default_factory=dict)
    """The groups that are in an emergency or in imminent peril, by group."""
    regroups: dict[str, Regroup] = field(default_factory=dict)
    """The regroups, by the name of their temporary group."""
    sessions: dict[str, Session] = field(default_factory=dict)
    """The pre-established sessions, by their id on their node."""
    transfers: dict[str, Transfer] = field(default_factory=dict)
    """The transfers in progress, by the user who is being transferred."""

    def ad_hoc_groups_of(self, user: str) -> set[str]:
        return {call.group.id for call in self.ad_hoc_calls if user in call.group.members}

    def id_of(self, identity: str) -> str:
        """The id on a node of the call or session that has this session identity."""
        name, _, domain = identity.partition("@")
        return f"{domain}:{name}"
