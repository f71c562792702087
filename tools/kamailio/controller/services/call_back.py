"""Passes a call-back request or its cancellation to the other user, whose client keeps track of them (10.7.4)."""

from dataclasses import replace

from ..rules import private
from ..rules.request import Refusal, Request, Service
from ..sip import bodies, encoding
from ..sip.transaction import Transaction
from .system import System


def relay(system: System, request: Request, kind: str, transaction: Transaction) -> None:
    profile = system.profile
    private.check_alias(profile, request)
    user = private.sole_target(profile, replace(request, service=Service.PRIVATE))
    info = {"request-type": kind, "mcptt-request-uri": f"sip:{user}", "mcptt-calling-user-id": f"sip:{request.caller}"}
    notice = bodies.compose(encoding.service_headers(profile.psi), info)
    clients = [client for client in system.clients.of(user) if client.mcptt]
    unreachable = Refusal(480, f"{user} cannot be reached")
    if not clients:
        raise unreachable
    failures = []

    def on_status(status: int) -> None:
        if status < 300:
            transaction.reply(200)
            return
        failures.append(status)
        if len(failures) == len(clients):
            transaction.refuse(unreachable)

    for client in clients:
        system.stack.send_message(profile.psi, client.address, notice, on_status)
