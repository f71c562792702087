"""One node as the services see it: requests that are retried through a failover, and the node's known health."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from ..rules.profile import NodeAccess
from ..rules.request import Refusal
from . import watch
from .api import REPLY_S, Api, Json, NoAnswer, NodeRefusal, Request
from .record import Record

log = logging.getLogger(__name__)

FAILOVER_S = 3
"""Requests wait for a silent node until it has been silent this long.

After that they fail at once, because a waiting request blocks the SIP of every call.
"""
RETRY_S = 0.05
SETTLE_S = 1
"""After a stall, a node gets this long to finish the requests on which we have timed out."""
BACKOFF_FACTOR = 4
"""After a failed resynchronisation, polls are ignored for this many times as long as the attempt blocked us."""
FULL_S = 5
"""A node does not say when it has room again, so a full node is tried again after this time."""


class Unavailable(Refusal):
    """This node cannot carry out the request now, but another node might."""

    def __init__(self, cause: str) -> None:
        super().__init__(503, cause)


class Node:
    """One node. Paths are relative to /v1. A request that fails raises the refusal to pass on to the client.

    `schedule` queues an action to run on the owner's thread. The owner sets the `on_` callbacks, which are run through
    it.
    """

    def __init__(
        self, name: str, access: NodeAccess, id_prefix: str, schedule: Callable[[Callable[[], None]], None]
    ) -> None:
        self.on_event: Callable[[Json], None] = lambda _: None
        self.on_lost: Callable[[str], None] = lambda _: None
        """Called with the path of each resource that could not be replayed."""
        self.on_poll: Callable[[], None] = lambda: None
        self.name = name
        self.polled = False
        self._api = Api(access)
        self._record = Record(self._api, id_prefix)
        self._schedule = schedule
        self._boot_id: str | None = None
        self._known_at = -math.inf
        """When we last saw the node's state change.

        A poll that was sent before this time is out of date, and is ignored.
        """
        self._silent_since: float | None = time.monotonic()
        self._draining_since: float | None = None
        self._settled_at = self._full_until = -math.inf

    def start(self) -> None:
        watch.start(
            self._api,
            lambda asked, status: self._schedule(partial(self._on_status, asked, status)),
            lambda event: self._schedule(partial(self.on_event, event)),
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
        """How many resources this controller has on the node."""
        return len(self._record.written)

    def recorded(self, path: str) -> Json:
        """A resource as the node returned it when we last wrote it. It is empty if there is none."""
        return self._record.written.get(path, {})

    def get(self, path: str) -> Json:
        return _only(self._send([("GET", path, None)], retry=True))

    def write(self, method: str, path: str, fields: Json, *, retry: bool = True) -> Json:
        """Creates or changes a resource. Unless `retry` is set, it fails at once if the node does not answer."""
        return _only(self.write_many([(method, path, fields)], retry=retry))

    def write_many(self, requests: Sequence[tuple[str, str, Json]], *, retry: bool = True) -> list[Json | Refusal]:
        """Carries out writes in order, in a batch. It returns each one's resource or refusal, and raises none.

        A POST is an action, such as paging. It is not recorded, and may be carried out twice in a failover.
        """
        results = self._send(requests, retry=retry)
        for (method, path, fields), result in zip(requests, results, strict=True):
            if method != "POST" and not isinstance(result, Refusal):
                self._record.note(path, fields, result)
        return results

    def delete(self, path: str) -> None:
        self.delete_many([path])

    def delete_many(self, paths: Iterable[str]) -> None:
        """Never fails, since a call must be able to end while the node is down. A failed deletion is retried later.

        A call takes its legs and mappings with it, and a bearer its mappings. A path may have a query.
        """
        requests = [("DELETE", path, None) for path in paths]
        forgotten = [self._record.forget(path.partition("?")[0]) for _, path, _ in requests]
        for gone, result in zip(forgotten, self._send(requests, retry=False), strict=True):
            if isinstance(result, Refusal):
                self._record.in_doubt.update(gone)

    def _send(self, requests: Sequence[Request], *, retry: bool) -> list[Json | Refusal]:
        """Repeats all of the requests while the node is silent.

        That is safe, since PATCH sets absolute values and a repeated floor request has no effect.
        """
        # Fix the start of the silence now. A node that answers reads but not writes would seem to recover before each
        # try, and the loop would never end.
        since = time.monotonic() - self.silent_s
        unanswered = False
        results: Sequence[Json | Refusal] = []
        while requests and not results:
            if not (self.answers or (retry and _seconds_since(since) < FAILOVER_S)):
                results = [Unavailable("the media node does not answer")] * len(requests)
                break
            try:
                results = self._try(requests)
            except (NoAnswer, NodeRefusal) as silence:
                unanswered = True
                self._note_silence(since, silence)
                if retry:
                    time.sleep(RETRY_S)
        if unanswered:
            changes = (path for method, path, _ in requests if method not in ("GET", "POST"))
            self._record.in_doubt.update(path.partition("?")[0] for path in changes)
        return [self._note_refusal(result) if isinstance(result, NodeRefusal) else result for result in results]

    def _try(self, requests: Sequence[Request]) -> list[Json | NodeRefusal]:
        if not self.answers:
            self._resynchronise(self._api.status())
        results = self._api.send(requests)
        # The node may have restarted and lost its calls since the last poll.
        missing = any(isinstance(result, NodeRefusal) and result.code == "not_found" for result in results)
        if missing and (status := self._api.status())["boot_id"] != self._boot_id:
            self._resynchronise(status)
            return self._api.send(requests)
        return results

    def _note_refusal(self, refusal: NodeRefusal) -> Refusal:
        """Learns from a refusal that the node takes no calls, and returns the refusal to pass on."""
        if refusal.code in ("full", "ports_exhausted", "store_down"):
            self._full_until = time.monotonic() + FULL_S
        elif refusal.code == "draining":
            self._known_at = time.monotonic()
            self._note_draining(True)
        else:
            return refusal
        return Unavailable(refusal.cause)

    def _on_status(self, asked: float, status: Json | NoAnswer) -> None:
        if asked > self._known_at:
            if isinstance(status, NoAnswer):
                self._note_silence(asked, status)
            else:
                began = time.monotonic()
                try:
                    self._resynchronise(status)
                except (NoAnswer, NodeRefusal) as failure:
                    self._note_silence(began, failure)
                    # Without this pause, a node that answers polls but hangs on writes would block our thread all the
                    # time.
                    self._known_at += BACKOFF_FACTOR * min(_seconds_since(began), REPLY_S)
        self.polled = True
        self.on_poll()

    def _note_silence(self, since: float, why: Exception) -> None:
        if self.answers or not self.polled:
            log.warning("%s does not answer: %s", self.name, why)
            self._silent_since = since
        self._known_at = time.monotonic()

    def _resynchronise(self, status: Json) -> None:
        """Brings the node in line with what we have written.

        After a silence, no other request is sent until this succeeds.
        """
        was_away = not self.answers or status["boot_id"] != self._boot_id
        if status["boot_id"] != self._boot_id:
            for path in self._record.replay():
                self._schedule(partial(self.on_lost, path))
            if self._boot_id:
                log.warning("%s has restarted; replayed %d resources", self.name, self.load)
            self._boot_id = status["boot_id"]
        settled = self._record.repair()
        if was_away:
            log.info("%s answers", self.name)
            self._silent_since = None
            self._known_at = time.monotonic()
            self._settled_at = self._known_at + SETTLE_S
        elif settled and time.monotonic() > self._settled_at:
            self._record.in_doubt.clear()
        self._note_draining(status["draining"])

    def _note_draining(self, draining: bool) -> None:
        if draining != self.drains:
            log.info("%s %s", self.name, "is draining" if draining else "has stopped draining")
            self._draining_since = time.monotonic() if draining else None


def _only(results: list[Json | Refusal]) -> Json:
    [result] = results
    if isinstance(result, Refusal):
        raise result
    return result


def _seconds_since(moment: float | None) -> float:
    return 0 if moment is None else time.monotonic() - moment
