"""Who has one functional alias active (TS 23.280 10.13)."""

from collections.abc import Sequence


class Holders:
    """A standing user, whom the profile names, holds the alias without asking whenever there is room.

    Any other holder has activated it, and comes before the standing users, since it is known to be logged on.
    """

    def __init__(self, standing: Sequence[str], limit: int) -> None:
        self._standing = tuple(dict.fromkeys(standing))
        self._limit = limit
        self._activated: list[str] = []
        self._withdrawn: set[str] = set()
        """The standing users who have deactivated the alias."""
        self._refused: set[str] = set()
        """The users whose last request found no room."""

    @property
    def users(self) -> list[str]:
        """The holders, the preferred one first."""
        standing = [user for user in self._standing if user not in self._withdrawn and user not in self._activated]
        return (self._activated + standing)[: self._limit]

    def has_refused(self, user: str) -> bool:
        return user in self._refused

    def activate(self, user: str, *, takes_over: bool) -> None:
        """A take-over displaces the last standing user, or if none is left, the user who activated the alias first."""
        users = self.users
        self._refused.discard(user)
        if user in users:
            return
        if len(users) < self._limit and user in self._standing:
            self._withdrawn.discard(user)
        elif len(users) < self._limit or takes_over:
            self._activated = [*self._activated, user][-self._limit :]
        else:
            self._refused.add(user)

    def deactivate(self, user: str) -> None:
        self.reset(user)
        if user in self._standing:
            self._withdrawn.add(user)

    def reset(self, user: str) -> None:
        """Forgets all that the user has asked for."""
        if user in self._activated:
            self._activated.remove(user)
        self._withdrawn.discard(user)
        self._refused.discard(user)
