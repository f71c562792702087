"""A call that rings one or more users and connects the first who answers (TS 23.379 10.7.2, 10.15)."""

from dataclasses import replace

from ..nodes.api import Json
from ..rules import urgency as urgency_rules
from ..rules.request import Refusal, Request, Urgency
from ..sip import bodies, encoding
from ..sip.dialog import Dialog
from ..sip.message import Message
from ..sip.stack import PHRASES, Transaction
from .call import Call, Party, alias_field, timers_ms
from .system import System
from .transfer import Transfer

UNREACHABLE = (404, 408, 480, 503)


class TwoPartyCall(Call):
    kind = "private"

    def __init__(self, system: System, request: Request, dialog: Dialog, offer: str) -> None:
        profile = system.profile
        settings: Json = {"kind": self.kind, "timers_ms": timers_ms(profile.hang_s, profile.longest_call_s)}
        leg: Json = {"sdp": offer} | alias_field(request)
        if profile.at_partner(request.caller):
            # The caller's system controls the call. Our node passes floor messages and speech through unread.
            self.arbitrates = False
            settings |= {"kind": "relay", "timers_ms": timers_ms(0, profile.longest_call_s)}
            leg |= {"role": "upstream"}
        elif not bodies.has_floor_control(offer):
            self.arbitrates = False
            settings |= {"floor": {"mode": "none"}, "timers_ms": timers_ms(0, profile.longest_call_s)}
        super().__init__(system, request, urgency_rules.after(profile, request, Urgency.NORMAL, None), settings)
        self.caller_dialog = dialog
        try:
            # An implicit floor request in the offer waits on the node until a callee has answered.
            self.caller, _ = self.add(request.caller, dialog, leg)
            if self.kind == "private":
                self.apply_urgency(self.caller, request, self.urgency)
        except Exception as error:
            raise self.abandon(error) from None

    def on_ringing(self, party: Party) -> None:
        self.caller_dialog.progress(180, Message())

    def on_answer(self, party: Party) -> None:
        for other in list(self.parties):
            if other.invited:
                self.drop(other, Refusal(200, "answered elsewhere"))
        self.caller_dialog.accept(bodies.compose(encoding.asserting(party.user), {}, self.answer_for(self.caller)))
        self.connected = True

    def on_failure(self, party: Party, response: Message) -> None:
        if self.profile.at_partner(party.user) and (cause := encoding.cause_of(response)):
            self._fail(Refusal(response.status, cause))
        elif response.status in UNREACHABLE:
            self._fail(Refusal(480, f"{party.user} cannot be reached"))
        else:
            status = response.status if response.status >= 400 and response.status in PHRASES else 480
            self._fail(Refusal(status, f"{party.user} did not take the call"))

    def on_no_answer(self, party: Party) -> None:
        self._fail(Refusal(480, f"{party.user} does not answer"))

    def on_leave(self, party: Party) -> None:
        self.release(Refusal(200 if self.connected else 487, f"{party.user} has hung up"))

    def on_request(self, party: Party, transaction: Transaction) -> None:
        match transaction.message.method:
            case "REFER" if self.kind == "private":
                Transfer.begin(self.system, party, next(p for p in self.parties if p is not party), transaction)
            case "NOTIFY":
                Transfer.on_notify(self.system, party, transaction)
            case "INFO" if self.profile.at_partner(party.user):
                request = encoding.read(transaction.message, party.user, self.request.target)
                self.apply_urgency(party, request, urgency_rules.after(self.profile, request, self.urgency, None))
                transaction.reply(200)
            case _:
                super().on_request(party, transaction)

    def _fail(self, why: Refusal) -> None:
        if len(self.parties) == 1:
            self.release(why)


class FirstToAnswerCall(TwoPartyCall):
    """Rings all callees at once. An invited leg is not yet a member, so only the first to answer gets media."""

    def start(self, callees: list[str]) -> None:
        for callee in callees:
            self.invite(callee, replace(self.request, manual_answer=True), {})


class AmbientCall(TwoPartyCall):
    """Ambient listening (10.14).

    The node grants `talker` the floor without a request, and never lets the other party talk.
    """

    kind = "ambient"

    def start(self, callee: str) -> None:
        invited = self.invite(callee, self.request, {})
        self.node.patch(self.path, {"talker": (self.caller if self.request.caller_is_heard else invited).leg})
