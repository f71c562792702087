"""Reads the REFER with which a client starts a call from a pre-established session (RFC 5368)."""

from dataclasses import replace
from urllib.parse import unquote

from ..rules.profile import Profile
from ..rules.request import Refusal, Request, Service, Warn
from . import bodies, encoding
from .received import Received


def read(profile: Profile, refer: Received, caller: str) -> tuple[Received, Request]:
    """The INVITE that the REFER stands for, and its request. First to answer has an entry for each callee."""
    target = refer.entry("Refer-To").value
    entries = bodies.listed(refer) if target.lower().startswith("cid:") else [target]
    if not entries:
        raise Refusal(400, "the REFER lists no group or user", Warn.NO_CALLEE)
    invite = _referred_invite(entries[0])
    names = tuple(encoding.identity(entry.partition("?")[0], "the REFER") for entry in entries)
    request = encoding.read(invite, caller, profile.mcptt_id(names[0]))
    if request.service is Service.FIRST_TO_ANSWER:
        return invite, replace(request, listed=names)
    if len(names) > 1:
        raise Refusal(400, "the REFER must list one group or user", Warn.NO_CALLEE)
    return invite, request


def _referred_invite(target: str) -> Received:
    """The INVITE's target, headers and body are all written in one URI."""
    uri, _, query = target.partition("?")
    headers: dict[str, list[str]] = {}
    for name, _, value in (field.partition("=") for field in query.split("&")):
        headers.setdefault(unquote(name).lower(), []).append(unquote(value))
    body = headers.pop("body", [""])[0].lstrip()
    # A client may leave out the body's type, or give a multipart's without its boundary.
    if body.startswith("--"):
        headers["content-type"] = [f'multipart/mixed;boundary="{body[2:].splitlines()[0].strip()}"']
    elif body.startswith("<"):
        headers["content-type"] = [bodies.INFO]
    return Received(headers, body, "INVITE", uri)
