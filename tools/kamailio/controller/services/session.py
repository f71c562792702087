"""A pre-established session (TS 23.379 10.5): a dialog that holds a client's ports between group calls."""

import secrets

from ..nodes.placement import Placement
from ..rules import private
from ..rules.request import Refusal
from ..sip import bodies, encoding
from ..sip.dialog import Dialog
from ..sip.message import Message
from ..sip.stack import Transaction
from . import group
from .call import Party
from .system import System


class Session:
    def __init__(self, system: System, user: str, dialog: Dialog, offer: str) -> None:
        if user not in system.profile.users:
            raise Refusal(403, "sessions are not offered with a partner system")
        self._system = system
        self.user = user
        self._dialog = dialog
        self.id = f"{system.profile.id_prefix}{user.partition('@')[0]}-{secrets.token_hex(3)}"
        self.path = f"/sessions/{self.id}"
        placement = Placement(system.nodes)
        session = placement.put(self.path, {"user": f"sip:{user}", "sdp": offer})
        self.node = placement.current
        if earlier := system.sessions.get(user):
            earlier.end(Refusal(487, "replaced by the user's new session"))
        system.sessions[user] = self
        dialog.on_request = self._on_request
        dialog.on_end = lambda: self.end(Refusal(200, "the client has ended the session"))
        dialog.accept(bodies.compose({}, {}, session["local_sdp"]))

    def current_call(self) -> tuple[group.GroupCall, Party] | None:
        """The call that the session is in, and its party there."""
        for call in self._system.group_calls.values():
            party = call.party_of(self.user)
            if party and not party.dialog:
                return call, party
        return None

    def end(self, why: Refusal) -> None:
        # Delete the session first. That also deletes its leg, without sending Disconnect to a client that has left.
        self.node.delete(self.path)
        del self._system.sessions[self.user]
        self._leave_call()
        self._dialog.end(why)

    def _on_request(self, transaction: Transaction) -> None:
        message = transaction.message
        if message.method == "INVITE":
            session = self.node.write("PATCH", self.path, {"sdp": bodies.sdp(message)})
            transaction.reply(200, bodies.compose({}, {}, session["local_sdp"]))
            return
        if message.method != "REFER":
            raise Refusal(405, f"a session takes no {message.method}")
        if encoding.asks_to_remove(message):
            self._leave_call()
            self._leave_other_node(encoding.named_in(message, "Refer-To"))
        elif self.current_call():
            raise Refusal(486, "the session is in a call already")
        else:
            request = encoding.read(message, self.user, encoding.named_in(message, "Refer-To"))
            private.check_alias(self._system.profile, request)
            starts = request.target not in self._system.group_calls
            group.enter(self._system, request.unmarked(), None, {"session": self.id, "request_floor": starts})
        transaction.reply(202, Message({"Refer-Sub": "false"}))

    def _leave_call(self) -> None:
        if current := self.current_call():
            call, party = current
            call.leave(party)

    def _leave_other_node(self, target: str) -> None:
        """Leaves a call that the user joined from this session, but that is on another node and has its own dialog."""
        call = self._system.group_calls.get(target)
        if call and (party := call.party_of(self.user)) and party.asked:
            call.leave(party)
