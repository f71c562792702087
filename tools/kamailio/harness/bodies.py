"""The bodies of TS 24.379. The readers are strict, since they judge what the controller sends."""

import re
import secrets
from collections.abc import Mapping, Sequence
from xml.etree import ElementTree
from xml.sax.saxutils import escape, quoteattr

SDP = "application/sdp"
MCPTT_INFO = "application/vnd.3gpp.mcptt-info+xml"
RESOURCE_LISTS = "application/resource-lists+xml"
INFO_NAMESPACE = "urn:3gpp:ns:mcpttInfo:1.0"
LISTS_NAMESPACE = "urn:ietf:params:xml:ns:resource-lists"
LIST_ID = "list@handset"
DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\r\n'

Info = dict[str, str]
"""The text of each element of an mcptt-info, without its wrapper, by name. Those in `anyExt` are among them."""
Parts = dict[str, str]
"""Bodies by their type."""

URI, STRING, BOOLEAN = "mcpttURI", "mcpttString", "mcpttBoolean"
SCHEMA = {
    "mcptt-access-token": STRING,
    "session-type": None,
    "mcptt-request-uri": URI,
    "mcptt-calling-user-id": URI,
    "mcptt-called-party-id": URI,
    "mcptt-calling-group-id": URI,
    "required": BOOLEAN,
    "emergency-ind": BOOLEAN,
    "alert-ind": BOOLEAN,
    "imminentperil-ind": BOOLEAN,
    "broadcast-ind": None,
    "mc-org": None,
    "floor-state": None,
    "associated-group-id": URI,
    "originated-by": URI,
    "MKFC-GKTPs": None,
    "mcptt-client-id": STRING,
    "alert-ind-rcvd": BOOLEAN,
}
"""The children of `mcptt-Params` in the schema's order, each with its wrapper. Later additions follow in `anyExt`."""
WRAPPED_ADDITIONS = {"functional-alias-URI": URI, "called-functional-alias-URI": URI}
REPEATED_ADDITIONS = ("non-acknowledged-user", "not-added-user", "alert-participant")
"""Their texts are joined with spaces."""


def element(name: str, text: str) -> str:
    if wrapper := (SCHEMA | WRAPPED_ADDITIONS).get(name):
        return f'<{name} type="Normal"><{wrapper}>{escape(text)}</{wrapper}></{name}>'
    return f"<{name}>{escape(text)}</{name}>"


def info_document(elements: str) -> str:
    return f'{DECLARATION}<mcpttinfo xmlns="{INFO_NAMESPACE}"><mcptt-Params>{elements}</mcptt-Params></mcpttinfo>'


def write_info(info: Info) -> str:
    known = "".join(element(name, info[name]) for name in SCHEMA if name in info)
    additions = "".join(element(name, text) for name, text in info.items() if name not in SCHEMA)
    return info_document(f"{known}<anyExt>{additions}</anyExt>" if additions else known)


def read_info(document: str) -> Info:
    root = ElementTree.fromstring(document)
    assert [_name(root), *map(_name, root)] == ["mcpttinfo", "mcptt-Params"], f"wrong root:\n{document}"
    names = [_name(child) for child in root[0]]
    in_order = [name for name in (*SCHEMA, "anyExt") if name in names]
    assert names == in_order, f"an element is repeated, out of order or belongs in anyExt:\n{document}"

    info = {_name(child): _text(child, SCHEMA[_name(child)]) for child in root[0] if _name(child) in SCHEMA}
    for addition in root.iterfind("*/{*}anyExt/*"):
        name = _name(addition)
        if name in REPEATED_ADDITIONS:
            info[name] = f"{info.get(name, '')} {_text(addition, URI)}".strip()
            continue
        assert name not in SCHEMA | info, f"{name} is repeated or does not belong in anyExt:\n{document}"
        info[name] = _text(addition, _name(addition[0]) if len(addition) else WRAPPED_ADDITIONS.get(name))
    return info


def _name(node: ElementTree.Element) -> str:
    namespace, _, name = node.tag.removeprefix("{").partition("}")
    assert namespace == INFO_NAMESPACE, f"{node.tag} has the wrong namespace"
    return name


def _text(node: ElementTree.Element, wrapper: str | None) -> str:
    if wrapper is None:
        assert len(node) == 0, f"{_name(node)} takes no wrapper"
        return node.text or ""
    assert node.get("type") == "Normal", f'{_name(node)} lacks type="Normal"'
    assert [_name(child) for child in node] == [wrapper], f"{_name(node)} must hold one {wrapper}"
    text = node[0].text or ""
    assert re.fullmatch({URI: r"\w+:\S+", BOOLEAN: "true|false", STRING: ".*"}[wrapper], text), f"bad {wrapper}: {text}"
    return text


def write_list(uris: Sequence[str]) -> str:
    entries = "".join(f"<entry uri={quoteattr(uri)}/>" for uri in uris)
    return f'{DECLARATION}<resource-lists xmlns="{LISTS_NAMESPACE}"><list>{entries}</list></resource-lists>'


def read_list(document: str) -> list[str]:
    root = ElementTree.fromstring(document)
    assert root.tag == f"{{{LISTS_NAMESPACE}}}resource-lists", f"wrong root:\n{document}"
    return [entry.attrib["uri"] for entry in root.iterfind("list/entry", {"": LISTS_NAMESPACE})]


def content(sdp: str | None = None, info: Info | None = None, listed: Sequence[str] = ()) -> Parts:
    parts = {SDP: sdp, MCPTT_INFO: info and write_info(info), RESOURCE_LISTS: listed and write_list(listed)}
    return {kind: str(text) for kind, text in parts.items() if text}


def pack(parts: Mapping[str, str]) -> tuple[dict[str, str], str]:
    """Returns the headers that describe the body, and the body."""
    if not parts:
        return {}, ""
    if len(parts) == 1:
        [(kind, text)] = parts.items()
        return _part_headers(kind), text
    boundary = secrets.token_hex(4)
    body = ""
    for kind, text in parts.items():
        headers = "".join(f"{name}: {value}\r\n" for name, value in _part_headers(kind).items())
        body += f"--{boundary}\r\n{headers}\r\n{text}\r\n"
    return {"Content-Type": f"multipart/mixed;boundary={boundary}"}, f"{body}--{boundary}--\r\n"


def _part_headers(kind: str) -> dict[str, str]:
    if kind == RESOURCE_LISTS:
        return {"Content-Type": kind, "Content-Disposition": "recipient-list", "Content-ID": f"<{LIST_ID}>"}
    return {"Content-Type": kind}
