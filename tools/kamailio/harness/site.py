"""One system as `tools/kamailio/start` runs it, with a handset for each of its users."""

import json
import re
import subprocess
from collections.abc import Callable
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from controller.rules import profile_file

from . import waiting
from .phone import Line, Phone
from .sipp import Sip, Sipp

START = Path(__file__).resolve().parents[1] / "start"


class Site:
    def __init__(self, profile: Path, directory: Path, ports: str | None = None) -> None:
        """`ports` is the port range of the node that the controller starts. Leave it out for a profile with [nodes]."""
        self.profile = profile_file.load(profile)
        self.lines: dict[str, Line] = {}
        self.on_message: Callable[[Line, Sip], None] = lambda _line, _message: None
        self._log = directory / "controller.log"
        self._sipp = Sipp(self.profile.sip, directory)
        self._phones = {
            user.id.partition("@")[0]: Phone(self._sipp, user.id, user.password, self.lines)
            for user in self.profile.users.values()
        }
        self._registered: set[str] = set()
        with self._log.open("w") as log:
            command = ["setpriv", "--pdeathsig", "TERM", str(START), str(profile)]
            command += ["--workers", "1", "--ports", ports] if ports else []
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        waiting.background_tasks.append(self._deliver)

    def await_ready(self) -> None:
        waiting.until("the controller", lambda: " ready: " in self.log() or self._process.poll() is not None, 60)
        if self._process.poll() is not None:
            raise RuntimeError(f"the controller did not start:\n{self.log()}")

    def __getitem__(self, name: str) -> Phone:
        """A user's handset, which registers when it is first asked for."""
        if name not in self._registered:
            self._phones[name].register().expect(200)
            self._registered.add(name)
        return self._phones[name]

    def switched_off(self, name: str) -> Phone:
        self._phones[name].register(expires=0).expect(200)
        self._registered.discard(name)
        return self._phones[name]

    def stranger(self, user: str, password: str) -> Phone:
        return Phone(self._sipp, user, password, self.lines)

    def unanswered(self) -> list[Line]:
        return [line for phone in self._phones.values() for line in phone.unanswered]

    def forget_lines(self) -> None:
        for line in self.lines.values():
            line.radio.close()
        self.lines.clear()
        for phone in self._phones.values():
            phone.unanswered.clear()

    def api(self, path: str) -> Any:
        with closing(HTTPConnection(*self.profile.node, timeout=waiting.TIMEOUT_S)) as connection:
            connection.request("GET", f"/v1{path}")
            return json.load(connection.getresponse())

    def log(self) -> str:
        return self._log.read_text()

    @property
    def process_id(self) -> int:
        return self._process.pid

    def node_process_id(self) -> int:
        return int(re.findall(r"the node has process id (\d+)", self.log())[-1])

    def interrupt(self) -> None:
        self._process.terminate()

    def exit_status(self) -> int:
        return self._process.wait(waiting.TIMEOUT_S)

    def stop(self) -> None:
        self.interrupt()
        self.exit_status()
        self._deliver()
        waiting.background_tasks.remove(self._deliver)
        self._sipp.stop()

    def _deliver(self) -> None:
        for message in self._sipp.news():
            call_id = message.header("Call-ID")
            if call_id not in self.lines and message.received and message.kind in ("INVITE", "MESSAGE"):
                phone = self._phones[re.split("[:@]", message.text, maxsplit=2)[1]]
                self.lines[call_id] = Line(phone, call_id)
                phone.unanswered.append(self.lines[call_id])
            if line := self.lines.get(call_id):
                self.on_message(line, message)
                if message.received:
                    line.receive(message)
