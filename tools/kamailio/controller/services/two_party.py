"""A call that rings one or more users and connects the first device that answers (TS 23.379 10.7.2, 10.15)."""

from collections.abc import Sequence
from dataclasses import replace

from ..nodes.api import Json
from ..rules import urgency as urgency_rules
from ..rules.request import Reason, Refusal, Request, Service, Urgency, Warn
from ..sip import bodies, call_details, encoding, transfer_reports
from ..sip.bodies import Info
from ..sip.message import PHRASES, Message
from ..sip.received import Received
from ..sip.transaction import Transaction
from . import emergency, leg_fields
from .call import Call
from .clients import Client
from .party import Arrival, Party
from .session import Session
from .system import System
from .transfer import Transfer

UNREACHABLE = (404, 408, 477, 480, 503)


class TwoPartyCall(Call):
    kind = "private"

    def __init__(self, system: System, request: Request, arrival: Arrival) -> None:
        profile = system.profile
        options = profile.options
        session = arrival.session
        if bodies.is_end_to_end(arrival.offer) or (session and session.is_end_to_end):
            options = replace(options, end_to_end=True)
        settings = leg_fields.of_call(options, profile.hang_s, profile.longest_call_s) | {"kind": self.kind}
        leg = leg_fields.of_alias(request)
        if profile.at_partner(request.caller):
            # The caller's system controls the call. Our node passes floor messages and speech through unread.
            self.arbitrates = False
            settings |= leg_fields.of_call(options, 0, profile.longest_call_s) | {"kind": "relay"}
            leg |= {"role": "upstream"}
        elif not bodies.has_floor_control(arrival.offer) and (arrival.offer or not session):
            self.arbitrates = False
            settings |= leg_fields.of_call(options, 0, profile.longest_call_s, {"mode": "none"})
        if self.kind == "private":
            urgency = emergency.on_arrival(system, request, Urgency.NORMAL, None)
        else:
            urgency = urgency_rules.after(profile, request, Urgency.NORMAL, None)
        sessions = [session] if session else [s for c in system.clients.of(request.target) for s in c.sessions]
        super().__init__(system, request, urgency, settings, [near.node for near in sessions])
        self._caller_wants_floor = self.arbitrates and (not arrival.offer or "mc_implicit_request" in arrival.offer)
        """This counts for a caller on a session, whose offer the node does not see."""
        self.caller_dialog = arrival.dialog
        """The dialog of the caller's INVITE. A caller who came from a session has sent none."""
        self._invitation = request
        """The request with which the present callees were rung."""
        self._loss: tuple[Reason | None, Refusal] | None = None
        """The outcome at a device that was reached, while the others are still tried."""
        try:
            # An implicit floor request in the offer waits on the node until a callee has answered.
            self.caller = self._admit_from(session, arrival) if session else self.admit(arrival, leg)
            if self.kind == "private":
                self.caller.outcome = emergency.outcome_info(system, replace(request, cancels=frozenset()), None)
            if self.kind == "private" and not session:
                self.apply_urgency(self.caller, request, self.urgency)
        except Exception as error:
            raise self.abandon(error) from None

    def ring(self, users: Sequence[str], request: Request) -> None:
        """Rings every device of these users. An invited leg is no member, so only the one that answers gets media."""
        self._loss = None
        for user in users if self.kind == "private" else ():
            emergency.alert_callee(self.system, request, user)
        self._invitation = request
        devices = [client for user in users for client in self.devices_of(user)]
        others = [client for client in devices if not self.sessions.call_privately(client, request)]
        outcomes = self.invitations.ring(others, request)
        if not devices:
            self.on_callee_lost(Reason.UNREACHABLE, Refusal(480, f"{users[0]} cannot be reached"))
        elif len(self.parties) == 1 and isinstance(outcomes[0], Refusal):
            raise outcomes[0]

    def devices_of(self, user: str) -> list[Client]:
        return self.system.clients.of(user)

    def offer_fields(self, party: Party) -> Json:
        """Protected speech cannot be adapted, and the node does not know the format of a caller who has no leg yet."""
        sessions = [other.session for other in self.parties if other.session and not other.invited]
        if not (self.end_to_end and sessions):
            return {}
        return {name: sessions[0].resource[name] for name in ("codec", "payload_type")}

    def invitation_info(self, party: Party, request: Request) -> Info:
        """A client of Release 13 knows no other call between two users than a private one."""
        info = super().invitation_info(party, request)
        return info | ({"session-type": Service.PRIVATE} if self.profile.is_legacy(party.user) else {})

    def release_notice(self, party: Party, reason: str) -> Message:
        """What the BYE to a party says, for one of the standard's values of `release-reason`."""
        return bodies.compose({}, {"release-reason": reason} if party.reads_info else {})

    def stop_ringing(self, user: str, why: Refusal) -> None:
        for party in self.parties.of(user):
            self.drop(party, why)

    def on_callee_lost(self, reason: Reason | None, why: Refusal) -> None:
        """No device that was rung has answered. `reason` is set if that is a ground for forwarding."""
        self.release(why)

    def on_ringing(self, party: Party) -> None:
        if party is not self.caller:
            self.on_callee_ringing()

    def on_answer(self, party: Party) -> None:
        if party is self.caller:
            self._ask_for_floor()
        else:
            self.on_callee_answer(party)

    def on_failure(self, party: Party, response: Received) -> None:
        if party is self.caller:
            self.on_leave(party, None)
        else:
            self.on_callee_failure(party, response)

    def on_callee_ringing(self) -> None:
        if self.caller_dialog:
            self.caller_dialog.progress(180, Message())

    def on_callee_answer(self, party: Party) -> None:
        for other in [other for other in self.parties if other.invited and other is not self.caller]:
            notice = self.release_notice(other, "not selected for call")
            self.drop(other, Refusal(200, "Call completed elsewhere"), notice)
        headers = encoding.asserting(party.user)
        info = call_details.callee_info(self._invitation, party.user)
        if self.request.service is Service.AMBIENT:
            headers |= call_details.MAY_RELEASE
        if self.request.announces_transfer:
            info["replaces-header-value"] = transfer_reports.replaces_value(self.identity)
        if self.caller_dialog:
            self.accept(self.caller, headers, info)
        elif self.caller.session:
            connect = self.sessions.connect_fields({"invited_user": f"sip:{party.user}", "answer_state": "confirmed"})
            self.sessions.add_leg(self.caller, leg_fields.of_alias(self.request) | connect)
            self._ask_for_floor()
        self.connected = True

    def on_callee_failure(self, party: Party, response: Received) -> None:
        reported = encoding.refusal_in(response) if self.profile.at_partner(party.user) else None
        if encoding.is_declined(response):
            self.stop_ringing(party.user, Refusal(603, "declined elsewhere"))
            self._lose(None, Refusal(response.status, f"{party.user} did not take the call", Warn.DECLINED))
        elif response.status in UNREACHABLE:
            self._lose(Reason.UNREACHABLE, reported or Refusal(480, f"{party.user} cannot be reached"))
        else:
            status = response.status if response.status >= 400 and response.status in PHRASES else 480
            self._lose(None, reported or Refusal(status, f"{party.user} did not take the call"))

    def on_no_answer(self, party: Party) -> None:
        if party is self.caller:
            self.on_leave(party, None)
        else:
            self._lose(Reason.NO_ANSWER, Refusal(480, f"{party.user} does not answer"))

    def on_leave(self, party: Party, bye: Received | None) -> None:
        self.release(Refusal(200 if self.connected else 487, f"{party.user} has hung up"))

    def on_request(self, party: Party, transaction: Transaction) -> None:
        match transaction.message.method:
            case "REFER" if self.kind == "private":
                Transfer.on_refer(self.system, party, next(p for p in self.parties if p is not party), transaction)
            case "NOTIFY":
                Transfer.on_notify(self.system, party, transaction)
            case "INFO" if self.profile.at_partner(party.user):
                self.serve_indicators(party, transaction.message)
                transaction.reply(200)
            case _:
                super().on_request(party, transaction)

    def _admit_from(self, session: Session, arrival: Arrival) -> Party:
        """A caller waits for its Connect without a leg. It is called back if its session cannot take the call."""
        key = bodies.key_management(arrival.offer)
        bodies.key_message(key)  # This refuses a key that Connect could not carry.
        if self.sessions.suits(session):
            self.node.pin()
            party = self.new_party(arrival.client, None, session, calls=True)
            party.has_leg = False
            self.enter(party)
        else:
            # The INVITE comes as a private call from the target, whatever has led to the request.
            call_back = Request(self.request.target, self.request.caller)
            fields = leg_fields.of_alias(self.request)
            [called] = self.invitations.ring([arrival.client], call_back, fields, expected=True)
            if isinstance(called, Refusal):
                raise called
            party = called
            party.asked = self.request
        party.key_management = key
        return party

    def _ask_for_floor(self) -> None:
        """Makes the implicit floor request of a caller who came from a session, now that its leg is a member."""
        if self.urgency and self.request.raises == self.urgency:
            self.apply_urgency(self.caller, self.request, self.urgency)
        elif self._caller_wants_floor:
            self.request_floor(self.caller)

    def _lose(self, reason: Reason | None, why: Refusal) -> None:
        """One device has not answered. A device that is switched off must not hide that another was busy."""
        if not self._loss or reason is not Reason.UNREACHABLE:
            self._loss = (reason, why)
        if len(self.parties) == 1:
            self.on_callee_lost(*self._loss)


class FirstToAnswerCall(TwoPartyCall):
    def start(self, callees: dict[str, str]) -> None:
        """`callees` has the name by which each user was dialled."""
        aliases = {user: dialled for user, dialled in callees.items() if dialled != user}
        self.ring(list(callees), replace(self.request, called_aliases=aliases))
