"""The body of a regroup request, and of the notices that tell the members (TS 24.379 annex F.7)."""

from collections.abc import Iterable
from xml.sax.saxutils import escape

from ..rules.regroups import Regroup, RegroupRequest
from ..rules.request import Refusal
from . import bodies, encoding
from .received import Received, number

TYPE = "application/vnd.3gpp.mcptt-regroup+xml"
NAMESPACE = "urn:3gpp:ns:preconfiguredRegroup:1.0"


def read(message: Received) -> RegroupRequest:
    """Reads the elements at any depth and with any wrapper, since implementations nest them differently."""
    root = bodies.xml(message, TYPE)
    if root is None:
        raise Refusal(400, f"the {TYPE} body is empty")

    def names(tag: str) -> tuple[str, ...]:
        element = root.find(f".//{tag}")
        texts = [] if element is None else [text.strip() for text in element.itertext()]
        return tuple(dict.fromkeys(encoding.identity(text, tag) for text in texts if text))

    action = root.findtext(".//regroup-action", "").strip().lower()
    if action not in ("create", "remove"):
        raise Refusal(400, "the regroup-action is neither create nor remove")
    info = bodies.info(message)
    priority = number(info.get("user-requested-priority", ""))
    if "user-requested-priority" in info and (priority is None or priority > 255):
        raise Refusal(400, "the user-requested-priority is not a number from 0 to 255")
    return RegroupRequest(
        cancels=action == "remove",
        name=next(iter(names("mcptt-regroup-uri")), None),
        preconfigured=next(iter(names("preconfigured-group")), None),
        groups=names("groups-for-regroup"),
        users=names("users-for-regroup"),
        criteria=info.get(encoding.CRITERIA),
        priority=priority,
    )


def write(regroup: Regroup, *, removes: bool) -> str:
    """A notice of removal has no list."""
    elements = _uris("preconfig-group-id", "preconfigured-group", [regroup.preconfigured.id])
    elements += _uris("mcptt-regroup-uri", "mcptt-regroup-uri", [regroup.group.id])
    if not removes:
        elements += _uris("groups-for-regroup", "group", [group.id for group in regroup.constituents])
        elements += _uris("users-for-regroup", "user", regroup.users)
    elements += f"<regroup-action>{'remove' if removes else 'create'}</regroup-action>"
    content = f"<mcpttregroup-Params>{elements}</mcpttregroup-Params>"
    return f'{bodies.XML_DECLARATION}<mcpttregroup xmlns="{NAMESPACE}">{content}</mcpttregroup>\r\n'


def _uris(container: str, tag: str, names: Iterable[str]) -> str:
    entries = "".join(f"<{tag}>sip:{escape(name)}</{tag}>" for name in names)
    return f"<{container}>{entries}</{container}>" if entries else ""
