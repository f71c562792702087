"""A SIP message. The handsets share no code with the controller's encoding, so that each checks the other."""

import hashlib
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from . import bodies
from .bodies import Info, Parts

Headers = Mapping[str, str | list[str] | None]
"""A list gives a header of that name for each item. None leaves out a header that would be sent by default."""


@dataclass(frozen=True)
class Sip:
    text: str
    received: bool = False

    @classmethod
    def build(cls, first_line: str, headers: Headers, body: str = "") -> "Sip":
        lines = [first_line]
        for name, values in headers.items():
            lines += [f"{name}: {value}" for value in ([values] if isinstance(values, str) else values or [])]
        return cls("\r\n".join([*lines, f"Content-Length: {len(body.encode())}", "", body]))

    @cached_property
    def kind(self) -> str:
        """The method, or the status."""
        words = self.text.split(maxsplit=2)
        return words[1] if words[0] == "SIP/2.0" else words[0]

    @property
    def status(self) -> int:
        """The status, or 0 for a request."""
        return int(self.kind) if self.kind.isdigit() else 0

    @property
    def uri(self) -> str:
        """The Request-URI."""
        return self.text.split(maxsplit=2)[1]

    @property
    def cseq(self) -> int:
        return int(self.header("CSeq").split()[0])

    @property
    def method(self) -> str:
        """The method of the request, or of the request that is answered."""
        return self.header("CSeq").split()[1]

    @property
    def body(self) -> str:
        return self.text.partition("\r\n\r\n")[2]

    def header(self, name: str) -> str:
        """The first header of that name, or an empty string."""
        return next(iter(self.headers(name)), "")

    def headers(self, name: str) -> list[str]:
        return self._headers.get(name.lower(), [])

    def values(self, name: str) -> list[str]:
        """The items of a list, such as Supported, whether they share a header or not."""
        items = re.findall(r'(?:"(?:\\.|[^"\\])*"|<[^>]*>|[^,])+', ",".join(self.headers(name)))
        return [item.strip() for item in items]

    def address(self, name: str) -> str:
        """The URI in a header such as Contact."""
        value = self.header(name)
        return found[1] if (found := re.search("<(.*?)>", value)) else value.partition(";")[0]

    def parameters(self, name: str) -> dict[str, str]:
        """The parameters of a header's first item, without those inside its URI."""
        first = re.sub("^[^;]*<.*?>", "", next(iter(self.values(name)), ""))
        return dict(re.findall(r';\s*([^=;\s]+)(?:=("[^"]*"|[^;]*))?', first))

    @property
    def warning(self) -> int | None:
        """The number of TS 24.379 that begins the warning's text, if there is one."""
        found = re.fullmatch(r'399 [^\s"]+ "(\d{3}) (?:\\.|[^"\\])+"', self.header("Warning"))
        return int(found[1]) if found else None

    @cached_property
    def parts(self) -> Parts:
        kind = self.header("Content-Type").partition(";")[0].strip()
        if kind != "multipart/mixed":
            return {kind: self.body} if self.body else {}
        boundary = self.parameters("Content-Type")["boundary"].strip('"')
        _, *texts, end = f"\r\n{self.body}".split(f"\r\n--{boundary}")
        assert end.startswith("--"), f"the multipart body is not closed:\n{self.text}"
        return {kind: body for text in texts for kind, body in Sip(text).parts.items()}

    @property
    def sdp(self) -> str:
        return self.parts.get(bodies.SDP, "")

    @property
    def info(self) -> Info:
        """The mcptt-info, which is empty if there is none. Reading it checks it against the schema."""
        return bodies.read_info(self.parts[bodies.MCPTT_INFO]) if bodies.MCPTT_INFO in self.parts else {}

    @property
    def listed(self) -> list[str]:
        return bodies.read_list(self.parts[bodies.RESOURCE_LISTS]) if bodies.RESOURCE_LISTS in self.parts else []

    @cached_property
    def _headers(self) -> dict[str, list[str]]:
        headers: dict[str, list[str]] = {}
        for line in self.text.partition("\r\n\r\n")[0].split("\r\n")[1:]:
            name, _, value = line.partition(":")
            headers.setdefault(name.strip().lower(), []).append(value.strip())
        return headers


def credentials(challenge: Sip, uri: str, login: str, password: str) -> Headers:
    """The header that answers a 401 or 407 (RFC 2617)."""
    by_proxy = challenge.status == 407
    offered = dict(re.findall(r'(\w+)="(.*?)"', challenge.header(f"{'Proxy' if by_proxy else 'WWW'}-Authenticate")))
    realm, nonce, cnonce = offered["realm"], offered["nonce"], secrets.token_hex(8)
    response = _md5(_md5(login, realm, password), nonce, "00000001", cnonce, "auth", _md5(challenge.method, uri))
    value = f'Digest username="{login}", realm="{realm}", nonce="{nonce}", uri="{uri}", response="{response}", '
    value += f'algorithm=MD5, qop=auth, nc=00000001, cnonce="{cnonce}"'
    return {"Proxy-Authorization" if by_proxy else "Authorization": value}


def _md5(*fields: str) -> str:
    return hashlib.md5(":".join(fields).encode()).hexdigest()
