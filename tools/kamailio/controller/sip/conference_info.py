"""The document that lists the participants of a call (RFC 4575, TS 24.379 6.3.3.4)."""

from collections.abc import Iterable
from xml.sax.saxutils import quoteattr

from .bodies import XML_DECLARATION

TYPE = "application/conference-info+xml"


def connected(user: str) -> str:
    """The element of a user who is in the call. All of its devices count as one endpoint."""
    entity = quoteattr(f"sip:{user}")
    return f"<user entity={entity}><endpoint entity={entity}><status>connected</status></endpoint></user>"


def deleted(user: str) -> str:
    return f'<user entity={quoteattr(f"sip:{user}")} state="deleted"/>'


def write(group: str, version: int, user_count: int, elements: Iterable[str], *, full: bool) -> str:
    """A document that is not full changes the subscriber's list, and a full one replaces it."""
    state = "full" if full else "partial"
    attributes = f'entity={quoteattr(f"sip:{group}")} state="{state}" version="{version}"'
    return (
        f'{XML_DECLARATION}<conference-info xmlns="urn:ietf:params:xml:ns:conference-info" {attributes}>'
        f"<conference-state><user-count>{user_count}</user-count></conference-state>"
        f'<users state="{state}">{"".join(elements)}</users></conference-info>\r\n'
    )
