"""Routes each new SIP request, and each event of a node, to its service."""

import secrets
import time
from dataclasses import replace
from functools import partial

from ..nodes.api import Json
from ..nodes.node import Node
from ..rules import groups, private
from ..rules import urgency as urgency_rules
from ..rules.marks import Marks
from ..rules.profile import Profile
from ..rules.request import Refusal, Request, Service
from ..sip import bodies, encoding
from ..sip.dialog import Dialog, listen
from ..sip.message import Message, warning
from ..sip.stack import Transaction, as_refusal
from . import group, group_state, regroup
from .ad_hoc import AdHocCall
from .private import PrivateCall
from .session import Session
from .system import System
from .transfer import Transfer
from .two_party import AmbientCall, FirstToAnswerCall
from .vacating import vacate


class Switchboard:
    def __init__(self, profile: Profile, nodes: list[Node]) -> None:
        self._profile = profile
        self._system = System(profile, nodes, listen(profile, self._on_invite, self._on_other), Marks(profile))
        for node in nodes:
            node.on_event = partial(self._on_event, node)
            node.on_lost = self._on_lost
            node.on_poll = partial(vacate, self._system, node)
            node.start()

    def close(self) -> None:
        why = Refusal(503, "the controller is stopping")
        for temporary in list(self._system.regroups.values()):
            temporary.end()
        for call in list(self._system.calls.values()):
            call.release(why)
        for session in list(self._system.sessions.values()):
            session.end(why)

    def _on_invite(self, dialog: Dialog, invite: Message) -> None:
        system = self._system
        profile = self._profile
        request = system.marks.verify(encoding.read_request(invite), time.monotonic())
        offer = bodies.sdp(invite)
        if request.service is Service.SESSION:
            Session(system, request.caller, dialog, offer)
        elif request.service is Service.PRIVATE and not self._is_group(request.target):
            self._start_private_call(request, dialog, offer)
        else:
            self._check_caller(request)
            if request.service is Service.FIRST_TO_ANSWER:
                callees = private.first_to_answer(profile, request)
                race = FirstToAnswerCall(system, request, dialog, offer)
                race.guarded(race.start)(callees)
            elif request.service is Service.AMBIENT:
                callee = private.sole_target(profile, request)
                listening = AmbientCall(system, request, dialog, offer)
                listening.guarded(listening.start)(callee)
            elif request.service is Service.AD_HOC and not self._is_group(request.target):
                members = groups.ad_hoc(profile, request, f"adhoc-{secrets.token_hex(6)}@{profile.domain}")
                groups.check_start(profile, members, request)
                AdHocCall(system, request, members).start(dialog, {"sdp": offer})
            else:
                group.enter(system, request.unmarked(), dialog, {"sdp": offer})

    def _start_private_call(self, request: Request, dialog: Dialog, offer: str) -> None:
        transfer = Transfer.carried_out_by(self._system, request)
        try:
            self._check_caller(request)
            callee = private.callee(self._profile, request)
            call = PrivateCall(self._system, request, dialog, offer)
        except Exception as error:
            refusal = as_refusal(error)
            if transfer:
                transfer.finish(refusal.status, refusal.cause)
            raise refusal from None
        call.guarded(call.start)(callee, transfer)

    def _check_caller(self, request: Request) -> None:
        private.check_alias(self._profile, request)
        # A group in the profile has only one call at a time, so the limit applies only to other calls.
        if self._is_group(request.target) and request.service is not Service.FIRST_TO_ANSWER:
            return
        own = (call for call in self._system.calls.values() if call.request.caller == request.caller)
        started = sum(not (call.group and call.group.id in self._profile.groups) for call in own)
        if started >= self._profile.max_calls_per_user:
            raise Refusal(486, f"{request.caller} has {started} calls already")

    def _is_group(self, target: str) -> bool:
        return target in self._profile.groups or target in self._system.group_calls

    def _on_other(self, transaction: Transaction) -> None:
        message = transaction.message
        if message.method == "REGISTER":
            # Kamailio sends us a copy of each registration, so that we can invite the user to running calls (late
            # entry).
            transaction.reply(200)
            for call in list(self._system.group_calls.values()):
                call.bring_in(encoding.named_in(message, "P-Asserted-Identity"))
        elif message.method != "MESSAGE":
            raise Refusal(405, f"{message.method} is not served")
        elif (kind := bodies.info(message).get("request-type")) in encoding.CALL_BACK_TYPES:
            self._pass_call_back(encoding.read_request(message), str(kind), transaction)
        elif kind in (encoding.REGROUP, encoding.CANCEL_REGROUP):
            act = regroup.create if kind == encoding.REGROUP else regroup.cancel
            act(self._system, encoding.read_request(message))
            transaction.reply(200)
        else:
            self._cancel_group_state(encoding.read_request(message))
            transaction.reply(200)

    def _pass_call_back(self, request: Request, kind: str, transaction: Transaction) -> None:
        """Passes a call-back request or its cancellation to the other client, which keeps track of them (10.7.4)."""
        private.check_alias(self._profile, request)
        user = private.sole_target(self._profile, replace(request, service=Service.PRIVATE))
        info = {"request-type": kind, "mcptt-calling-user-id": f"sip:{request.caller}"}

        def on_status(status: int) -> None:
            if status < 300:
                transaction.reply(200)
            else:
                transaction.reply(480, Message(warning(f"{user} cannot be reached")))

        notice = bodies.compose(encoding.asserting(request.caller), info)
        self._system.stack.send_message(request.caller, user, notice, on_status)

    def _cancel_group_state(self, request: Request) -> None:
        target = self._profile.groups.get(request.target)
        if not target or not request.cancels or request.raises:
            raise Refusal(400, "a MESSAGE asks for a call-back, or cancels a group's emergency or imminent peril")
        groups.check_member(target, request.caller)
        if not urgency_rules.after(self._profile, request, group_state.urgency_of(self._system, target), target):
            group_state.cancel(self._system, target)

    def _on_event(self, node: Node, event: Json) -> None:
        call = self._system.calls.get(event.get("call", ""))
        # Check the node, because one from which the call moved away during its set-up may still have a copy of it.
        if call and call.node.current is node:
            call.guarded(call.on_event)(event)
        elif event["type"] == "events.lost":
            for call in [call for call in self._system.group_calls.values() if call.node.current is node]:
                call.guarded(call.on_events_lost)()

    def _on_lost(self, path: str) -> None:
        why = Refusal(503, "lost in a restart of the media node")
        for session in list(self._system.sessions.values()):
            if session.path == path:
                session.end(why)
        for call in list(self._system.calls.values()):
            if call.path == path:
                call.release(why)
            for party in [party for party in call.parties if call.leg_path(party) == path]:
                call.drop(party, why)
                call.on_leave(party)
        for temporary in self._system.regroups.values():
            temporary.on_lost(path)
