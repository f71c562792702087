"""Requests to a node's HTTP API (docs/api.md), without retries. Any thread may make them."""

import json
import logging
import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse
from typing import Any
from urllib.parse import quote

from ..rules import token_file
from ..rules.profile import NodeAccess
from ..rules.request import Refusal
from ..rules.toml_table import ConfigError

log = logging.getLogger(__name__)

Json = dict[str, Any]
CONNECT_S = 0.5
"""This is shorter than the second that TCP waits to repeat a SYN, so that a retry reaches the standby sooner."""
REPLY_S = 1
STREAM_TIMEOUT_S = 30
"""Twice the interval of the keep-alives that the node sends on an event stream."""
NO_NODE = "something else answers at its address"


class NoAnswer(Exception):
    """The node did not answer, or is not able to serve us. It may still have carried out the request."""


class NodeRefusal(Refusal):
    def __init__(self, http_status: int, problem: Json) -> None:
        status = 488 if http_status in (400, 409, 413) else 503
        super().__init__(status, f"the media node refuses: {problem.get('detail')}")
        self.code = problem.get("code")


class Api:
    """A client of one node's API. Paths are relative to /v1."""

    def __init__(self, access: NodeAccess) -> None:
        self._access = access
        self._token: str | None = None
        self._read_token()

    def request(self, method: str, path: str, fields: Json | None = None) -> Json:
        with self._exchange(method, path, fields, {}, REPLY_S) as response:
            reply = json.loads(response.read() or "{}")
        if not isinstance(reply, dict):
            raise NoAnswer(NO_NODE)
        if path != "/node":
            log.debug("%s: %s %s %s: %d", self._access.address, method, path, fields or "", response.status)
        if reply.get("code") == "standby":
            raise NoAnswer("it stands by")
        if response.status >= 400:
            raise NodeRefusal(response.status, reply)
        return reply

    def status(self) -> Json:
        try:
            status = self.request("GET", "/node")
        except NodeRefusal as refusal:
            raise NoAnswer(refusal.cause) from None
        if "boot_id" not in status:
            raise NoAnswer(NO_NODE)
        if status.get("role") == "standby":
            raise NoAnswer("it stands by")
        return status

    def ids(self, path: str) -> list[str]:
        """Returns the id of every item in a list, from all its pages."""
        page = self.request("GET", f"{path}?limit=1000")
        items = page["items"]
        while page["next"]:
            page = self.request("GET", f"{path}?limit=1000&after={quote(page['next'], safe='')}")
            items += page["items"]
        return [item["id"] for item in items]

    @contextmanager
    def event_stream(self, last_id: str | None) -> Iterator[HTTPResponse]:
        resume = {"Last-Event-ID": last_id} if last_id else {}
        with self._exchange("GET", "/events", None, resume, STREAM_TIMEOUT_S) as response:
            if response.status != 200:
                raise NoAnswer(f"it answers {response.status}")
            yield response

    @contextmanager
    def _exchange(
        self, method: str, path: str, fields: Json | None, headers: dict[str, str], timeout_s: float
    ) -> Iterator[HTTPResponse]:
        headers = headers | {"Content-Type": "application/json"}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        try:
            with closing(HTTPConnection(*self._access.address, timeout=CONNECT_S)) as connection:
                connection.connect()
                connection.sock.settimeout(timeout_s)
                _probe_when_idle(connection.sock)
                connection.request(method, f"/v1{path}", None if fields is None else json.dumps(fields), headers)
                response = connection.getresponse()
                if response.status == 401:
                    self._read_token()
                    raise NoAnswer("it refuses the token" if self._token else "it needs a token_file")
                yield response
        except (OSError, HTTPException, ValueError) as error:
            raise NoAnswer(str(error) or type(error).__name__) from error

    def _read_token(self) -> None:
        """Reads the token file. This is repeated after each 401, so that the token can be changed without a restart."""
        if self._access.token_file:
            with suppress(ConfigError):
                self._token = token_file.read(self._access.token_file)


def _probe_when_idle(connection: socket.socket) -> None:
    """Turns on TCP keep-alives.

    A machine that dies does not close its connections. The machine that takes its address answers a keep-alive with a
    reset, which ends the connection.
    """
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in ((socket.TCP_KEEPIDLE, 1), (socket.TCP_KEEPINTVL, 1), (socket.TCP_KEEPCNT, 2)):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)
