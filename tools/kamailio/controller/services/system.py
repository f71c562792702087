"""The state that the services share."""

from __future__ import annotations

import secrets
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from ..loop import Timer
from ..nodes.node import Node
from ..rules.awaited import Awaited
from ..rules.directory import Directory
from ..rules.emergency import Emergencies
from ..rules.locations import Locations
from ..rules.marks import Marks
from ..rules.profile import Profile
from ..rules.regroups import Regroups
from ..rules.request import Forwarding, Service
from ..sip.stack import Stack
from .clients import Client, Clients
from .selections import Selection, Selections

if TYPE_CHECKING:
    from .ad_hoc_alerts import AdHocAlert
    from .call import Call
    from .group import GroupCall
    from .group_state import GroupState
    from .listeners import Listeners
    from .locations import Enquiry
    from .partner.affiliations import PartnerAffiliations
    from .partner.outbox import Outbox
    from .partner.relayed import RelayedCall
    from .party import Party
    from .session import Session
    from .shared_floor import SharedFloor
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
    broadcasts: set[GroupCall] = field(default_factory=set)
    """The running broadcasts that outrank the calls of other groups."""
    ad_hoc_alerts: dict[str, AdHocAlert] = field(default_factory=dict)
    """The last ad hoc alert of each user who has raised one. It may have been cancelled."""
    group_states: dict[str, GroupState] = field(default_factory=dict)
    """The groups that are in an emergency or in imminent peril, by group."""
    emergency_timers: dict[tuple[str, str], Timer] = field(default_factory=dict)
    """The timers of the users' emergency states, by their purpose and their user."""
    location_enquiries: dict[str, Enquiry] = field(default_factory=dict)
    """The users whose devices, or whose system, have been asked for a location report."""
    shared_floors: dict[str, SharedFloor] = field(default_factory=dict)
    """One for each regroup that still has a call of a constituent group, by the name of its temporary group."""
    regroup_selections: dict[str, Selection] = field(default_factory=dict)
    """One for each regroup by criteria, by the name of its temporary group."""
    lost_regroups: dict[str, Timer] = field(default_factory=dict)
    """The timer of each regroup that its host has lost in a restart, and that we keep for its urgent call."""
    sessions: dict[str, Session] = field(default_factory=dict)
    """The pre-established sessions, by their id on their node."""
    transfers: dict[str, Transfer] = field(default_factory=dict)
    """The transfers in progress, by the user who is being transferred."""
    forwardings: dict[str, Forwarding] = field(default_factory=dict)
    """The settings that users have changed themselves since the controller started, by user."""
    outboxes: dict[str, Outbox] = field(default_factory=dict)
    """The MESSAGEs for each partner, by its domain."""
    relayed_calls: dict[tuple[str, str], RelayedCall] = field(default_factory=dict)
    """The calls of our users whose media go straight to a partner, by group and user."""
    run_id: str = field(default_factory=lambda: secrets.token_hex(6))
    """It differs after each start, and so shows a partner that we have lost our state."""
    partners_run_ids: dict[str, str] = field(default_factory=dict)
    partner_affiliations: PartnerAffiliations = field(init=False)
    awaited: Awaited = field(default_factory=Awaited)
    parties_by_user: dict[str, dict[Party, Call]] = field(default_factory=dict)
    """The parties of our own users, invited ones too, each with its call."""
    parties_by_identity: dict[str, dict[Party, Call]] = field(default_factory=dict)
    """The same parties, by the SIP identity of their device."""

    def parties_of(self, user: str) -> list[tuple[Party, Call]]:
        return list(self.parties_by_user.get(user, {}).items())

    def parties_at(self, device: Client) -> list[tuple[Party, Call]]:
        """A device's parties, including those from its earlier registrations and of its earlier users."""
        parties = self.parties_by_identity.get(device.address.identity, {})
        return [(party, call) for party, call in parties.items() if party.client.is_same_device(device)]

    def private_call_between(self, user: str, other: str) -> tuple[Call, Party, Party] | None:
        """The latest answered call between one of our users and another user, and their parties in that order."""
        for party, call in reversed(self.parties_of(user)):
            is_private = call.request.service in (Service.PRIVATE, Service.FIRST_TO_ANSWER)
            if is_private and call.connected and other != user and (others := call.parties.of(other)):
                return call, party, others[0]
        return None

    @cached_property
    def groups(self) -> Directory:
        return Directory(self.profile)

    @cached_property
    def regroups(self) -> Regroups:
        return Regroups(self.profile, self.groups)

    @cached_property
    def emergencies(self) -> Emergencies:
        return Emergencies(self.profile, self.groups)

    @cached_property
    def locations(self) -> Locations:
        return Locations(self.profile)

    @cached_property
    def selections(self) -> Selections:
        return Selections(self)

    def shared_floor_of(self, group: str) -> SharedFloor | None:
        return self.shared_floors.get(self.regroups.in_place_of(group))

    def ad_hoc_groups_of(self, user: str) -> set[str]:
        return {call.group.id for call in self.ad_hoc_calls if user in call.group.members}

    def id_of(self, identity: str) -> str:
        """The id on a node of the call or session that has this session identity."""
        name, _, domain = identity.partition("@")
        return f"{domain}:{name}"
