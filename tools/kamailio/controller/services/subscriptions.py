"""The subscriptions of a device.

A device has at most one for each topic: its affiliations, its aliases, and each group call that it is in. A new one
replaces the old, which a client that has restarted no longer knows. All of them end when the user logs off.
"""

from ..rules.request import Refusal, Warn
from ..sip import encoding
from ..sip.received import Received
from ..sip.subscription import Content, Subscription
from ..sip.transaction import Transaction
from .clients import Client
from .system import System


def logged_on_sender(system: System, request: Received) -> Client:
    client = system.clients.device_of(request)
    if not (client and client.user):
        raise Refusal(404, f"no user is logged on at {encoding.sender_of(request)}", Warn.USER_UNKNOWN)
    return client


def accept(
    system: System, client: Client, transaction: Transaction, topic: str, content: Content, notifier: str
) -> None:
    """Answers a SUBSCRIBE. `notifier` is the identity in our Contact."""
    headers = encoding.asserting(system.profile.psi) | {"P-Asserted-Service": encoding.SERVICE}
    subscription = Subscription(system.stack, headers, content)
    subscription.contact = f"<sip:{notifier}>"
    subscription.new_flow = client.flow_tracker()
    subscription.accept(transaction)
    if subscription.closed:
        return  # It was a fetch.
    end(client, topic, Refusal(200, "replaced by the device's new subscription"), "rejected")

    def forget() -> None:
        del client.subscriptions[topic]

    client.subscriptions[topic] = subscription
    subscription.on_end = forget


def notify(client: Client, topic: str) -> None:
    if subscription := client.subscriptions.get(topic):
        subscription.notify()


def notify_user(system: System, user: str, topic: str) -> None:
    for client in system.clients.of(user):
        notify(client, topic)


def end(client: Client, topic: str, why: Refusal, reason: str = "noresource") -> None:
    if subscription := client.subscriptions.get(topic):
        subscription.end(reason, why)
