"""What a test does with one call, subscription or single request of a handset."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING
from urllib.parse import quote, urlencode

from .bodies import LIST_ID, Info, Parts, content, pack
from .dialog import Dialog
from .features import ACCEPT_CONTACT
from .radio import IMPLICIT_REQUEST, NO_REQUEST, Radio
from .sip import Headers, Sip
from .waiting import after, until

if TYPE_CHECKING:
    from .phone import Phone


class Line(Dialog):
    """It has its own media sockets, and keeps each message that arrives until the test takes it with `expect`."""

    def __init__(self, phone: "Phone", target: str, first: Sip | None = None) -> None:
        super().__init__(phone, target, first)
        self.radio = Radio(phone.id, phone.network, pcmu=phone.pcmu)
        self.inbox: list[Sip] = []
        self.invitation = first or Sip("")
        """The request that began the line, if it came from the other side."""
        self.replies = dict(phone.replies)
        """The status of the automatic reply to each method. A test removes a method to `respond` to it itself."""
        self.obeys_cancel = True
        self.established = False
        self.refreshes_by: str | None = "UPDATE"
        """The method of its session refreshes (RFC 4028). With None it lets the session expire."""
        self._has_floor = phone.floor_line
        self._floor_offered = False
        self._direction = "sendrecv"
        self._session_expires_s = phone.session_expires_s
        self._refreshes = 0

    def expect(self, kind: int | str) -> Sip:
        """Waits for a request of that method or a response of that status. Any other error response fails the test."""

        def found() -> Sip | None:
            for message in self.inbox:
                if message.kind == str(kind):
                    self.inbox.remove(message)
                    return message
                if message.status >= 300:
                    raise AssertionError(f"{self.phone.id} expected {kind}, and got:\n{message.text}")
            return None

        return until(f"{kind} at {self.phone.id}", found)

    def request(self, method: str, headers: Headers | None = None, parts: Parts | None = None) -> "Line":
        """Sends any request, within the dialog if there is one. Its responses are kept for `expect`."""
        self.send(method, headers or {}, parts or {}, self._keep)
        return self

    def invite(
        self,
        info: Info | None = None,
        listed: Sequence[str] = (),
        headers: Headers | None = None,
        floor: str | None = NO_REQUEST,
        sdp: str | None = None,
    ) -> "Line":
        """Sends an INVITE with an offer. `sdp` replaces the offer, and leaves it out if it is empty."""
        self._has_floor = self._has_floor and floor is not None
        parts = content(self._sdp(floor) if sdp is None else sdp, info, [self.phone.uri(name) for name in listed])
        return self.request("INVITE", {**self._timer_request(), **(headers or {})}, parts)

    def ring(self) -> None:
        self.respond(self.invitation, 183 if "mcptt-calling-group-id" in self.invitation.info else 180)

    def accept(self) -> None:
        """Sends the 200, and does not wait for the ACK."""
        self.established = True
        self._agree(self.invitation)

    def answer_to(self, offer: str) -> str:
        """An answer adds no floor control parameter, and repeats the priority."""
        self._floor_offered = "m=application" in offer
        self._has_floor = self._has_floor and bool(re.search("m=application [1-9]", offer))
        return self._sdp(";".join(re.findall(r"mc_queueing|mc_no_floor_ctrl|mc_priority=\d+", offer)))

    def answer(self) -> "Line":
        self.accept()
        self.expect("ACK")
        return self

    def busy(self) -> None:
        self.respond(self.invitation, 486)

    def decline(self) -> None:
        if self.phone.plain:
            self.respond(self.invitation, 603)
        else:
            self.respond(self.invitation, 480, {"Warning": '399 handset "110 user declined the call invitation"'})

    def deflect(self, target: str) -> None:
        self.respond(self.invitation, 302, {"Contact": f"<{self.phone.uri(target)}>"})

    def reinvite(self, info: Info | None = None, direction: str = "sendrecv") -> None:
        """An upgrade to an emergency or an imminent peril also asks for the floor."""
        self._direction = direction
        upgrades = any((info or {}).get(name) == "true" for name in ("emergency-ind", "imminentperil-ind"))
        self.invite(info, floor=IMPLICIT_REQUEST if upgrades else NO_REQUEST)

    def change_members(self, add: Sequence[str] = (), remove: Sequence[str] = ()) -> None:
        """Changes an ad hoc group."""
        entries = [f"{self.phone.uri(name)};method=INVITE" for name in add]
        entries += [f"{self.phone.uri(name)};method=BYE" for name in remove]
        self.invite({"session-type": "adhoc"}, entries)

    def refer(self, target: str) -> None:
        """Transfers the call as an ordinary phone does."""
        self.request("REFER", {"Refer-To": f"<{self.phone.uri(target)}>"})

    def start_call(
        self,
        target: str,
        info: Info | None = None,
        floor: str = IMPLICIT_REQUEST,
        *,
        headers: Headers | None = None,
        others: Sequence[str] = (),
        sdp: str | None = None,
    ) -> "Line":
        """Starts or joins a call from this pre-established session. Returns the line of the REFER.

        `headers` and `sdp` are those of the INVITE that it stands for, and `others` are further callees.
        """
        info, _ = self.phone.describe_call(target, info or {})
        info.pop("mcptt-request-uri", None)
        types, body = pack(content(self._sdp(floor) if sdp is None else sdp, info))
        fields = {"Accept-Contact": ACCEPT_CONTACT, **(headers or {}), **types, "body": body}
        query = urlencode(fields, doseq=True, quote_via=quote)
        entries = [f"{self.phone.uri(name)}?{query}" for name in (target, *others)]
        list_headers = {"Refer-To": f"<cid:{LIST_ID}>", "Require": "multiple-refer"}
        return self._refer_to_session(list_headers, content(listed=entries))

    def leave_call(self, session_identity: str = "") -> "Line":
        """Leaves a call, by default that of the last Connect, and keeps this session. Returns the line of the REFER."""
        identity = session_identity or self.radio.session_identity
        return self._refer_to_session({"Refer-To": f"<{identity};method=BYE>"}, {})

    def hang_up(self, headers: Headers | None = None) -> None:
        self.established = False
        self.request("BYE", headers)
        until(f"the end of {self.phone.id}'s call", lambda: any(m.method == "BYE" for m in self.inbox))

    def receive(self, message: Sip) -> None:
        """Reacts to a message as a client does without its user."""
        self.track(message)
        if message.status:
            return
        if message is self.invitation and message.kind == "INVITE":
            self.radio.tune(message.sdp)
            self.respond(message, 100)
            return
        self._keep(message)
        status = self.replies.get(message.kind)
        if status == 200 and message.kind in ("INVITE", "UPDATE"):
            self._agree(message)
        elif status:
            self.respond(message, status)
        if message.kind == "BYE":
            self.established = False
        elif message.kind == "CANCEL" and self.obeys_cancel and not self.established:
            self.respond(self.invitation, 487)

    def _keep(self, message: Sip) -> None:
        self.inbox.append(message)
        if message.method in ("INVITE", "UPDATE", "ACK"):
            self.radio.tune(message.sdp)
        if message.status == 200 and message.method == "INVITE" and not any(m.method == "BYE" for m in self.inbox):
            self.established = True
        self._note_refresh(message)

    def _sdp(self, floor: str | None) -> str:
        return self.radio.sdp(floor if self._has_floor else None, self._direction, declines=self._floor_offered)

    def _agree(self, request: Sip) -> None:
        """Sends the 200 to an INVITE or UPDATE."""
        sdp = None
        if request.sdp:
            sdp = self.answer_to(request.sdp)
        elif request.kind == "INVITE":
            sdp = self._sdp(NO_REQUEST)
        headers = {}
        if self._session_expires_s and (interval_s := _interval_s(request)):
            refresher = request.parameters("Session-Expires").get("refresher", "uas")
            headers = {"Require": "timer", "Session-Expires": f"{interval_s};refresher={refresher}"}
            self._restart_timer(interval_s, we_refresh=refresher == "uas")
        self.respond(request, 200, headers, content(sdp))

    def _refer_to_session(self, headers: Headers, parts: Parts) -> "Line":
        # The tags are named as the recipient sees them (RFC 4538).
        dialog = f"{self.call_id};local-tag={self.remote_tag};remote-tag={self.tag}"
        usual = {"Refer-Sub": "false", "Supported": "norefersub", "Target-Dialog": dialog}
        return self.phone.request("REFER", self.target, {**usual, **headers}, parts)

    def _timer_request(self) -> Headers:
        if not self._session_expires_s:
            return {}
        return {"Supported": "timer", "Session-Expires": str(self._session_expires_s)}

    def _note_refresh(self, response: Sip) -> None:
        if response.status == 200 and self._session_expires_s and (interval_s := _interval_s(response)):
            self._restart_timer(interval_s, response.parameters("Session-Expires").get("refresher") == "uac")

    def _restart_timer(self, interval_s: int, we_refresh: bool) -> None:
        self._session_expires_s = interval_s
        self._refreshes += 1
        count = self._refreshes

        def refresh() -> None:
            if count == self._refreshes and self.established and self.refreshes_by:
                headers = {"Supported": "timer", "Session-Expires": f"{interval_s};refresher=uac"}
                parts = content(self._sdp(NO_REQUEST)) if self.refreshes_by == "INVITE" else {}
                self.send(self.refreshes_by, headers, parts, on_response)

        def on_response(response: Sip) -> None:
            # The test did not send the request, so it is shown only a refusal.
            if response.status >= 300:
                self._keep(response)
            self._note_refresh(response)

        if we_refresh:
            after(interval_s / 2, refresh)


def _interval_s(message: Sip) -> int:
    return int(message.header("Session-Expires").partition(";")[0] or 0)
