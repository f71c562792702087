"""Keeps track of the users who meet some criteria, for as long as an ad hoc call or a regroup needs that."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..loop import after
from ..rules.criteria import Criteria

if TYPE_CHECKING:
    from .system import System

log = logging.getLogger(__name__)

OnChange = Callable[[set[str], set[str]], None]
"""Gets the users who have come to meet the criteria, and those who no longer do."""


@dataclass(eq=False)
class Selection:
    criteria: Criteria
    users: set[str]
    on_change: OnChange


class Selections:
    """Only our own users who are logged on meet criteria. A change costs one check of that user for each selection."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._watched: dict[Selection, None] = {}
        self._changed: set[str] = set()

    def select(self, criteria: Criteria) -> set[str]:
        candidates = criteria.candidates(self._system.profile, self._system.locations.shared)
        return {user for user in candidates if self._meets(user, criteria)}

    def watch(self, criteria: Criteria, on_change: OnChange) -> Selection:
        """The selection's `users` are those who meet the criteria now. `on_change` is called until `stop`."""
        selection = Selection(criteria, self.select(criteria), on_change)
        self._watched[selection] = None
        return selection

    def stop(self, selection: Selection) -> None:
        self._watched.pop(selection, None)

    def recheck(self, user: str) -> None:
        """Notes a change of a user's log-on, affiliations, aliases or location.

        The check runs in a later turn of the loop, so that no `on_change` runs in the middle of another procedure.
        """
        if self._watched and user in self._system.profile.users:
            if not self._changed:
                after(0, self._check_changed)
            self._changed.add(user)

    def _check_changed(self) -> None:
        changed = self._changed
        self._changed = set()
        for selection in list(self._watched):
            meeting = {user for user in changed if self._meets(user, selection.criteria)}
            entered = meeting - selection.users
            left = (changed - meeting) & selection.users
            if (entered or left) and selection in self._watched:
                selection.users = (selection.users | entered) - left
                try:
                    selection.on_change(entered, left)
                except Exception:
                    log.exception("a change in who meets %r was not carried out", selection.criteria.text)

    def _meets(self, user: str, criteria: Criteria) -> bool:
        system = self._system
        devices = system.clients.of(user)
        affiliations = {group for device in devices for group in device.groups}
        location = system.locations.shared.get(user)
        return bool(devices) and criteria.are_met(system.profile, user, affiliations, location)
