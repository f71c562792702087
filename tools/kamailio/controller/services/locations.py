"""Configures the clients' location reports, keeps them, and passes them to those who may ask (TS 24.379 13)."""

import secrets
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import asdict, dataclass, field

from ..loop import Timer, after
from ..nodes.api import Json
from ..rules import locations as rules
from ..rules.places import Location
from ..rules.request import Refusal, Request, Warn
from ..sip import bodies, encoding, location
from ..sip.message import Message
from ..sip.received import Received
from ..sip.transaction import Transaction
from . import notices, subscriptions
from .clients import Client
from .partner import locations as partner_locations
from .system import System

RESTRICT = "restrict-location-request"

Answer = Callable[[str, Location | None, bodies.Info], None]
"""Tells whoever has asked of one user's report, if there is one to give, and of its age."""


@dataclass
class Enquiry:
    """The wait for one user's next report."""

    timer: Timer
    askers: dict[Hashable, Answer] = field(default_factory=dict)
    """The answer to the last request of each device or partner that waits."""


def is_for_us(message: Received) -> bool:
    """An alert is never taken for a location request, whatever else its location body holds."""
    info = bodies.info(message)
    is_alert = any(name in info for name in ("alert-ind", *encoding.INDICATORS.values()))
    return info.get("request-type") == RESTRICT or (not is_alert and location.read_request(message) is not None)


def serve(system: System, transaction: Transaction) -> None:
    client = subscriptions.logged_on_sender(system, transaction.message)
    if asked := location.read_request(transaction.message):
        _ask(system, client, asked, transaction)
    else:
        _restrict(system, client.user, transaction)


def keep(system: System, request: Request) -> None:
    """Keeps the report that comes with any request."""
    if request.location and request.caller in system.profile.users:
        system.locations.keep(request.caller, request.location, time.monotonic())
        system.selections.recheck(request.caller)
        _answer_enquiry(system, request.caller)


def on_log_on(system: System, client: Client) -> None:
    """Clients report of their own accord only where the profile asks for that. Call this at each registration too."""
    if system.profile.location.has_triggers and notices.takes_notices(system, client):
        _configure(system, client)


def on_log_off(system: System, client: Client, user: str) -> None:
    """The last place of a user in an emergency stays known, even if its device is lost."""
    client.location_configured_in = None
    if not system.clients.of(user) and not system.emergencies.is_in_emergency(user):
        system.locations.forget(user)


def hiding_fields(system: System, user: str) -> Json:
    return {"hide_location": True} if system.locations.is_restricted(user) else {}


def talker_fields(system: System, user: str) -> Json:
    """The location for a leg's implicit floor request: the report in the request, or else the last one if it is fresh.

    A part that the report lacks is null, since the node would otherwise keep that part of an older one.
    """
    if not system.locations.is_shown_to_listeners(user):
        return {}
    report = system.locations.fresh(user, time.monotonic())
    if not (report and (report.coordinate or report.ecgi)):
        return {"location": None}
    point = asdict(report.coordinate) if report.coordinate else {"latitude": None, "longitude": None}
    return {"location": point | {"ecgi": report.ecgi}}


def _restrict(system: System, user: str, transaction: Transaction) -> None:
    indicator = bodies.info(transaction.message).get("restrict-location-ind")
    if not (bodies.is_true(indicator) or bodies.is_false(indicator)):
        raise Refusal(400, "restrict-location-ind must be true or false")
    system.locations.restrict(user, restricted=bodies.is_true(indicator))
    system.selections.recheck(user)
    # If a node refuses, the user gets the error and can repeat the request.
    fields = {"hide_location": not system.locations.is_shown_to_listeners(user)}
    for party, call in system.parties_of(user):
        if party.has_leg:
            call.node.patch(call.leg_path(party), fields)
    transaction.reply(200)


def _ask(system: System, asker: Client, asked: location.Asked, transaction: Transaction) -> None:
    users = rules.targets(system.profile, encoding.read(transaction.message, asker.user, system.profile.psi))
    asking_user = asker.user

    def answer(user: str, report: Location | None, info: bodies.Info) -> None:
        if asker.user == asking_user:
            _send(system, asker, location.answer(asked.id, user, report), info=info)

    if system.profile.at_partner(users[0]):
        partner_locations.ask(system, asker, users, asked, answer, transaction)
    else:
        look_up(system, asker, users, asked, answer, transaction)


def look_up(
    system: System,
    asker: Hashable,
    users: Sequence[str],
    asked: location.Asked,
    answer: Answer,
    transaction: Transaction,
) -> None:
    """Serves a request for our own users, whose rights have been checked."""
    if all(_is_withheld(system, user) for user in users):
        raise Refusal(403, f"{users[0]} has restricted the spread of its location", Warn.NO_LOCATION_REQUEST)
    transaction.reply(200)
    for user in users:
        is_known = not asked.refresh and system.locations.fresh(user, time.monotonic())
        if is_known or _is_withheld(system, user) or not notices.devices_of(system, user):
            answer(user, *_last_report(system, user))
        else:
            _enquire(system, user).askers[asker] = answer


def end_enquiry(system: System, user: str, report: Location | None, info: bodies.Info) -> None:
    if enquiry := system.location_enquiries.pop(user, None):
        enquiry.timer.cancel()
        for answer in enquiry.askers.values():
            answer(user, report, info)


def _enquire(system: System, user: str) -> Enquiry:
    """Asks the user's devices for a report, unless they have been asked already."""
    if user not in system.location_enquiries:
        timer = after(system.profile.location.wait_s, lambda: _answer_enquiry(system, user))
        system.location_enquiries[user] = Enquiry(timer)
        for client in notices.devices_of(system, user):
            _request_report(system, client)
    return system.location_enquiries[user]


def _request_report(system: System, client: Client) -> None:
    """MCOP answers a Request only after a Configuration, and takes the two only in separate MESSAGEs."""
    _configure(system, client, lambda: _send(system, client, location.request(secrets.token_hex(6))))


def _configure(system: System, client: Client, then: Callable[[], None] = lambda: None) -> None:
    if client.location_configured_in == client.registration_id:
        then()
        return

    def on_status(status: int) -> None:
        if status >= 300:
            client.location_configured_in = None
        elif client.user:
            then()

    client.location_configured_in = client.registration_id
    _send(system, client, location.configuration(system.profile.location), on_status)


def _answer_enquiry(system: System, user: str) -> None:
    end_enquiry(system, user, *_last_report(system, user))


def _last_report(system: System, user: str) -> tuple[Location | None, bodies.Info]:
    """The user's last report with its age, if there is one to give."""
    last = None if _is_withheld(system, user) else system.locations.last.get(user)
    return last, {location.AGE: str(int(system.locations.age_s(user, time.monotonic())))} if last else {}


def _is_withheld(system: System, user: str) -> bool:
    """A user in the emergency state can be found in spite of its restriction."""
    return system.locations.is_restricted(user) and not system.emergencies.is_in_emergency(user)


def _send(
    system: System,
    client: Client,
    document: str,
    on_status: Callable[[int], None] = lambda _: None,
    info: bodies.Info | None = None,
) -> None:
    psi = system.profile.psi
    about = bodies.write_info({"mcptt-request-uri": f"sip:{client.user}"} | (info or {}))
    message = Message(encoding.service_headers(psi), {bodies.INFO: about, location.LOCATION: document})
    system.stack.send_message(psi, client.address, message, on_status)
