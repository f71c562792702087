"""Ends calls and sessions on a node that is lost or draining, so that their clients start again on another node."""

import logging
from contextlib import suppress
from itertools import islice

from ..nodes.node import Node
from ..rules.request import Refusal
from .group import GroupCall
from .system import System

log = logging.getLogger(__name__)

SESSIONS_PER_POLL = 20
"""Each client reacts by opening a new session, and those INVITEs should not all come at once."""


def vacate(system: System, node: Node) -> None:
    # If no other node takes calls, leave the calls alone, since their media may still be flowing.
    if node.takes_calls or not any(other.takes_calls for other in system.nodes):
        return
    sessions = (session for session in system.sessions.values() if session.node is node)
    if node.silent_s > system.profile.node_lost_s:
        why = Refusal(503, "the media node is lost")
        for call in [call for call in system.calls.values() if call.node.current is node]:
            call.release(why)
    elif node.answers and node.drains:
        why = Refusal(503, "the media node is draining")
        for call in [call for call in system.group_calls.values() if call.node.current is node]:
            with suppress(Refusal):
                if _may_end(call, node):
                    call.release(why)
        sessions = (session for session in sessions if not session.calls)
    else:
        return
    for session in list(islice(sessions, SESSIONS_PER_POLL)):
        session.end(why)


def _may_end(call: GroupCall, node: Node) -> bool:
    if call.group.drain_s is None or node.draining_s < call.group.drain_s:
        return False
    reason = "its urgency" if call.urgency else "a burst" if node.get(f"{call.path}/floor")["talkers"] else None
    if reason and reason != call.drain_blocker:
        log.info("%s: the draining of %s waits for the end of %s", call.id, node.name, reason)
    call.drain_blocker = reason
    return not reason
