"""The node's HTTP API (docs/api.md): writes, events, and the replay after a restart."""

import json
import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from http.client import HTTPConnection, HTTPException
from typing import Any

from .rules.profile import Address
from .rules.request import Refusal

log = logging.getLogger(__name__)

Json = dict[str, Any]
REQUEST_TIMEOUT_S = 2
SILENCE_TIMEOUT_S = 30
RECONNECT_S = 0.1


class Node:
    """Paths are below /v1. A request that fails raises the refusal to pass on to the client."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._boot_id: str | None = None
        self._written: dict[str, Json] = {}
        """Each resource as the node last returned it, oldest first: all that a replay needs."""
        self._undeleted: set[str] = set()
        """What the node may still have, since it did not answer."""

    def get(self, path: str) -> Json:
        return self._request("GET", path)

    def put(self, path: str, fields: Json) -> Json:
        return self._write("PUT", path, fields)

    def patch(self, path: str, fields: Json) -> Json:
        return self._write("PATCH", path, fields)

    def delete(self, path: str) -> None:
        """Never fails, since a call must be able to end while the node is away. It is tried again later."""
        self._written.pop(path, None)
        try:
            self._request("DELETE", path)
        except Refusal:
            self._undeleted.add(path)
        else:
            self._sweep()

    def follow(
        self,
        hand_over: Callable[[Callable[[], None]], None],
        on_event: Callable[[Json], None],
        on_lost: Callable[[str], None],
    ) -> None:
        """Starts a thread that reads events. It does all else through `hand_over`, on the caller's own thread.

        `on_lost` gets the path of each resource that could not be replayed.
        """

        def read_forever() -> None:
            resume: dict[str, str] = {}
            while True:
                try:
                    with closing(HTTPConnection(*self._address, timeout=SILENCE_TIMEOUT_S)) as connection:
                        connection.request("GET", "/v1/events", headers=resume)
                        stream = connection.getresponse()
                        # A restart breaks the stream, so this is the time to look for one.
                        hand_over(partial(self._on_contact, self.get("/node")["boot_id"], on_lost))
                        for line in stream:
                            name, _, value = line.decode().partition(":")
                            if name == "id":
                                resume["Last-Event-ID"] = value.strip()
                            elif name == "data":
                                hand_over(partial(on_event, json.loads(value)))
                except (OSError, HTTPException, ValueError, Refusal) as error:
                    log.debug("no events from the node: %s", error)
                time.sleep(RECONNECT_S)

        threading.Thread(target=read_forever, daemon=True).start()

    @property
    def contacted(self) -> bool:
        return self._boot_id is not None

    def _on_contact(self, boot_id: str, on_lost: Callable[[str], None]) -> None:
        self._sweep()
        if self._boot_id not in (None, boot_id):
            for path in list(self._written):
                # The loss of one resource may have ended others.
                if path in self._written and not self._replay(path):
                    on_lost(path)
            log.warning("the node has restarted; replayed %d calls, legs and sessions", len(self._written))
        self._boot_id = boot_id

    def _replay(self, path: str) -> bool:
        """What was read can be PUT back, and `local` then asks for the ports that the client already sends to."""
        before = self._written[path]
        try:
            return _ports(self.put(path, before)) == _ports(before)
        except Refusal as refusal:
            log.warning("%s could not be replayed: %s", path, refusal.cause)
            return False

    def _write(self, method: str, path: str, fields: Json) -> Json:
        try:
            resource = self._written[path] = self._request(method, path, fields)
        except Refusal as refusal:
            # A node that has stalled carries the request out when it wakes.
            if isinstance(refusal.__cause__, TimeoutError) and path not in self._written:
                self._undeleted.add(path)
            raise
        return resource

    def _sweep(self) -> None:
        with suppress(Refusal):
            for path in list(self._undeleted):
                self._request("DELETE", path)
                self._undeleted.remove(path)

    def _request(self, method: str, path: str, fields: Json | None = None) -> Json:
        body = None if fields is None else json.dumps(fields).encode()
        try:
            with closing(HTTPConnection(*self._address, timeout=REQUEST_TIMEOUT_S)) as connection:
                connection.request(method, f"/v1{path}", body, {"Content-Type": "application/json"})
                response = connection.getresponse()
                reply: Json = json.loads(response.read() or "{}")
        except (OSError, HTTPException, ValueError) as error:
            raise Refusal(503, "the media node does not answer") from error
        log.debug("%s %s %s: %d", method, path, fields or "", response.status)
        if response.status >= 400:
            status = 488 if response.status in (400, 409, 413) else 503
            raise Refusal(status, f"the media node refuses: {reply.get('detail')}")
        return reply


def _ports(resource: Json) -> list[str | None]:
    return [(resource.get("local") or {}).get(channel) for channel in ("media", "floor")]
