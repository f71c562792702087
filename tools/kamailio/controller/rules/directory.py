"""The groups that exist now: those of the profile, the temporary groups of regroups, and ad hoc groups."""

from .profile import Group, Profile


class Directory:
    def __init__(self, profile: Profile) -> None:
        self._groups = dict(profile.groups)

    def __contains__(self, name: str) -> bool:
        return name in self._groups

    def get(self, name: str) -> Group | None:
        return self._groups.get(name)

    def lasting(self, name: str) -> Group | None:
        """The group of that name, unless it is an ad hoc group. Only such a group has affiliations and alerts."""
        group = self._groups.get(name)
        return group if group and not group.ad_hoc else None

    def put(self, group: Group) -> None:
        """Adds a group that is not in the profile, or replaces it when its members have changed."""
        self._groups[group.id] = group

    def remove(self, name: str) -> None:
        self._groups.pop(name, None)
