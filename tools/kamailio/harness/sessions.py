"""What a client that follows TS 24.379 does on a pre-established session."""

from .bodies import content
from .line import Line
from .phone import Phone
from .radio import Control
from .sip import Headers, Sip

WARNING_TEXT, ANSWER_STATE, INVITING_USER, REASON_CAUSE, INVITED_USER, KEY_MESSAGE = 2, 4, 5, 7, 8, 192
BUSY, INACTIVITY, NOBODY_LEFT, PRIVATE_CALL_EXPIRED = 0, 4, 5, 8
PRIVATE, PREARRANGED, CHAT = 1, 3, 4
SETTINGS = """<?xml version="1.0" encoding="UTF-8"?>
<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings" xmlns:mcs="urn:3gpp:mcsSettings:1.0">
<entity id="{client}"><am-settings><answer-mode>{mode}</answer-mode></am-settings>
<mcs:multiplex-support>{multiplex}</mcs:multiplex-support></entity></poc-settings>"""


def publish_settings(phone: Phone, mode: str, *, multiplex: bool = False) -> None:
    settings = SETTINGS.format(client=phone.client_id, mode=mode, multiplex=str(multiplex).lower())
    parts = content(None, {"mcptt-client-id": phone.client_id}) | {"application/poc-settings+xml": settings}
    headers = {"Event": "poc-settings", "Expires": str(2**32 - 1)}
    phone.request("PUBLISH", phone.profile.psi, headers, parts).expect(200)


def takes(session: Line, name: str) -> Control:
    """Waits for Connect or Disconnect, and acknowledges it."""
    control = session.radio.expect(name)
    session.radio.acknowledge()
    return control


def cause_of(disconnect: Control) -> int:
    return int.from_bytes(disconnect.fields[REASON_CAUSE])


class Ringing:
    """A re-INVITE that the user of a session answers by hand. Create it before the call is made."""

    def __init__(self, session: Line) -> None:
        self.session = session
        self.invitation = Sip("")
        del session.replies["INVITE"]

    def ring(self) -> Sip:
        self.invitation = self.session.expect("INVITE")
        self.session.replies["INVITE"] = 200
        self.session.respond(self.invitation, 180)
        return self.invitation

    def accept(self) -> None:
        self.session.respond(self.invitation, 200, parts=content(self.session.answer_to(self.invitation.sdp)))
        self.session.expect("ACK")

    def refuse(self, status: int, headers: Headers | None = None) -> None:
        self.session.respond(self.invitation, status, headers)

    def is_cancelled(self) -> None:
        self.session.expect("CANCEL")
        self.refuse(487)
