"""The message that Kamailio is processing."""

import re
from typing import NamedTuple

import KSR

from ..sip.message import warning

SIP_PORT = 5060
CONTACT_HOST = re.compile(r"(?i:sips?):(?:[^@]*@)?(\d+(?:\.\d+){3})(?![\w.-])")
PRIVATE_SDP = (
    r"^c=IN IP4 (10|192\.168|172\.(1[6-9]|2[0-9]|3[01])|100\.(6[4-9]|[7-9][0-9]|1[01][0-9]|12[0-7])|192\.0\.0)\."
)
"""An address of RFC 1918, of a carrier's NAT (RFC 6598) or of 464XLAT (RFC 7335)."""


class Flow(NamedTuple):
    """An address at which a peer can be reached. Over TCP and TLS it names the peer's connection."""

    host: str
    port: str
    transport: str

    @classmethod
    def parse(cls, uri: str) -> "Flow":
        address, _, transport = uri.removeprefix("sip:").partition(";transport=")
        host, _, port = address.partition(":")
        return cls(host, port, transport or "udp")

    def __str__(self) -> str:
        return f"sip:{self.host}:{self.port};transport={self.transport}"


def text(variable: str) -> str:
    """The value of a pseudo-variable. It is empty if there is none, or if the sender's bytes are not UTF-8."""
    try:
        return str(KSR.pv.gete(variable))
    except UnicodeDecodeError:
        return ""


def source() -> Flow:
    return Flow.parse(KSR.kx.get_srcuri())


def reply_flow(sender: Flow) -> Flow:
    """Where the responses to a request go, if its sender is not behind a NAT (RFC 3261 18.2.2, RFC 3581)."""
    if sender.transport != "udp" or re.search(r";\s*rport\b", text("$hdr(Via)").partition(",")[0], re.IGNORECASE):
        return sender
    return sender._replace(port=str(int(text("$sel(via[1].port)") or 0) or SIP_PORT))


def is_behind_nat(host: str, *, request: bool) -> bool:
    """Whether the message names its sender by another address than `host`, from which it came.

    SDP counts only if its address is private, since a client may have its media on another host.
    """
    if request and text("$sel(via[1].host)") != host:
        return True
    if KSR.hdr.is_present("Contact") > 0:
        contact = CONTACT_HOST.search(text("$ct"))
        if contact and contact[1] != host:
            return True
    # Kamailio compiles a pattern at each search, so the cheap one comes first.
    if not KSR.kx.get_bodylen() or KSR.textops.search_body(f"^c=IN IP4 {re.escape(host)}\r?$") > 0:
        return False
    return bool(KSR.textops.search_body(PRIVATE_SDP) > 0)


def add_header(name: str, value: object) -> None:
    KSR.hdr.append(f"{name}: {value}\r\n")


def refuse(status: int, phrase: str, cause: str) -> None:
    for name, value in warning(cause).items():
        KSR.hdr.append_to_reply(f"{name}: {value}\r\n")
    KSR.sl.send_reply(status, phrase)
