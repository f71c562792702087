"""One node as the services see it: requests that outlast a failover, and what is known of its health."""

import logging
import math
import time
from collections.abc import Callable
from functools import partial

from ..rules.profile import NodeAccess
from ..rules.request import Refusal
from . import watch
from .api import REPLY_S, Api, Json, NodeRefusal, Silence
from .record import Record

log = logging.getLogger(__name__)

FAILOVER_S = 3
"""Requests wait for a node until it has been silent for so long. They hold up every call, so later ones do not."""
RETRY_S = 0.05
SETTLE_S = 1
"""The time that a node which wakes is given to work off the requests that we had given up."""
REST_PER_WAIT = 4
"""Polls are passed over for so many times as long as a failed catching up has held us."""
FULL_S = 5
"""A node does not say when it has room again, so it is tried after this time."""


class Unavailable(Refusal):
    """This node cannot do it now, though another might."""

    def __init__(self, cause: str) -> None:
        super().__init__(503, cause)


class Node:
    """Paths are below /v1. A request that fails raises the refusal to pass on to the client.

    `hand_over` runs an action on the owner's thread, later. The owner sets the `on_` callbacks, which run that way.
    """

    def __init__(
        self, name: str, access: NodeAccess, id_prefix: str, hand_over: Callable[[Callable[[], None]], None]
    ) -> None:
        self.on_event: Callable[[Json], None] = lambda _: None
        self.on_lost: Callable[[str], None] = lambda _: None
        """The path of a resource that could not be replayed."""
        self.on_poll: Callable[[], None] = lambda: None
        self.name = name
        self.polled = False
        self._api = Api(access)
        self._record = Record(self._api, id_prefix)
        self._hand_over = hand_over
        self._boot_id: str | None = None
        self._known_at = -math.inf
        """When we last learned of a change in it. Polls can wait long for our thread, and are then out of date."""
        self._silent_since: float | None = time.monotonic()
        self._draining_since: float | None = None
        self._settled_at = self._full_until = -math.inf

    def start(self) -> None:
        watch.start(
            self._api,
            lambda asked, status: self._hand_over(partial(self._on_status, asked, status)),
            lambda event: self._hand_over(partial(self.on_event, event)),
        )

    @property
    def answers(self) -> bool:
        return self._silent_since is None

    @property
    def drains(self) -> bool:
        return self._draining_since is not None

    @property
    def takes_calls(self) -> bool:
        return self.answers and not self.drains and time.monotonic() > self._full_until

    @property
    def silent_s(self) -> float:
        return _seconds_since(self._silent_since)

    @property
    def draining_s(self) -> float:
        return _seconds_since(self._draining_since)

    @property
    def load(self) -> int:
        """Our calls, legs and sessions on it."""
        return len(self._record.written)

    def get(self, path: str) -> Json:
        return self._request("GET", path, None, patient=True)

    def write(self, method: str, path: str, fields: Json, *, patient: bool = True) -> Json:
        """Unless it is `patient`, it does not wait for a failover."""
        resource = self._record.written[path] = self._request(method, path, fields, patient=patient)
        return resource

    def delete(self, path: str) -> None:
        """Never fails, since a call must be able to end while the node is away. It is tried again later."""
        self._record.written.pop(path, None)
        try:
            self._request("DELETE", path, None, patient=False)
        except Refusal:
            self._record.in_doubt.add(path)

    def _request(self, method: str, path: str, fields: Json | None, *, patient: bool) -> Json:
        """Each of our requests can be repeated: a PATCH sets values, and a second floor request is as one."""
        # Fixed here, since a node that answers reads and not writes seems to come back before each try.
        since = time.monotonic() - self.silent_s
        unanswered = False
        try:
            while self.answers or (patient and _seconds_since(since) < FAILOVER_S):
                try:
                    return self._try(method, path, fields)
                except Silence as silence:
                    unanswered = True
                    self._fall_silent(since, silence)
                if patient:
                    time.sleep(RETRY_S)
        except NodeRefusal as refusal:
            if refusal.code in ("full", "ports_exhausted", "store_down"):
                self._full_until = time.monotonic() + FULL_S
            elif refusal.code == "draining":
                self._known_at = time.monotonic()
                self._note_draining(True)
            else:
                raise
            raise Unavailable(refusal.cause) from None
        finally:
            if unanswered and method != "GET":
                self._record.in_doubt.add(path)
        raise Unavailable("the media node does not answer")

    def _try(self, method: str, path: str, fields: Json | None) -> Json:
        if not self.answers:
            self._catch_up(self._api.status())
        try:
            return self._api.request(method, path, fields)
        except NodeRefusal as refusal:
            # It may have lost its calls since the last poll.
            if refusal.code != "not_found" or (status := self._api.status())["boot_id"] == self._boot_id:
                raise
        self._catch_up(status)
        return self._api.request(method, path, fields)

    def _on_status(self, asked: float, status: Json | Silence) -> None:
        if asked > self._known_at:
            if isinstance(status, Silence):
                self._fall_silent(asked, status)
            else:
                began = time.monotonic()
                try:
                    self._catch_up(status)
                except (Silence, NodeRefusal) as failure:
                    self._fall_silent(began, failure)
                    # One that answers polls and hangs on writes would otherwise hold our thread all the time.
                    self._known_at += REST_PER_WAIT * min(_seconds_since(began), REPLY_S)
        self.polled = True
        self.on_poll()

    def _fall_silent(self, since: float, why: Exception) -> None:
        if self.answers or not self.polled:
            log.warning("%s does not answer: %s", self.name, why)
            self._silent_since = since
        self._known_at = time.monotonic()

    def _catch_up(self, status: Json) -> None:
        """Nothing else is asked of a node that was away until this has succeeded."""
        was_away = not self.answers or status["boot_id"] != self._boot_id
        if status["boot_id"] != self._boot_id:
            for path in self._record.replay():
                self._hand_over(partial(self.on_lost, path))
            if self._boot_id:
                log.warning("%s has restarted; replayed %d calls, legs and sessions", self.name, self.load)
            self._boot_id = status["boot_id"]
        settled = self._record.settle()
        if was_away:
            log.info("%s answers", self.name)
            self._silent_since, self._known_at = None, time.monotonic()
            self._settled_at = self._known_at + SETTLE_S
        elif settled and time.monotonic() > self._settled_at:
            self._record.in_doubt.clear()
        self._note_draining(status["draining"])

    def _note_draining(self, draining: bool) -> None:
        if draining != self.drains:
            log.info("%s %s", self.name, "is draining" if draining else "has stopped draining")
            self._draining_since = time.monotonic() if draining else None


def _seconds_since(moment: float | None) -> float:
    return 0 if moment is None else time.monotonic() - moment
