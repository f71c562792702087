"""The presence documents that carry affiliations and functional aliases (TS 24.379 9.3.1, 9A.3.1)."""

from collections.abc import Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape, quoteattr

from ..rules.request import Refusal
from . import bodies, encoding
from .received import Received

TYPE = "application/pidf+xml"
ALIAS_REQUEST_TYPE = "functional-alias-status-determination"
MAX_ID_CHARACTERS = 300


@dataclass(frozen=True)
class Kind:
    """The names by which the two kinds of document differ."""

    namespace: str
    prefix: str
    element: str
    attribute: str
    publish_id: str


AFFILIATIONS = Kind("urn:3gpp:ns:mcpttPresInfo:1.0", "mcpttPI10", "affiliation", "group", "p-id")
ALIASES = Kind("urn:3gpp:ns:mcpttPresInfoFA:1.0", "mcpttPIFA10", "functionalAlias", "functionalAliasID", "p-id-fa")


@dataclass(frozen=True)
class Published:
    entity: str
    tuples: dict[str, list[str]]
    """The groups or aliases that are asked for, by client ID."""
    publish_id: str
    takes_over: bool


def kind_of(message: Received) -> Kind | None:
    """What a PUBLISH or a SUBSCRIBE is about, if its bodies tell."""
    root = bodies.xml(message, TYPE)
    tags = set() if root is None else {element.tag for element in root.iter()}
    kinds = [kind for kind in (AFFILIATIONS, ALIASES) if tags & {kind.element, kind.publish_id}]
    if len(kinds) > 1:
        raise Refusal(400, "publish affiliations and functional aliases apart")
    if kinds:
        return kinds[0]
    if bodies.info(message).get("request-type") == ALIAS_REQUEST_TYPE:
        return ALIASES
    declared = [kind for kind in (AFFILIATIONS, ALIASES) if kind.namespace in message.parts.get(TYPE, "")]
    return declared[0] if len(declared) == 1 else None


def read(message: Received, kind: Kind) -> Published | None:
    root = bodies.xml(message, TYPE)
    if root is None:
        return None
    if root.tag != "presence":
        raise Refusal(400, f"the {TYPE} body has no presence element")
    tuples = {element.get("id", ""): _names(element, kind) for element in root.iterfind("tuple")}
    publish_id = root.findtext(f".//{kind.publish_id}", "").strip()
    if max(map(len, (publish_id, *tuples))) > MAX_ID_CHARACTERS:
        raise Refusal(400, f"a tuple's id and a {kind.publish_id} may have {MAX_ID_CHARACTERS} characters")
    takes_over = any(not bodies.is_false((element.text or "").strip()) for element in root.iter("take-over"))
    return Published(encoding.identity(root.get("entity", ""), "the entity"), tuples, publish_id, takes_over)


def write(kind: Kind, user: str, tuples: Mapping[str, Mapping[str, str]], publish_id: str) -> str:
    """`tuples` has the status of each group or alias, by client ID."""
    content = ""
    for client_id, statuses in tuples.items():
        elements = "".join(
            f'<{kind.prefix}:{kind.element} {kind.attribute}={quoteattr(f"sip:{name}")} status="{status}"/>'
            for name, status in statuses.items()
        )
        content += f"<tuple id={quoteattr(client_id)}><status>{elements}</status></tuple>"
    if publish_id:
        content += f"<{kind.prefix}:{kind.publish_id}>{escape(publish_id)}</{kind.prefix}:{kind.publish_id}>"
    namespaces = f'xmlns="urn:ietf:params:xml:ns:pidf" xmlns:{kind.prefix}="{kind.namespace}"'
    return f"{bodies.XML_DECLARATION}<presence {namespaces} entity={quoteattr(f'sip:{user}')}>{content}</presence>\r\n"


def _names(element: Element, kind: Kind) -> list[str]:
    """An entry that names nothing is left out, like any other unknown group or alias."""
    uris = [entry.get(kind.attribute, "").strip() for entry in element.iter(kind.element)]
    names = [encoding.identity(uri, kind.attribute) for uri in uris if encoding.IDENTITY.search(f"sip:{uri}")]
    return list(dict.fromkeys(names))
