"""How a handset sets and watches its affiliations and functional aliases."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from .bodies import DECLARATION, Info, content
from .line import Line
from .phone import Phone
from .sip import Headers, Sip

PIDF = "application/pidf+xml"
PIDF_NAMESPACE = "urn:ietf:params:xml:ns:pidf"
FOREVER = "4294967295"


@dataclass(frozen=True)
class Vocabulary:
    namespace: str
    element: str
    attribute: str
    publish_id: str
    statuses: tuple[str, ...]


GROUPS = Vocabulary(
    "urn:3gpp:ns:mcpttPresInfo:1.0", "affiliation", "group", "p-id", ("affiliating", "affiliated", "deaffiliating")
)
ALIASES = Vocabulary(
    "urn:3gpp:ns:mcpttPresInfoFA:1.0",
    "functionalAlias",
    "functionalAliasID",
    "p-id-fa",
    ("activating", "activated", "deactivating", "take-over-possible"),
)


@dataclass(frozen=True)
class Presence:
    """What a NOTIFY says."""

    entity: str
    tuples: dict[str, dict[str, str]]
    """The status of each group or alias, which is named without its domain, by client ID."""
    publish_id: str | None


def affiliate(phone: Phone, *groups: str) -> Sip:
    """Publishes the device's whole set of groups, and returns the 200."""
    return publish(phone, document(phone, GROUPS, groups)).expect(200)


def activate(phone: Phone, *aliases: str, take_over: bool = False) -> Sip:
    """Publishes the user's whole set of aliases, and returns the 200."""
    return publish(phone, document(phone, ALIASES, aliases, take_over=take_over)).expect(200)


def document(
    phone: Phone, words: Vocabulary, names: Sequence[str], publish_id: str = "", *, take_over: bool = False
) -> str:
    entries = "".join(f"<x:{words.element} {words.attribute}={quoteattr(phone.uri(name))}/>" for name in names)
    extras = "<x:take-over>true</x:take-over>" if take_over else ""
    extras += f"<x:{words.publish_id}>{publish_id or secrets.token_hex(4)}</x:{words.publish_id}>"
    root = f'<presence xmlns="{PIDF_NAMESPACE}" xmlns:x="{words.namespace}" entity="sip:{phone.id}">'
    return f'{DECLARATION}{root}<tuple id="{phone.client_id}"><status>{entries}</status></tuple>{extras}</presence>'


def publish(phone: Phone, pidf: str | None, headers: Headers | None = None, info: Info | None = None) -> Line:
    parts = content(info={"mcptt-request-uri": phone.uri(phone.id)} | (info or {})) | ({PIDF: pidf} if pidf else {})
    return phone.request(
        "PUBLISH", phone.profile.psi, {"Event": "presence", "Expires": FOREVER, **(headers or {})}, parts
    )


def subscribe(phone: Phone, words: Vocabulary = GROUPS, expires: str = FOREVER, info: Info | None = None) -> Line:
    usual = {"mcptt-request-uri": phone.uri(phone.id)}
    if words is ALIASES:
        usual["request-type"] = "functional-alias-status-determination"
    headers = {"Event": "presence", "Accept": PIDF, "Expires": expires}
    return phone.request("SUBSCRIBE", phone.profile.psi, headers, content(info=usual | (info or {})))


def read(notify: Sip, words: Vocabulary = GROUPS) -> Presence:
    assert (notify.header("Event"), notify.header("Content-Type")) == ("presence", PIDF), notify.text
    root = ElementTree.fromstring(notify.body)
    assert root.tag == f"{{{PIDF_NAMESPACE}}}presence", notify.body
    prefixes = {"": PIDF_NAMESPACE, "x": words.namespace}
    tuples: dict[str, dict[str, str]] = {}
    for element in root.iterfind("tuple", prefixes):
        [status] = element.findall("status", prefixes)
        assert element.attrib["id"] not in tuples, notify.body
        statuses = tuples[element.attrib["id"]] = {}
        for entry in status:
            assert entry.tag == f"{{{words.namespace}}}{words.element}", notify.body
            assert entry.attrib["status"] in words.statuses, notify.body
            statuses[entry.attrib[words.attribute].removeprefix("sip:").partition("@")[0]] = entry.attrib["status"]
    return Presence(root.attrib["entity"], tuples, root.findtext(f"x:{words.publish_id}", None, prefixes))


def notified(subscription: Line, words: Vocabulary = GROUPS) -> dict[str, str]:
    """Waits for the next NOTIFY, and returns the statuses in the subscriber's own tuple."""
    return read(subscription.expect("NOTIFY"), words).tuples[subscription.phone.client_id]
