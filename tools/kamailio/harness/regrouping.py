"""How a handset asks for a regroup, and reads the notice of one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from xml.etree import ElementTree

from .bodies import DECLARATION, content
from .line import Line
from .phone import Phone

REGROUP = "application/vnd.3gpp.mcptt-regroup+xml"
NAMESPACE = "urn:3gpp:ns:preconfiguredRegroup:1.0"
ORDER = ("preconfig-group-id", "mcptt-regroup-uri", "groups-for-regroup", "users-for-regroup", "regroup-action")


@dataclass(frozen=True)
class Notice:
    """What a notice says. Its names have no domain."""

    action: str
    name: str
    preconfigured: str
    groups: list[str] = field(default_factory=list)
    users: list[str] = field(default_factory=list)


def request(
    phone: Phone,
    name: str,
    preconfigured: str = "",
    groups: Sequence[str] = (),
    users: Sequence[str] = (),
    *,
    criteria: str = "",
    priority: str = "",
    action: str = "create",
) -> Line:
    """Whatever is empty is left out."""
    info = {"mcptt-client-id": phone.client_id, "call-participants-criterias": criteria}
    info = {tag: text for tag, text in (info | {"user-requested-priority": priority}).items() if text}
    parts = content(info=info) | {REGROUP: document(phone, name, preconfigured, groups, users, action)}
    return phone.request("MESSAGE", phone.profile.psi, parts=parts)


def document(
    phone: Phone,
    name: str,
    preconfigured: str,
    groups: Sequence[str],
    users: Sequence[str] = (),
    action: str = "create",
) -> str:
    def entries(tag: str, names: Sequence[str]) -> str:
        return "".join(f"<{tag}>{phone.uri(name)}</{tag}>" for name in names if name)

    inner = [
        entries("preconfigured-group", [preconfigured]),
        entries("mcptt-regroup-uri", [name]),
        entries("group", groups),
        entries("user", users),
        action,
    ]
    elements = "".join(f"<{tag}>{text}</{tag}>" for tag, text in zip(ORDER, inner, strict=True) if text)
    parameters = f"<mcpttregroup-Params>{elements}</mcpttregroup-Params>"
    return f'{DECLARATION}<mcpttregroup xmlns="{NAMESPACE}">{parameters}</mcpttregroup>'


def cancel(phone: Phone, name: str) -> Line:
    return request(phone, name, action="remove")


def notice(phone: Phone) -> Notice:
    """Waits for the phone's next MESSAGE, which must be a notice."""
    message = phone.incoming("MESSAGE").invitation
    assert message.info["mcptt-request-uri"] == f"sip:{phone.id}", message.text
    root = ElementTree.fromstring(message.parts[REGROUP])
    assert root.tag == f"{{{NAMESPACE}}}mcpttregroup", message.text
    [parameters] = root.findall("mcpttregroup-Params", {"": NAMESPACE})
    tags = [child.tag.removeprefix(f"{{{NAMESPACE}}}") for child in parameters]
    assert tags == [tag for tag in ORDER if tag in tags], message.text

    def names(path: str) -> list[str]:
        uris = (element.text or "" for element in parameters.iterfind(path, {"": NAMESPACE}))
        return [uri.removeprefix("sip:").removesuffix(f"@{phone.domain}") for uri in uris]

    [action] = names("regroup-action")
    [name] = names("mcptt-regroup-uri/mcptt-regroup-uri")
    [preconfigured] = names("preconfig-group-id/preconfigured-group")
    return Notice(action, name, preconfigured, names("groups-for-regroup/group"), names("users-for-regroup/user"))
