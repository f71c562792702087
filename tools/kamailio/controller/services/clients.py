"""The devices that are registered, and the groups to which each is affiliated."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from ..loop import Timer
from ..rules.emergency import Alert
from ..rules.profile import Profile
from ..rules.regroups import Regroup
from ..rules.request import Refusal, Warn
from ..sip import bodies, encoding
from ..sip.message import FLOW
from ..sip.publication import Publication
from ..sip.received import Received
from ..sip.stack import Destination
from ..sip.subscription import Subscription

if TYPE_CHECKING:
    from .remote_affiliations import RemoteAffiliation
    from .session import Session


@dataclass(eq=False)
class Client:
    """One device. A partner's user, or a device that calls without having registered, has one for that call only."""

    user: str
    """The MCPTT ID. It is empty while nobody is logged on to a shared device."""
    address: Destination
    mcptt: bool
    """Whether it has the MCPTT feature tags. A device without them is an ordinary phone."""
    instance: str = ""
    """The `+sip.instance` of its Contact, if it has one."""
    nat_ip: str = ""
    """The public address of the NAT from behind which it has registered."""
    client_id: str = ""
    """The MCPTT client ID, once the client has given it."""
    token: str = field(default="", repr=False)
    """The access token with which the user has logged on."""
    earlier_user: str = ""
    """The user who was logged on last, and whose calls may still go on."""
    has_logged_off: bool = False
    """It keeps a refresh of the registration from logging the user on again."""
    publications: defaultdict[str, Publication] = field(default_factory=lambda: defaultdict(Publication))
    subscriptions: dict[str, Subscription] = field(default_factory=dict, repr=False)
    """Its subscriptions, by topic."""
    answers_automatically: bool | None = None
    """The client's own setting, once it has published one."""
    multiplexes: bool = False
    """Whether it has published that it can have several calls in one session."""
    groups: frozenset[str] = frozenset()
    """The groups to which it is affiliated. `affiliation.change` changes them."""
    regroups: frozenset[Regroup] = field(default=frozenset(), repr=False)
    """The regroups whose temporary groups are among its `groups`."""
    remote_affiliations: dict[str, RemoteAffiliation] = field(default_factory=dict, repr=False)
    """Those that another user's request has made, and that may yet be undone, by group."""
    alerts: WeakKeyDictionary[Alert, Destination] = field(default_factory=WeakKeyDictionary, repr=False)
    """The alerts that it has been sent, each with the address that it then had."""
    sessions: list[Session] = field(default_factory=list, repr=False)
    """Its pre-established sessions, the oldest first."""
    registration_id: str = ""
    """The Call-ID of its last REGISTER, which a client keeps until it restarts (RFC 3261 10.2)."""
    location_configured_in: str | None = None
    """The registration in which it was sent the location configuration. A client forgets that when it restarts."""
    registered_until: float = 0
    expiry: Timer | None = field(default=None, repr=False)

    @property
    def user_in_calls(self) -> str:
        """The user for whom the device acts in its calls, which outlast its registration."""
        return self.user or self.earlier_user

    def flow_tracker(self) -> Callable[[], str | None]:
        """Lets a dialog that begins now follow the device to a new connection or NAT port (`Dialog.new_flow`)."""
        first = self.address.flow
        return lambda: None if self.address.flow == first else self.address.flow

    def is_same_device(self, other: Client) -> bool:
        """Tells this even if one of the two is from before the device's present registration."""
        if self.instance and other.instance:
            return self.instance == other.instance
        return self.address.flow == other.address.flow or self.address.uri == other.address.uri


