"""Emergency alerts and the users' own emergency states (TS 23.379 10.6.2.6.1, 10.6.2.6.3)."""

from dataclasses import dataclass

from .directory import Directory
from .groups import check_member
from .profile import AlertRight, Group, Profile, Right
from .request import Refusal, Request, Urgency, Warn


@dataclass(frozen=True, eq=False)
class Alert:
    """One raising of an alert. An alert that is raised again is a new object, and so is delivered again."""

    sender: str
    target: str
    """A user, or a group that is not ad hoc."""
    ad_hoc_group: str | None = None
    """The group of the ad hoc alert that this is a part of."""


class Emergencies:
    """The outstanding alerts, and the users who are in the emergency state.

    Only our own users have a state here. A user has at most one alert for each target.
    """

    def __init__(self, profile: Profile, groups: Directory) -> None:
        self._profile = profile
        self._groups = groups
        self._by_sender: dict[str, dict[str, Alert]] = {}
        self._by_target: dict[str, dict[str, Alert]] = {}
        self._declared_in: dict[str, set[str | None]] = {}
        """For each user in the emergency state, the groups in which it has shown that. None is any other call."""

    def is_in_emergency(self, user: str) -> bool:
        return user in self._declared_in

    def holds_in(self, user: str, group: Group | None) -> bool:
        """Whether the user's emergency state applies in a call of this group, or in a private call."""
        return self.is_in_emergency(user) and (not group or Urgency.EMERGENCY in group.allows)

    def makes_urgent(self, request: Request, group: Group | None) -> bool:
        """Whether a call would be urgent by this request, or by the state of its sender."""
        return bool(request.raises) or self.holds_in(request.caller, group)

    def users_in(self, group: Group | None) -> list[str]:
        """The users whose emergency state would apply in a call of this group."""
        return [user for user in self._declared_in if self.holds_in(user, group)]

    def declare(self, user: str, target: str) -> None:
        self._declared_in.setdefault(user, set()).add(self._group_id(target))

    def is_cleared_by_cancel(self, user: str, target: str) -> bool:
        """A user who cancels the emergency of some other group does not say that its own is over."""
        return self._group_id(target) in self._declared_in.get(user, ())

    def clear(self, user: str) -> bool:
        """Ends the user's emergency state and returns True, unless an alert of the user is outstanding."""
        return not self.alerts_from(user) and self._declared_in.pop(user, None) is not None

    def add_alert(self, sender: str, target: str, ad_hoc_group: str | None = None) -> Alert:
        alert = Alert(sender, target, ad_hoc_group)
        self._by_sender.setdefault(sender, {})[target] = alert
        self._by_target.setdefault(target, {})[sender] = alert
        return alert

    def remove_alert(self, alert: Alert) -> None:
        """Empty entries go too, since temporary groups and a partner's undisclosed users can have any name."""
        del self._by_sender[alert.sender][alert.target]
        del self._by_target[alert.target][alert.sender]
        if not self._by_sender[alert.sender]:
            del self._by_sender[alert.sender]
        if not self._by_target[alert.target]:
            del self._by_target[alert.target]

    def alert(self, sender: str, target: str) -> Alert | None:
        return self._by_sender.get(sender, {}).get(target)

    def is_outstanding(self, alert: Alert) -> bool:
        return self.alert(alert.sender, alert.target) is alert

    def alerts_from(self, sender: str) -> list[Alert]:
        return list(self._by_sender.get(sender, {}).values())

    def alerts_to(self, target: str) -> list[Alert]:
        return list(self._by_target.get(target, {}).values())

    def cancelled_by(self, request: Request) -> list[Alert]:
        """Checks a cancellation, and returns the alerts that it ends.

        A user cancels all of its own alerts at once, and needs a right only if one is ad hoc. Another user's alert can
        be cancelled only by someone to whom it was sent. An ad hoc alert then ends for all of its recipients.
        """
        if request.is_about_caller:
            own = self.alerts_from(request.caller)
            if any(alert.ad_hoc_group for alert in own):
                self._profile.users[request.caller].require_for_ad_hoc_alert(AlertRight.CANCEL)
            return own
        self._profile.users[request.caller].require(Right.CANCEL_ANY_ALERT)
        if group := self._groups.lasting(request.target):
            check_member(group, request.caller)
        alert = self.alert(request.originated_by or "", group.id if group else request.caller)
        if not alert:
            raise Refusal(404, f"{request.originated_by} has no outstanding alert there")
        if alert.ad_hoc_group:
            return [part for part in self.alerts_from(alert.sender) if part.ad_hoc_group == alert.ad_hoc_group]
        return [alert]

    def _group_id(self, target: str) -> str | None:
        return target if self._groups.lasting(target) else None


def alert_target(profile: Profile, groups: Directory, request: Request) -> str:
    """Checks an alert that comes without a call. It goes to the user's `alert_to`, or else to the group it names."""
    user = profile.users[request.caller]
    user.require(Right.EMERGENCY)
    if user.alert_to:
        return user.alert_to
    group = groups.lasting(request.target)
    if not group:
        raise Refusal(404, f"{request.target} is not a known group, and the user has no alert_to", Warn.NO_SUCH_GROUP)
    check_member(group, user.id)
    if not group.alerts:
        raise Refusal(403, f"alerts are not allowed in {group.id}", Warn.NOT_ALLOWED)
    return group.id


def may_alert_in_call(profile: Profile, user: str, group: Group | None) -> bool:
    """A call whose alert is not allowed goes ahead without the alert."""
    return user in profile.users and Right.EMERGENCY in profile.users[user].may and (not group or group.alerts)
