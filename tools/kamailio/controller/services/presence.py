"""The presence event, by which a client sets and watches its affiliations and aliases (TS 24.379 9, 9A).

Affiliations belong to a device, and aliases to its user. A PUBLISH has the whole set, and the NOTIFY tells the outcome.
"""

from collections.abc import Iterable

from ..rules import affiliations, aliases
from ..rules.request import Refusal, Warn
from ..sip import bodies, encoding, pidf, publication
from ..sip.message import warning
from ..sip.received import Received
from ..sip.transaction import Transaction
from . import affiliation, subscriptions
from .clients import Client
from .system import System

EVENT = "presence"
ALIAS_TOPIC = "aliases"
TOPICS = {pidf.AFFILIATIONS: affiliation.TOPIC, pidf.ALIASES: ALIAS_TOPIC}
MAX_DOCUMENT_BYTES = 50_000
"""A longer document has only the subscriber's own tuple, so that the NOTIFY fits in a datagram."""


def on_publish(system: System, transaction: Transaction) -> None:
    request = transaction.message
    client = _sender(system, request)
    kind = pidf.kind_of(request) or _kind_by_tag(client, request)
    published = pidf.read(request, kind)
    asked: list[str] = []
    if published:
        _check_own(client, published.entity)
        client, asked = _own_tuple(system, client, published)
    state = client.publications[TOPICS[kind]]
    if not publication.expires_s(request):
        asked = []
    elif state.is_refresh(request, pidf.TYPE):
        state.accept(transaction)
        return
    state.publish_id = published.publish_id if published else ""

    if kind is pidf.ALIASES:
        takes_over = bool(asked and published and published.takes_over)
        changed = aliases.request(system.profile, client.user, set(asked), takes_over=takes_over)
        state.accept(transaction)
        _on_aliases_changed(system, changed)
        return
    groups = affiliations.of_member(system.profile, client.user, asked)
    granted = affiliation.allowed(system, client, groups)
    # An error response would end the publication, so the limit only leaves groups out (9.2.2.2.3).
    limit = affiliations.too_many(system.profile, client.user)
    state.accept(transaction, warning(limit.cause, limit.warning) if len(granted) < len(groups) else {})
    client.remote_affiliations.clear()  # Whatever the client has listed is now its own choice.
    affiliation.change(system, client, granted)


def on_subscribe(system: System, transaction: Transaction) -> None:
    client = _sender(system, transaction.message)
    kind = pidf.kind_of(transaction.message) or pidf.AFFILIATIONS

    def content(_whole: bool) -> tuple[dict[str, str], bool]:
        return {pidf.TYPE: _document(system, client, kind)}, False

    subscriptions.accept(system, client, transaction, TOPICS[kind], content, system.profile.psi)


def on_log_off(system: System, client: Client, user: str) -> None:
    """Follows up after `user` has been logged off from the device."""
    for topic in list(client.subscriptions):
        subscriptions.end(client, topic, Refusal(200, "the user has logged off"))
    subscriptions.notify_user(system, user, affiliation.TOPIC)
    if not system.clients.of(user):
        _on_aliases_changed(system, aliases.reset(system.profile, user))


def _sender(system: System, request: Received) -> Client:
    client = subscriptions.logged_on_sender(system, request)
    if named := bodies.info(request).get("mcptt-request-uri"):
        _check_own(client, encoding.identity(named, "mcptt-request-uri"))
    elif (addressed := encoding.addressee(system.profile, request)) != system.profile.psi:
        _check_own(client, addressed)
    return client


def _check_own(client: Client, name: str) -> None:
    if name not in (client.user, client.address.identity):
        raise Refusal(403, f"{client.user} may set and watch only its own groups and aliases", Warn.NOT_ALLOWED)


def _kind_by_tag(client: Client, request: Received) -> pidf.Kind:
    return pidf.ALIASES if client.publications[ALIAS_TOPIC].is_named_by(request) else pidf.AFFILIATIONS


def _own_tuple(system: System, sender: Client, published: pidf.Published) -> tuple[Client, list[str]]:
    """The device that a document is for, and what it asks for.

    A PUBLISH need not have a Contact, so the client ID tells a user's devices apart better than its headers do.
    """
    others = system.clients.of(sender.user) if sender.client_id or sender.instance else []
    for client in (sender, *others):
        if _tuple_id(client) in published.tuples:
            return client, published.tuples[_tuple_id(client)]
    if len(published.tuples) > 1:
        raise Refusal(400, "none of the tuples has the client's ID")
    client_id, asked = next(iter(published.tuples.items()), ("", []))
    sender.client_id = client_id or sender.client_id
    return sender, asked


def _tuple_id(client: Client) -> str:
    return client.client_id or client.instance.strip("<>") or client.address.uri


def _document(system: System, subscriber: Client, kind: pidf.Kind) -> str:
    """The subscriber's own tuple comes first, even if it is empty, since MCOP builds its next PUBLISH from that."""
    user = subscriber.user
    publish_id = subscriber.publications[TOPICS[kind]].publish_id
    own_id = _tuple_id(subscriber)
    if kind is pidf.ALIASES:
        return pidf.write(kind, user, {own_id: aliases.statuses(system.profile, user)}, publish_id)
    tuples: dict[str, dict[str, str]] = {}
    for client in (subscriber, *system.clients.of(user)):
        statuses = {
            group: "affiliating" if system.partner_affiliations.is_pending(user, group) else "affiliated"
            for group in sorted(client.groups)
        }
        tuples.setdefault(_tuple_id(client), statuses)
    document = pidf.write(kind, user, tuples, publish_id)
    if len(document.encode()) > MAX_DOCUMENT_BYTES:
        return pidf.write(kind, user, {own_id: tuples[own_id]}, publish_id)
    return document


def _on_aliases_changed(system: System, users: Iterable[str]) -> None:
    for user in users:
        subscriptions.notify_user(system, user, ALIAS_TOPIC)
        system.selections.recheck(user)
