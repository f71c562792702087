"""What the services share."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..nodes.node import Node
from ..rules.marks import Marks
from ..rules.profile import Profile
from ..sip.stack import Stack

if TYPE_CHECKING:
    from .call import Call
    from .group import GroupCall
    from .group_state import GroupState
    from .regroup import Regroup
    from .session import Session
    from .transfer import Transfer


@dataclass
class System:
    profile: Profile
    nodes: list[Node]
    stack: Stack
    marks: Marks
    calls: dict[str, Call] = field(default_factory=dict)
    """By their id on their node."""
    group_calls: dict[str, GroupCall] = field(default_factory=dict)
    """By group."""
    group_states: dict[str, GroupState] = field(default_factory=dict)
    """By group, for those in an emergency or in imminent peril."""
    regroups: dict[str, Regroup] = field(default_factory=dict)
    """By the name of the temporary group."""
    sessions: dict[str, Session] = field(default_factory=dict)
    """By user."""
    transfers: dict[str, Transfer] = field(default_factory=dict)
    """By the user who is being transferred."""
