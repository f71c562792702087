"""Delivers emergency alerts and their cancellations (TS 24.379 12.1). An alert lasts until it is cancelled."""

import logging
from collections.abc import Sequence

from ..rules.emergency import Alert
from ..sip import bodies, encoding
from ..sip.bodies import Info
from ..sip.location import LOCATION
from ..sip.message import Message
from . import urgent_notices
from .clients import Client
from .partner import alerts as partner_alerts
from .system import System

log = logging.getLogger(__name__)


def send(system: System, sender: str, target: str, ad_hoc_group: str | None = None) -> None:
    alert = system.emergencies.add_alert(sender, target, ad_hoc_group)
    recipients = _recipients(system, alert)
    log.warning("%s raises an emergency alert to %s, for %d devices", sender, target, len(recipients))
    _deliver(system, alert, recipients)
    partner_alerts.tell(system, sender, target)


def catch_up(system: System, client: Client) -> None:
    """Sends a device the outstanding alerts that it has not had. Call it when the device registers or affiliates."""
    due = [alert for target in (client.user, *client.groups) for alert in system.emergencies.alerts_to(target)]
    for alert in set(client.alerts).difference(due):
        client.alerts.pop(alert)
    for alert in due:
        # A device with a new address may have restarted, and lost what it was told.
        if alert.sender != client.user and client.alerts.get(alert) != client.address:
            _deliver(system, alert, [client])


def cancel(system: System, alert: Alert, by: str) -> None:
    system.emergencies.remove_alert(alert)
    log.warning("%s cancels the emergency alert of %s to %s", by, alert.sender, alert.target)
    partner_alerts.tell(system, alert.sender, alert.target)
    info = {"mcptt-calling-user-id": f"sip:{by}", "alert-ind": "false"} | _ad_hoc_info(alert, "false")
    recipients = _recipients(system, alert)
    if by != alert.sender:
        info["originated-by"] = f"sip:{alert.sender}"
        # An ad hoc alert has a part for each recipient, and its sender is told only of the end of its own part.
        if alert.sender in system.profile.users and (not alert.ad_hoc_group or alert.target == alert.sender):
            recipients += system.clients.of(alert.sender)

    def compose(client: Client) -> Message | None:
        if system.emergencies.alert(alert.sender, alert.target):
            return None
        return _message(system, client, alert.target, info, f"The emergency alert from {alert.sender} is cancelled.")

    urgent_notices.send(system, recipients, compose)


def confirm(
    system: System, client: Client, target: str, client_id: str, *, raised: bool, ad_hoc: Alert | None = None
) -> None:
    """Tells the sender that its alert, or its cancellation, has been received."""
    info = {"alert-ind": "true" if raised else "false", "alert-ind-rcvd": "true"}
    if ad_hoc:
        info |= _ad_hoc_info(ad_hoc, info["alert-ind"]) | {"adhoc-alert-ind-rcvd": "true"}
    if client_id:
        info["mcptt-client-id"] = client_id

    def compose(client: Client) -> Message | None:
        if bool(system.emergencies.alerts_from(client.user)) != raised:
            return None
        return _message(system, client, target, info, f"Your alert is {'raised' if raised else 'cancelled'}.")

    urgent_notices.send(system, [client], compose)


def _ad_hoc_info(alert: Alert, indicator: str) -> Info:
    if not alert.ad_hoc_group:
        return {}
    return {encoding.AD_HOC_ALERT: indicator, "mcptt-calling-group-id": f"sip:{alert.ad_hoc_group}"}


def _recipients(system: System, alert: Alert) -> list[Client]:
    clients = system.clients
    everyone = clients.affiliated_to(alert.target) if alert.target in system.groups else clients.of(alert.target)
    return [client for client in everyone if client.user != alert.sender and client.user in system.profile.users]


def _deliver(system: System, alert: Alert, clients: Sequence[Client]) -> None:
    info = {"mcptt-calling-user-id": f"sip:{alert.sender}", "alert-ind": "true"} | _ad_hoc_info(alert, "true")

    def compose(client: Client) -> Message | None:
        if not system.emergencies.is_outstanding(alert) or alert.target not in (client.user, *client.groups):
            return None
        message = _message(system, client, alert.target, info, f"EMERGENCY ALERT from {alert.sender}")
        # MCOP takes any MESSAGE with a location for a location message, and would not show the alert.
        is_early = system.profile.is_legacy(client.user)
        if client.mcptt and not is_early and (report := system.locations.last.get(alert.sender)):
            return Message(message.headers, message.parts | {LOCATION: report.document})
        return message

    def forget(client: Client) -> None:
        """The device's next registration then brings it the alert."""
        client.alerts.pop(alert, None)

    for client in clients:
        client.alerts[alert] = client.address
    urgent_notices.send(system, clients, compose, forget)


def _message(system: System, client: Client, target: str, info: Info, text: str) -> Message:
    """An ordinary phone cannot read mcptt-info, and gets the text."""
    psi = system.profile.psi
    if not client.mcptt:
        return Message(encoding.asserting(psi), {"text/plain": text})
    about = {"mcptt-request-uri": f"sip:{client.user}"}
    if system.groups.lasting(target):
        about["mcptt-calling-group-id"] = f"sip:{target}"
    return bodies.compose(encoding.service_headers(psi), about | info)
