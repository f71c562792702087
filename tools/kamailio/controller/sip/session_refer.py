"""Reads the REFER with which a client starts a call from a pre-established session (RFC 5368)."""

from urllib.parse import unquote

from ..rules.request import Refusal
from . import bodies
from .received import Received


def referred_invite(refer: Received) -> Received:
    """The INVITE that the REFER stands for. Its target, headers and body are all written in one URI."""
    target = refer.entry("Refer-To").value
    if target.lower().startswith("cid:"):
        entries = bodies.listed(refer)
        if len(entries) != 1:
            raise Refusal(400, "the REFER must list one group")
        target = entries[0]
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
