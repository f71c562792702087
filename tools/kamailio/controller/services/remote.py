"""Passes a request for a group selection or a call to the remote user's client, and its outcome back."""

import time

from ..rules import affiliations
from ..rules import remote as rules
from ..rules.remote import Kind, Order
from ..rules.request import Refusal, Request, Warn
from ..sip import bodies, private_messages, remote
from ..sip.bodies import Info
from ..sip.transaction import Transaction
from . import affiliation, notices, remote_affiliations
from .clients import Client
from .system import System


def is_for_us(transaction: Transaction) -> bool:
    return private_messages.type_of(bodies.info(transaction.message)) in remote.REQUESTS | remote.RESPONSES


def serve(system: System, client: Client, request: Request, transaction: Transaction) -> None:
    info = bodies.info(transaction.message)
    name = private_messages.type_of(info)
    if kind := remote.REQUESTS.get(name):
        _relay(system, remote.read_order(system.profile, kind, request, info), transaction)
    else:
        _on_response(system, client, remote.other_user(system.profile, request), remote.RESPONSES[name], info)
        transaction.reply(200)


def _relay(system: System, order: Order, transaction: Transaction) -> None:
    rules.check_requester(system.profile, order)
    devices = notices.devices_of(system, order.remote_user)
    if order.kind is Kind.PRIVATE_CALL:
        rules.check_private_call(system.profile, order)
    else:
        _check_group(system, order)
    if order.kind is not Kind.SELECTION:
        # Only one device places the call: the one that has logged on last, among those that are affiliated if any is.
        devices = sorted(devices, key=lambda device: order.target in device.groups)[-1:]
    infos: dict[Client, Info] = {}
    for device in devices:
        is_new = order.kind is not Kind.PRIVATE_CALL and remote_affiliations.make(system, device, order)
        infos[device] = remote.order_info(order, is_newly_affiliated=is_new)

    def on_failure(device: Client) -> None:
        remote_affiliations.on_outcome(system, device, order.kind, order.target, success=False)

    notices.relay(system, order.kind, (order.requester, order.remote_user), infos, transaction, on_failure)


def _check_group(system: System, order: Order) -> None:
    profile = system.profile
    group = system.groups.lasting(order.target)
    if not group:
        raise Refusal(404, f"{order.target} is not a known group", Warn.NO_SUCH_GROUP)
    rules.check_group(profile, order, group, affiliation.held_by(system, order.requester))
    if regroup := system.regroups.containing(group.id):
        raise Refusal(403, f"{group.id} is regrouped into {regroup.group.id}", Warn.REGROUPED)
    held = affiliation.held_by(system, order.remote_user)
    affiliations.check_room(profile, group, Request(order.remote_user, group.id), held)


def _on_response(system: System, client: Client, requester: str, kind: Kind, info: Info) -> None:
    success, target = remote.read_outcome(kind, info)
    system.awaited.take(kind, client.user, requester, time.monotonic())
    if target:
        remote_affiliations.on_outcome(system, client, kind, target, success=success)
    for device in notices.devices_of(system, requester):
        notices.send(system, client.user, device, remote.outcome_info(kind, target, success=success))
