"""Asks a partner where its users are, and tells a partner that may ask where ours are (TS 23.379 10.13, A.3).

The request is answered at once. Each report follows in a MESSAGE of its own, since a client may take long to send it.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from ...loop import after
from ...rules import locations as rules
from ...rules import partners
from ...rules.places import Location
from ...rules.request import Refusal, domain_of
from ...sip import bodies, encoding, location
from ...sip import partner as sip
from ...sip.invite import UNDELIVERED
from ...sip.message import Message
from ...sip.received import Received, number
from ...sip.transaction import Transaction
from .. import locations
from ..clients import Client

if TYPE_CHECKING:
    from ..system import System

log = logging.getLogger(__name__)

WAIT_S = 65
"""This exceeds the longest `wait_s`, so that the partner's own timer runs out first."""
MAX_ENQUIRIES = 10_000
"""No partner is asked while this many users' reports are awaited, since the profile does not limit its names."""
REQUEST_ID = "partner"
"""A report answers all who wait for that user, so the requests need no IDs of their own."""


def ask(
    system: System,
    asker: Client,
    users: Sequence[str],
    asked: location.Asked,
    answer: locations.Answer,
    transaction: Transaction,
) -> None:
    """The asker waits from now on, since a report may overtake the partner's response."""
    domain = domain_of(users[0])
    enquiries = system.location_enquiries
    if len(enquiries) >= MAX_ENQUIRIES:
        raise Refusal(486, f"{MAX_ENQUIRIES} location reports are awaited already")
    for user in users:
        if user not in enquiries:
            enquiries[user] = locations.Enquiry(after(WAIT_S, partial(locations.end_enquiry, system, user, None, {})))
        enquiries[user].askers[asker] = answer

    def on_response(response: Received) -> None:
        if response.status < 300:
            transaction.reply(200)
            return
        for user in users:
            _stop_waiting(system, user, asker, answer)
        is_down = response.status in UNDELIVERED
        transaction.refuse(Refusal(480, f"{domain} does not answer") if is_down else sip.refusal_in(response))

    parts = {
        bodies.INFO: bodies.write_info({"request-type": sip.LOCATE, "mcptt-calling-user-id": f"sip:{asker.user}"}),
        location.LOCATION: location.request(REQUEST_ID, refresh=asked.refresh),
    }
    system.outboxes[domain].send_now(Message({}, parts | sip.list_part(users)), on_response)


def on_message(system: System, domain: str, transaction: Transaction) -> None:
    message = transaction.message
    user = sip.user_in(message)
    partners.check_own(user, domain)
    if bodies.info(message)["request-type"] == sip.LOCATED:
        age_s = number(bodies.info(message).get(location.AGE))
        report = location.report(message)
        transaction.reply(200)
        locations.end_enquiry(system, user, report, {} if age_s is None else {location.AGE: str(age_s)})
        return
    listed = [encoding.identity(uri, "an entry of the list") for uri in bodies.listed(message)]
    users = rules.partners_targets(system.profile, domain, listed)
    if not (asked := location.read_request(message)):
        raise Refusal(400, "the MESSAGE has no location request")
    log.info("%s asks where %s are", user, users)
    locations.look_up(system, domain, users, asked, partial(_tell, system, domain), transaction)


def _stop_waiting(system: System, user: str, asker: Client, answer: locations.Answer) -> None:
    enquiry = system.location_enquiries.get(user)
    if enquiry and enquiry.askers.get(asker) is answer:
        del enquiry.askers[asker]
        if not enquiry.askers:
            locations.end_enquiry(system, user, None, {})


def _tell(system: System, domain: str, user: str, report: Location | None, info: bodies.Info) -> None:
    about = bodies.write_info({"request-type": sip.LOCATED, "mcptt-calling-user-id": f"sip:{user}"} | info)
    parts = {bodies.INFO: about, location.LOCATION: location.answer(REQUEST_ID, user, report)}
    system.outboxes[domain].send_now(Message({}, parts), lambda _: None)
