"""Acts on the emergency, imminent peril and alert indicators of a request (TS 23.379 10.6.2.6).

The user's state and its alert are settled before the node is asked for anything, so they hold even if the call fails.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ..rules import emergency as rules
from ..rules import groups
from ..rules import urgency as urgency_rules
from ..rules.profile import Group
from ..rules.request import Refusal, Request, Urgency, Warn
from ..sip import bodies, encoding, location
from ..sip.bodies import Info
from ..sip.transaction import Transaction
from . import affiliation, alerts, group_state, locations, user_state
from .clients import Client
from .system import System


def on_message(system: System, client: Client, request: Request, transaction: Transaction) -> None:
    """Serves an alert, a cancellation or a location report."""
    message = transaction.message
    if request.caller not in system.profile.users:
        raise Refusal(403, "alerts are not offered with a partner system", Warn.NOT_ALLOWED)
    # The client may have missed the cancellation of a regroup, and its alert must not be lost for that.
    if own := system.regroups.fallback(request.target, request.caller, client.groups):
        request = replace(request, target=own)
    group = system.groups.lasting(request.target)
    client_id = bodies.info(message).get("mcptt-client-id", client.client_id)
    locations.keep(system, request)
    if request.alert:
        with showing_state(system, request, group):
            named = rules.alert_target(system.profile, system.groups, request)
        target = system.regroups.in_place_of(named)
        transaction.reply(200)
        alerts.send(system, request.caller, target)
        user_state.begin(system, request.caller, target)
        # A user who presses as soon as the alert is confirmed must already override the others.
        alerts.confirm(system, client, target, client_id, raised=True)
        affiliation.add_implicitly(system, client, named)
    elif (request.cancels or request.alert is False) and not request.raises:
        ad_hoc = system.emergencies.alert(request.caller, request.caller)
        with showing_state(system, request, group):
            _cancel_by_message(system, client, request, group)
        transaction.reply(200)
        if request.alert is False and request.is_about_caller:
            alerts.confirm(system, client, request.target, client_id, raised=False, ad_hoc=ad_hoc)
    elif location.LOCATION in message.parts and not request.raises:
        location.report(message)  # This refuses a report that could not be kept.
        transaction.reply(200)
    else:
        raise Refusal(400, "the MESSAGE is no alert, cancellation, location report or other known request")


def on_arrival(system: System, request: Request, present: Urgency, group: Group | None) -> Urgency:
    """Returns a call's urgency once the caller has started or joined it."""
    # Some clients set the indicators to false in every INVITE. That must not cancel anything.
    request = replace(request, cancels=frozenset())
    with showing_state(system, request, group):
        urgency = urgency_rules.after(system.profile, request, present, group)
    _declare(system, request, group)
    if not system.emergencies.holds_in(request.caller, group):
        return urgency
    system.emergencies.declare(request.caller, request.target)
    return Urgency.EMERGENCY


def on_change(system: System, request: Request, present: Urgency, group: Group | None) -> Urgency:
    """Returns a call's urgency after an upgrade, a cancellation or any other request from one of its parties."""
    if Urgency.EMERGENCY in request.cancels:
        # Here a true alert indicator only says that the alert stays.
        request = replace(request, alert=None if request.alert else request.alert)
        if present is Urgency.EMERGENCY:
            _withdraw(system, request)
    urgency = urgency_rules.after(system.profile, request, present, group)
    if group and urgency < present:
        group_state.check_nobody_in_emergency_talks(system, group)
    _declare(system, request, group)
    return urgency


def alert_callee(system: System, request: Request, callee: str) -> None:
    """Sends the alert of a private call to a user who is called. A partner learns of it from the INVITE."""
    if (
        request.alert
        and callee in system.profile.users
        and rules.may_alert_in_call(system.profile, request.caller, None)
    ):
        alerts.send(system, request.caller, callee)


