"""A node that the test runs itself. It stands in for a pair: killing and restarting it looks like a failover."""

import json
import os
import secrets
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from controller.nodes.binary import node_binary
from controller.rules.profile import Address

from . import waiting


class MediaNode:
    def __init__(self, address: Address, directory: Path, options: Sequence[str]) -> None:
        directory.mkdir()
        self.address = address
        # Keep the store in memory. A busy disk could delay a reply beyond the controller's timeout, which would move
        # calls to another node.
        self._memory = TemporaryDirectory(dir="/dev/shm")
        self.state = Path(self._memory.name) / "state"
        self.token_file = directory / "token"
        self.token_file.write_text(secrets.token_hex())
        self._options = ["--http", str(address), "--token-file", str(self.token_file), "--state", str(self.state)]
        self._options += ["--workers", "1", *options]

    def start(self, within: Sequence[str] = ()) -> None:
        """`within` is a command prefix to run the node under, such as one that makes a network namespace."""
        command = [*within, "setpriv", "--pdeathsig", "KILL", node_binary(), "serve", *self._options]
        self._process = subprocess.Popen(command)

    def await_ready(self) -> None:
        def answers() -> bool:
            try:
                return "boot_id" in self.api("/node")
            except OSError:
                return False

        waiting.until(f"the node at {self.address}", answers)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def change_token(self) -> None:
        self.token_file.write_text(secrets.token_hex())
        self._process.send_signal(signal.SIGHUP)
        self.await_ready()

    @property
    def process_id(self) -> int:
        return self._process.pid

    def api(self, path: str, method: str = "GET", fields: dict[str, Any] | None = None) -> Any:
        headers = {"Authorization": f"Bearer {self.token_file.read_text()}", "Content-Type": "application/json"}
        with closing(HTTPConnection(*self.address, timeout=waiting.TIMEOUT_S)) as connection:
            connection.request(method, f"/v1{path}", None if fields is None else json.dumps(fields), headers)
            return json.loads(connection.getresponse().read() or "{}")


@contextmanager
def frozen(process_id: int) -> Iterator[None]:
    os.kill(process_id, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(process_id, signal.SIGCONT)
