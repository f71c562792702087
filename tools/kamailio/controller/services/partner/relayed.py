"""One user's part in a partner's group call, with media straight between the handset and the host (TS 23.379 10.12).

The host has an ordinary leg for the user. We pass each side's SDP on with our node's address in its floor control
line, and the node relays only floor messages.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

from ...loop import after
from ...rules import partners
from ...rules.profile import Group
from ...rules.request import Refusal, Request, Urgency, domain_of
from ...sip import bodies, call_details, encoding, floor_line
from ...sip import partner as sip
from ...sip.bodies import Info
from ...sip.invite import UNDELIVERED, InviteDialog
from ...sip.message import NAT, Headers, Message, warning
from ...sip.received import Received
from ...sip.transaction import Transaction
from .. import call_notices, emergency, group_state, leg_fields
from ..call import Call
from ..clients import Client
from ..party import Arrival, Party
from .link import MAX_FAILED_REPORTS, RETRY_S
from .outbox import destination

if TYPE_CHECKING:
    from ..session import Session
    from ..system import System


def user_to_show(system: System, group: Group, message: Received) -> str:
    """The host may name one of our own users only if that user is in the call."""
    user = sip.user_in(message)
    if (group.id, user) in system.relayed_calls:
        return user
    return partners.actor(system.profile, group, user, domain_of(group.id))


class RelayedCall(Call):
    arbitrates = False

    def __init__(
        self,
        system: System,
        group: Group,
        request: Request,
        client: Client,
        incoming: InviteDialog | None,
        *,
        calls: bool,
    ) -> None:
        """`incoming` has the INVITE of our user if `calls` is set, and otherwise that of the host.

        There is none if the user asks from a session. The user is then called back once the host has agreed.
        """
        incoming = incoming or InviteDialog(system.stack)
        server = partners.server_of(domain_of(group.id))
        options = replace(group.options, record=False, end_to_end=False)
        settings = leg_fields.of_call(options, 0, 0) | {"kind": "relay"}
        # The call is filed under the host, so that it counts against no user's limit of private calls.
        super().__init__(system, replace(request, caller=server), request.raises, settings)
        self._group = group
        self._key = (group.id, client.user)
        self._asked = request
        self._must_acknowledge = False
        self._waiting_session: Session | None = None
        """The session from which the user has asked, until the user is called back."""
        self._users_sdp = ""
        """The user's last SDP, as the host is to see it."""
        self._user_dialog = incoming if calls else InviteDialog(system.stack)
        self._host_dialog = InviteDialog(system.stack) if calls else incoming
        try:
            self.user = self.new_party(client, self._user_dialog, calls=calls)
            self._host = self.new_party(system.clients.of(server)[0], self._host_dialog)
            fields = leg_fields.of_device(system.profile, client.user) | {"invite": True, "hold": True}
            self._to_user = self.node.put(self.leg_path(self.user), fields)["local"]
            upstream = {"user": f"sip:{server}", "role": "upstream", "invite": True, "hold": True}
            self._to_host = self.node.put(self.leg_path(self._host), upstream)["local"]
        except Exception as error:
            raise self.abandon(error) from None
        self.node.pin()
        for party in (self.user, self._host):
            self.enter(party)
        self._user_dialog.on_answer = self.guarded(self._on_users_later_answer)
        if earlier := system.relayed_calls.get(self._key):
            earlier.release(Refusal(487, "replaced by the user's new call"))
        system.relayed_calls[self._key] = self

    def call_host(self, arrival: Arrival) -> None:
        """The host sends the state of the floor before we know its address, and repeats that when ours changes.

        So the INVITE gives a port that drops all, and an UPDATE gives the real one.
        """
        invite = arrival.invite
        if session := arrival.session:
            self._waiting_session = session
            self.user.asked = self._asked
            # The session's SDP serves until the user answers. Its protection may differ from the group's.
            profile = " RTP/SAVP" if self._group.options.end_to_end else " RTP/AVP"
            self._users_sdp = re.sub(" RTP/S?AVP", profile, session.clients_sdp)
        else:
            self._take_users_sdp(invite)
        info = sip.invitation_info(self._asked, self._group.id) | self._privacy()
        offer = floor_line.moved_to(self._users_sdp, self._to_host["media"])
        self._host_dialog.on_response = self.guarded(self._on_hosts_response)
        message = bodies.compose(self.priority_header() | self._nat(invite), info, offer)
        self._host_dialog.invite(self.user.user, destination(domain_of(self._group.id)), message)

    def call_user(self, invite: Received) -> None:
        offer = self._take_hosts_sdp(invite)
        self._note_urgency(self.urgency, announce=False)
        self._must_acknowledge = bodies.is_true(bodies.info(invite).get("required"))
        self._invite_user(offer)

    def invitation_info(self, party: Party, request: Request) -> Info:
        info = call_details.invitation_info(replace(request, caller=self._asked.caller), party.user, self._group.id)
        return info | ({"required": "true"} if self._must_acknowledge else {})

    def on_request(self, party: Party, transaction: Transaction) -> None:
        message = transaction.message
        if party is self.user and message.method in ("INVITE", "UPDATE"):
            self._pass_offer(transaction)
        elif party is self._host and message.method == "INFO":
            before = self.urgency
            self._adopt_urgency(message)
            transaction.reply(200)
            by = user_to_show(self.system, self._group, message)
            call_notices.tell(self, [self.user], encoding.change_info(before, self.urgency, by))
        else:
            raise Refusal(405, f"this call takes no {message.method}")

    def on_ringing(self, party: Party) -> None:
        other = self._host_dialog if party is self.user else self._user_dialog
        other.progress(180, Message())

    def on_answer(self, party: Party) -> None:
        self.connected = True
        if party.timer:
            party.timer.cancel()
        self._check_host_later(0)

    def on_failure(self, party: Party, response: Received) -> None:
        if response.status in UNDELIVERED:
            self.release(Refusal(480, f"{party.user} cannot be reached"))
        else:
            self.release(sip.refusal_in(response))

    def on_no_answer(self, party: Party) -> None:
        self.release(Refusal(480, f"{party.user} does not answer"))

    def on_leave(self, party: Party, bye: Received | None) -> None:
        self.release(sip.reason_in(bye) if bye else Refusal(487, f"{party.user} has gone"))

    def reset_classes(self, parties: Iterable[Party]) -> None:
        """The host ranks the user's floor requests."""

    def release(self, why: Refusal) -> None:
        if self.system.relayed_calls.get(self._key) is self:
            del self.system.relayed_calls[self._key]
        super().release(why)
        if session := self._waiting_session:
            self._waiting_session = None
            session.report_failure(self._group.id, why)

    def _invite_user(self, offer: str) -> None:
        self._waiting_session = None
        request = self.invitations.request_for(self.user.client, self._asked, expected=bool(self.user.asked))
        sender, message = self.invitations.compose(self.user, request, offer)
        self._user_dialog.on_response = self.guarded(self._on_users_response)
        self._user_dialog.invite(sender, self.user.client.address, message)
        self.invitations.await_answer(self.user)

    def _check_host_later(self, failures: int) -> None:
        """A host that has died or restarted sends no BYE, and the user would stay in a call that carries nothing."""

        def on_response(response: Received) -> None:
            if response.status < 300:
                self._check_host_later(0)
            elif failures + 1 < MAX_FAILED_REPORTS:
                self._check_host_later(failures + 1)
            else:
                self.release(Refusal(480, f"{host} cannot be reached, or has forgotten the call"))

        host = domain_of(self._group.id)
        wait_s = RETRY_S if failures else self.profile.partners[host].check_s
        check = self.guarded(lambda: self._host_dialog.send("OPTIONS", Message(), self.guarded(on_response)))
        self._host.timer = after(wait_s, check)

    def _on_hosts_response(self, response: Received) -> None:
        if response.status >= 300:
            self.on_failure(self._host, response)
        elif response.status >= 200:
            answer = self._take_hosts_sdp(response)
            self._host_dialog.acknowledge()
            self._adopt_urgency(response)
            if self.user.asked:
                self._invite_user(bodies.as_later_offer(answer))
            else:
                self._update_host({}, self.guarded(lambda update: self._accept_user(response, update, answer)))
        elif response.status == 180:
            self.on_ringing(self._host)

    def _accept_user(self, response: Received, update: Received, answer: str) -> None:
        if update.status >= 300:
            self.on_failure(self._host, update)
            return
        self.on_answer(self._host)
        info = {"mcptt-calling-group-id": f"sip:{self._group.id}"} | self.indicators_for(self.user)
        note = encoding.refusal_in(response)
        self._user_dialog.accept(bodies.compose(warning(note.cause, note.warning) if note else {}, info, answer))

    def _on_users_response(self, response: Received) -> None:
        if response.status >= 300:
            self.on_failure(self.user, response)
        elif response.status >= 200:
            self._take_users_sdp(response)
            self._user_dialog.acknowledge()
            self.on_answer(self.user)
            if self.user.asked:
                self._update_host({}, self.guarded(self._on_update_after_call_back))
            else:
                self._host_dialog.accept(bodies.compose(self._nat(response), self._privacy(), self._users_sdp))
        elif response.status in (180, 183):
            self.on_ringing(self.user)

    def _on_update_after_call_back(self, response: Received) -> None:
        if response.status >= 300:
            self.on_failure(self._host, response)

    def _on_users_later_answer(self, message: Received) -> None:
        before = floor_line.addresses(self._users_sdp)
        self._take_users_sdp(message)
        if floor_line.addresses(self._users_sdp) != before:
            self._update_host({}, lambda _: None)

    def _pass_offer(self, transaction: Transaction) -> None:
        """Checks the user's rights, and answers its request with the host's answer."""
        message = transaction.message
        request = encoding.read(message, self.user.user, self._group.id)
        with emergency.showing_state(self.system, request, self._group):
            emergency.on_change(self.system, request, self.urgency, self._group)
        if bodies.SDP in message.parts:
            self._take_users_sdp(message)

        def answer(response: Received) -> None:
            if response.status >= 300:
                refusal = sip.refusal_in(response)
                refusal.info = sip.urgency_info(self.urgency) if request.has_indicators else {}
                # A 408 or a 481 would make the client end the call.
                refusal.status = 480 if refusal.status in (408, 481) else refusal.status
                raise refusal
            has_sdp = message.method == "INVITE" or bodies.SDP in message.parts
            description = self._take_hosts_sdp(response)
            self._adopt_urgency(response)
            info = emergency.outcome_info(self.system, request, self._group)
            info |= encoding.urgency_info(Urgency.NORMAL, self.urgency)
            self._user_dialog.accept_offer(transaction, bodies.compose({}, info, description if has_sdp else ""))

        indicators = {encoding.INDICATORS[cancelled]: "false" for cancelled in request.cancels}
        indicators |= encoding.urgency_info(Urgency.NORMAL, request.raises)
        self._update_host(indicators, lambda response: transaction.serve(lambda _: answer(response)))

    def _update_host(self, info: Info, on_response: Callable[[Received], None]) -> None:
        offer = bodies.as_later_offer(self._users_sdp)
        self._host_dialog.send("UPDATE", bodies.compose({}, info, offer), on_response)

    def _take_users_sdp(self, message: Received) -> None:
        description = bodies.sdp(message)
        nat = {"nat_ip": self._nat(message).get(NAT)}
        self.node.patch(self.leg_path(self.user), floor_line.addresses(description) | nat)
        self._users_sdp = floor_line.moved_to(description, self._to_host["floor"])

    def _take_hosts_sdp(self, message: Received) -> str:
        """Returns the SDP as the user is to see it."""
        description = bodies.sdp(message)
        self.node.patch(self.leg_path(self._host), floor_line.addresses(description))
        return floor_line.moved_to(description, self._to_user["floor"])

    def _nat(self, message: Received) -> Headers:
        nat_ip = message.header(NAT) or self.user.client.nat_ip
        return {NAT: nat_ip} if nat_ip else {}

    def _privacy(self) -> Info:
        return {sip.PRIVACY: "true"} if self.profile.users[self.user.user].options.privacy else {}

    def _adopt_urgency(self, message: Received) -> None:
        if (urgency := sip.urgency_in(message)) is not None:
            self._note_urgency(urgency, announce=True)

    def _note_urgency(self, urgency: Urgency, *, announce: bool) -> None:
        self.urgency = urgency
        group_state.record(self.system, self._group, urgency, self._host.client, announce=announce)
