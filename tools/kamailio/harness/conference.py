"""How a handset follows the participants of a group call (RFC 4575)."""

from xml.etree import ElementTree

from .bodies import content
from .line import Line
from .phone import Phone
from .sip import Sip
from .waiting import until

CONFERENCE_INFO = "application/conference-info+xml"
PREFIXES = {"": "urn:ietf:params:xml:ns:conference-info"}


def subscribe(phone: Phone, session_identity: str, group: str, expires: str = "4294967295") -> Line:
    headers = {"Event": "conference", "Accept": CONFERENCE_INFO, "Expires": expires}
    return phone.request("SUBSCRIBE", session_identity, headers, content(info={"mcptt-request-uri": phone.uri(group)}))


class Participants:
    """The list that a subscriber builds from its NOTIFYs. Users are named without their domain."""

    def __init__(self, call: Line, group: str) -> None:
        self.line = subscribe(call.phone, call.target, group)
        self.line.expect(200)
        self.users: set[str] = set()
        self.notifies: list[Sip] = []
        self.states: list[str] = []
        """Whether each NOTIFY was full or partial."""
        self._group = call.phone.uri(group)

    def become(self, *users: str) -> None:
        """Reads NOTIFYs until the list has exactly these users."""

        def complete() -> bool:
            while self.line.inbox and self.users != set(users):
                self._apply(self.line.expect("NOTIFY"))
            return self.users == set(users)

        until(f"a list of {len(users)} participants at {self.line.phone.id}", complete)

    def _apply(self, notify: Sip) -> None:
        assert notify.header("Event") == "conference", notify.text
        assert notify.info["mcptt-calling-group-id"] == self._group, notify.text
        root = ElementTree.fromstring(notify.parts[CONFERENCE_INFO])
        self.notifies.append(notify)
        self.states.append(root.attrib["state"])
        assert root.tag == f"{{{PREFIXES['']}}}conference-info", notify.text
        assert (root.attrib["entity"], root.attrib["version"]) == (self._group, str(len(self.notifies))), notify.text
        [users] = root.findall("users", PREFIXES)
        if users.get("state", "full") == "full":
            self.users.clear()
        for user in users.iterfind("user", PREFIXES):
            name = user.attrib["entity"].removeprefix("sip:").partition("@")[0]
            if user.get("state") == "deleted":
                self.users.remove(name)
            else:
                assert user.findtext("endpoint/status", None, PREFIXES) == "connected", notify.text
                self.users.add(name)
