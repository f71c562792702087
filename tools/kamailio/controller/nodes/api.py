"""Requests to a node's HTTP API (docs/api.md), without retries. Any thread may make them."""

import json
import logging
import socket
import ssl
import threading
from collections.abc import Iterator, Sequence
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
Request = tuple[str, str, Json | None]
"""A method, a path and the fields of the body."""
CONNECT_S = 0.5
"""This is shorter than the second that TCP waits to repeat a SYN, so that a retry reaches the standby sooner."""
REPLY_S = 1
BATCH_REQUESTS = 1000
"""The most requests in one batch, whose reply may take twice `REPLY_S`."""
BATCH_BYTES = 4 << 20
"""This is a quarter of the node's limit, so that the reply stays within its limit too."""
STREAM_TIMEOUT_S = 30
"""Twice the interval of the keep-alives that the node sends on an event stream."""
NO_NODE = "something else answers at its address"

_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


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
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT) if access.ca_file else None
        self._thread = threading.local()
        """Each thread keeps one connection open."""
        self._read_files()

    def request(self, method: str, path: str, fields: Json | None = None) -> Json:
        [result] = self.send([(method, path, fields)])
        if isinstance(result, NodeRefusal):
            raise result
        return result

    def send(self, requests: Sequence[Request]) -> list[Json | NodeRefusal]:
        """Returns the result of each request. Several requests go in as few batches as the limits allow."""
        if not requests:
            return []
        if len(requests) == 1:
            [(method, path, fields)] = requests
            body = None if fields is None else _encode(fields).encode()
            return [self._result(requests[0], *self._exchange(method, path, body, REPLY_S))]
        items = [{"method": method, "path": f"/v1{path}", "body": fields} for method, path, fields in requests]
        if len(items) > BATCH_REQUESTS or len(body := _encode({"requests": items}).encode()) > BATCH_BYTES:
            half = len(requests) // 2
            return self.send(requests[:half]) + self.send(requests[half:])
        status, reply = self._exchange("POST", "/batch", body, REPLY_S * (1 + len(items) / BATCH_REQUESTS))
        batch = self._result(("POST", "/batch", None), status, reply)
        if isinstance(batch, NodeRefusal):
            return [batch] * len(requests)
        try:
            return [
                self._result(request, response["status"], response["body"] or {})
                for request, response in zip(requests, batch["responses"], strict=True)
            ]
        except (KeyError, TypeError, ValueError):
            raise NoAnswer(NO_NODE) from None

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
        with self._failures(), closing(_Connection(self._access, self._tls)) as connection:
            response = self._ask(connection, "GET", "/events", None, resume, STREAM_TIMEOUT_S)
            if response.status != 200:
                raise NoAnswer(f"it answers {response.status}")
            yield response

    def _result(self, request: Request, status: int, reply: object) -> Json | NodeRefusal:
        method, path, fields = request
        if not isinstance(reply, dict):
            raise NoAnswer(NO_NODE)
        if path != "/node":
            log.debug("%s: %s %s %s: %d", self._access.address, method, path, fields or "", status)
        if status < 400:
            return reply
        if reply.get("code") == "standby":
            raise NoAnswer("it stands by")
        return NodeRefusal(status, reply)

    def _exchange(self, method: str, path: str, body: bytes | None, timeout_s: float) -> tuple[int, object]:
        """Sends a request on this thread's connection, or on a new one if the node has closed that meanwhile."""
        connection = getattr(self._thread, "connection", None)
        if connection is None:
            connection = self._thread.connection = _Connection(self._access, self._tls)
        with self._failures():
            try:
                was_open = connection.sock is not None
                try:
                    response = self._ask(connection, method, path, body, {}, timeout_s)
                except OSError as error:
                    # An error number distinguishes failed keep-alives from our own wait for a stalled node.
                    if not was_open or (isinstance(error, TimeoutError) and error.errno is None):
                        raise
                    connection.close()
                    response = self._ask(connection, method, path, body, {}, timeout_s)
                return response.status, json.loads(response.read() or "{}")
            except BaseException:
                # A late reply must not be taken for the reply to the next request.
                connection.close()
                raise

    def _ask(
        self,
        connection: HTTPConnection,
        method: str,
        path: str,
        body: bytes | None,
        headers: dict[str, str],
        timeout_s: float,
    ) -> HTTPResponse:
        headers = headers | {"Content-Type": "application/json"}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        if connection.sock is None:
            connection.connect()
        connection.sock.settimeout(timeout_s)
        connection.request(method, f"/v1{path}", body, headers)
        response = connection.getresponse()
        if response.status == 401:
            self._read_files()
            raise NoAnswer("it refuses the token" if self._token else "it needs a token_file")
        return response

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except ssl.SSLCertVerificationError as error:
            self._read_files()
            raise NoAnswer(f"its certificate is not trusted: {error.verify_message}") from error
        except (OSError, HTTPException, ValueError) as error:
            raise NoAnswer(str(error) or type(error).__name__) from error

    def _read_files(self) -> None:
        """This is repeated when the token or the certificate is refused, so that both can change without a restart."""
        if self._access.token_file:
            with suppress(ConfigError):
                self._token = token_file.read(self._access.token_file)
        if self._tls:
            with suppress(OSError):
                self._tls.load_verify_locations(self._access.ca_file)


class _Connection(HTTPConnection):
    def __init__(self, access: NodeAccess, tls: ssl.SSLContext | None) -> None:
        super().__init__(*access.address, timeout=CONNECT_S)
        self._tls = tls
        self._tls_name = access.tls_name or access.address.host

    def connect(self) -> None:
        super().connect()
        # A machine that dies does not close its connections. The machine that takes its address answers a keep-alive
        # with a reset, which ends the connection.
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in ((socket.TCP_KEEPIDLE, 1), (socket.TCP_KEEPINTVL, 1), (socket.TCP_KEEPCNT, 2)):
            self.sock.setsockopt(socket.IPPROTO_TCP, option, value)
        if self._tls:
            self.sock.settimeout(REPLY_S)
            self.sock = self._tls.wrap_socket(self.sock, server_hostname=self._tls_name)