class Clients:
    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._by_identity: dict[str, dict[Client, None]] = {}
        self._by_user: dict[str, dict[Client, None]] = {}
        self._by_group: dict[str, dict[Client, None]] = {}

    def with_identity(self, identity: str) -> list[Client]:
        """The devices that are registered under a SIP identity, the one that did so last at the end."""
        return list(self._by_identity.get(identity, ()))

    def of(self, user: str) -> list[Client]:
        """The devices on which a user can be called. A partner's user has one, which is the partner."""
        if self._profile.at_partner(user):
            return [Client(user, Destination(user, f"sip:{user}"), mcptt=True)]
        return list(self._by_user.get(user, ()))

    def of_own(self, users: Iterable[str]) -> list[Client]:
        """The devices of those of the users who belong to this system."""
        return [client for user in users for client in self._by_user.get(user, ())]

    def affiliated_to(self, group: str) -> list[Client]:
        return list(self._by_group.get(group, ()))

    def is_registered(self, client: Client) -> bool:
        return client in self._by_identity.get(client.address.identity, ())

    def device_of(self, request: Received) -> Client | None:
        """The registered device that a request outside a dialog has come from."""
        contact = request.entry("Contact")
        instance = contact.parameters.get("+sip.instance", "")
        flow = request.header(FLOW)
        devices = [
            device
            for device in self.with_identity(encoding.sender_of(request))
            if not (instance and device.instance) or device.instance == instance
        ]

        # The flow need not be that of the registration. A large request may come by TCP, and a NAT may change ports.
        def likeness(device: Client) -> tuple[bool, ...]:
            return (
                bool(instance) and device.instance == instance,
                device.address.flow == flow,
                device.address.uri.partition(";")[0] == contact.value.partition(";")[0],
                (device.address.flow or "").split(":")[1:2] == flow.split(":")[1:2],
            )

        # An ordinary phone that has not registered is not its user's radio, even if that is the only device.
        if request.method == "INVITE" and _is_from_phone(request):
            devices = [device for device in devices if not device.mcptt or device.address.flow == flow]
        return max(reversed(devices), key=likeness, default=None)

    def sender_of(self, request: Received) -> Client:
        """The client that a request outside a dialog has come from. It need not be registered, but must have a user."""
        identity = encoding.sender_of(request)
        if self._profile.at_partner(identity):
            return self.of(identity)[0]
        client = self.device_of(request)
        if not client:
            contact = request.entry("Contact")
            client = Client(
                user=self._profile.user_without_token(identity),
                address=Destination(identity, contact.value or f"sip:{identity}", request.header(FLOW)),
                mcptt=encoding.has_mcptt_tag(contact.parameters),
                instance=contact.parameters.get("+sip.instance", ""),
            )
            client.groups = self._profile.first_affiliations(client.user)
        if not client.user:
            raise Refusal(404, f"no user is logged on at {identity}", Warn.USER_UNKNOWN)
        return client

    def add(self, client: Client) -> None:
        """Adds a device, or makes it the most recent one of its identity."""
        _discard(self._by_identity, client.address.identity, client)
        self._by_identity.setdefault(client.address.identity, {})[client] = None

    def remove(self, client: Client) -> None:
        """Removes a device whose user has been logged off."""
        _discard(self._by_identity, client.address.identity, client)

    def set_user(self, client: Client, user: str) -> None:
        _discard(self._by_user, client.user, client)
        client.earlier_user = client.user_in_calls
        client.user = user
        if user:
            self._by_user.setdefault(user, {})[client] = None

    def set_groups(self, client: Client, groups: Collection[str]) -> None:
        for group in client.groups:
            _discard(self._by_group, group, client)
        client.groups = frozenset(groups)
        if self.is_registered(client):
            for group in groups:
                self._by_group.setdefault(group, {})[client] = None


def _is_from_phone(invite: Received) -> bool:
    contact = invite.entry("Contact").parameters
    return not (encoding.has_mcptt_tag(contact) or bodies.INFO in invite.parts)


def _discard(index: dict[str, dict[Client, None]], key: str, client: Client) -> None:
    if clients := index.get(key):
        clients.pop(client, None)
        if not clients:
            del index[key]
