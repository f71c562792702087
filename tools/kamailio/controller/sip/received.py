"""A SIP message that has come from Kamailio, and the syntax of its headers (RFC 3261 7.3, 20.10)."""

import email
import re
from dataclasses import dataclass, field
from functools import cached_property

from ..rules.request import Refusal

START_LINE = re.compile(r"SIP/2\.0 ([1-6]\d\d)\b.*|([A-Za-z]+) +(\S+) +SIP/2\.0 *", re.ASCII)
END_OF_HEADERS = re.compile(rb"\n[\r\n]")
"""The end of the headers as Kamailio finds it. Reading further would take a body for headers that it had checked."""
CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f]")
QUOTED = r'"(?:[^"\\]|\\.)*+"?'
ENTRY = re.compile(rf'(?:{QUOTED}|<[^>]*+>?|[^,"<])++')
PARAMETER = re.compile(rf'(?:{QUOTED}|[^;"])++')
NAME_ADDRESS = re.compile(rf'(?:{QUOTED}|[^<;"])*+<([^>]*+)>(.*)')
COMPACT_NAMES = {
    "a": "accept-contact",
    "b": "referred-by",
    "c": "content-type",
    "f": "from",
    "i": "call-id",
    "k": "supported",
    "l": "content-length",
    "m": "contact",
    "o": "event",
    "r": "refer-to",
    "t": "to",
    "v": "via",
    "x": "session-expires",
}
MAX_PARTS = 16


@dataclass(frozen=True)
class Entry:
    """One value of a header, with its parameters. For an address, `value` is the URI."""

    value: str = ""
    parameters: dict[str, str] = field(default_factory=dict)
    """Their names are in lower case, and their values have no quotes."""

    @classmethod
    def parse(cls, text: str) -> "Entry":
        if address := NAME_ADDRESS.match(text):
            value, rest = address.groups()
        else:
            value, _, rest = text.partition(";")
        pairs = (parameter.partition("=") for parameter in PARAMETER.findall(rest))
        return cls(value.strip(), {name.strip().lower(): setting.strip().strip('"') for name, _, setting in pairs})


@dataclass(frozen=True)
class Received:
    headers: dict[str, list[str]] = field(default_factory=dict)
    """The lines of each header, by its full name in lower case."""
    body: str = ""
    method: str = ""
    uri: str = ""
    status: int = 0

    @classmethod
    def parse(cls, data: bytes) -> "Received | None":
        """Returns None for a datagram that is no SIP message."""
        end = END_OF_HEADERS.search(data)
        if not end:
            return None
        head = data[: end.start()].decode(errors="replace")
        first, *lines = (CONTROL_CHARACTER.sub(" ", line) for line in re.sub(r"\n[ \t]", " ", head).split("\n"))
        start = START_LINE.fullmatch(first)
        if not start:
            return None
        headers: dict[str, list[str]] = {}
        for line in lines:
            name, _, value = line.partition(":")
            name = name.strip(" \t").lower()
            headers.setdefault(COMPACT_NAMES.get(name, name), []).append(value.strip())
        body = data[end.end() :].removeprefix(b"\n" if end[0] == b"\n\r" else b"")
        length = number(headers.get("content-length", [""])[0])
        return cls(headers, body[:length].decode(errors="replace"), start[2] or "", start[3] or "", int(start[1] or 0))

    def header(self, name: str) -> str:
        """The header's lines joined by commas, or "" if there is none."""
        return ", ".join(self.headers.get(name.lower(), ()))

    def entries(self, name: str) -> list[Entry]:
        return [Entry.parse(text) for text in ENTRY.findall(self.header(name))]

    def entry(self, name: str) -> Entry:
        """The header's first value, which is empty if there is none."""
        first = ENTRY.search(self.header(name))
        return Entry.parse(first[0]) if first else Entry()

    def lists(self, name: str, token: str) -> bool:
        """Whether a header such as Supported or Allow has that token."""
        return token.lower() in self.header(name).lower().replace(",", " ").split()

    @property
    def sequence(self) -> int:
        return number(self.header("cseq").partition(" ")[0]) or 0

    @cached_property
    def parts(self) -> dict[str, str]:
        """The first body of each content type, from a multipart or from the message itself."""
        content_type = self.entry("content-type").value.lower()
        if not content_type.startswith("multipart/"):
            return {content_type: self.body} if self.body.strip() else {}
        # The library's cost is not linear in the number of parts, parameters or levels of nesting.
        if max(self.body.count("\n--"), (self.header("content-type") + self.body).count("boundary")) > MAX_PARTS:
            raise Refusal(400, f"the body has more than {MAX_PARTS} parts")
        try:
            whole = email.message_from_string(f"Content-Type: {self.header('content-type')[:500]}\r\n\r\n{self.body}")
        except (RecursionError, ValueError, TypeError):
            raise Refusal(400, "the multipart body cannot be read") from None
        leaves = [part for part in whole.walk() if not part.is_multipart()]
        return {part.get_content_type(): str(part.get_payload()) for part in reversed(leaves)}


def number(text: str | None) -> int | None:
    """Reads a whole number of up to ten digits, or returns None."""
    return int(text) if text and re.fullmatch(r" *[0-9]{1,10} *", text) else None