def alert_info(system: System, request: Request, recipient: str, group: Group | None) -> Info:
    """The alert indicator with which a request is passed on to another party of its call."""
    if not request.alert:
        return {}
    profile = system.profile
    if profile.at_partner(request.caller) or profile.at_partner(recipient):
        holds = profile.at_partner(request.caller) or rules.may_alert_in_call(profile, request.caller, None)
    else:
        target = group.id if group and not group.ad_hoc else recipient
        holds = system.emergencies.alert(request.caller, target) is not None
    return {"alert-ind": "true"} if holds else {}


def outcome_info(system: System, request: Request, group: Group | None) -> Info:
    """For the answer to an accepted request, the fate of its alert, and false for each urgency that it names.

    The caller then sets the indicator of the urgency that holds when the answer is sent.
    """
    info = {encoding.INDICATORS[asked]: "false" for asked in (request.raises, *request.cancels) if asked}
    if request.alert and Urgency.EMERGENCY not in request.cancels and request.caller in system.profile.users:
        info["alert-ind"] = "true" if rules.may_alert_in_call(system.profile, request.caller, group) else "false"
    return info


@contextmanager
def showing_state(
    system: System, request: Request, group: Group | None, present: Urgency = Urgency.NORMAL
) -> Iterator[None]:
    """Gives a refusal the indicators that tell the client where it stands. `present` is a private call's urgency."""
    try:
        yield
    except Refusal as refusal:
        if request.has_indicators:
            refusal.info = _state_info(system, request, group, present)
        raise


def _state_info(system: System, request: Request, group: Group | None, present: Urgency) -> Info:
    """A refused upgrade is shown no urgency, and a refused cancellation the one that stays."""
    if group and request.caller not in group.members:
        return encoding.state_info(Urgency.NORMAL, alert=False)
    if group:
        present = group_state.urgency_of(system, group)
    if request.is_about_caller:
        has_alert = bool(system.emergencies.alerts_from(request.caller))
    else:
        has_alert = (
            system.emergencies.alert(request.originated_by or "", group.id if group else request.caller) is not None
        )
    return encoding.state_info(present if request.cancels and not request.raises else Urgency.NORMAL, alert=has_alert)


def _cancel_by_message(system: System, client: Client, request: Request, group: Group | None) -> None:
    if group and request.cancels:
        groups.check_member(group, request.caller)
        # A client that does not know of a regroup names its own group, though its emergency went to the temporary one.
        if not group_state.urgency_of(system, group):
            request = replace(request, target=system.regroups.in_place_of(group.id))
            group = system.groups.get(request.target)
    _withdraw(system, request)
    if group and request.cancels:
        present = group_state.urgency_of(system, group)
        if urgency_rules.after(system.profile, request, present, group) < present:
            group_state.check_nobody_in_emergency_talks(system, group)
            group_state.cancel(system, group, client)
    elif request.alert is None and request.target not in (system.profile.psi, *system.profile.users):
        raise Refusal(404, f"{request.target} is not a known group", Warn.NO_SUCH_GROUP)


def _declare(system: System, request: Request, group: Group | None) -> None:
    """Sends the alert of a request that has been allowed, and begins its sender's emergency state."""
    profile = system.profile
    has_alert = bool(request.alert) and rules.may_alert_in_call(profile, request.caller, group)
    locations.keep(system, request)
    if has_alert and group:
        # An ad hoc group ends with its call, so its alert goes to each member as a user.
        for target in group.members.keys() - {request.caller} if group.ad_hoc else [group.id]:
            alerts.send(system, request.caller, target)
    if has_alert or request.raises is Urgency.EMERGENCY:
        user_state.begin(system, request.caller, request.target)


def _withdraw(system: System, request: Request) -> None:
    """Cancels the alerts that a request names, and clears its sender's own state.

    A user needs no right to say that its own emergency is over, so this holds even if the group's emergency stays.
    """
    if request.caller not in system.profile.users:
        return
    if request.alert is False:
        for alert in system.emergencies.cancelled_by(request):
            alerts.cancel(system, alert, request.caller)
    if Urgency.EMERGENCY in request.cancels:
        clears = system.emergencies.is_cleared_by_cancel(request.caller, request.target)
    else:
        clears = request.alert is False
    if clears and request.is_about_caller:
        user_state.clear(system, request.caller, "the user has cleared it")
