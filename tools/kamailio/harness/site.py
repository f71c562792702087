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
from .line import Line
from .phone import Phone
from .sip import Sip

START = Path(__file__).resolve().parents[1] / "start"


class Site:
    def __init__(self, profile: Path, directory: Path, ports: str | None = None) -> None:
        """`ports` is the port range of the node that the controller starts. Leave it out for a profile with [nodes]."""
        self.profile = profile_file.load(profile)
        self.on_message: Callable[[Phone, Sip], None] = lambda _phone, _message: None
        self.options: dict[str, Any] = {}
        """The options of `Phone` that the usual handsets get, until `forget_lines`."""
        self._log = directory / "controller.log"
        self._devices: list[Phone] = []
        self._phones: dict[str, Phone] = {}
        self._registered: set[str] = set()
        with self._log.open("w") as log:
            command = ["setpriv", "--pdeathsig", "TERM", str(START), str(profile)]
            command += ["--workers", "1", "--ports", ports] if ports else []
            self._process = subprocess.Popen(command, stdout=log, stderr=log)

    def __enter__(self) -> "Site":
        try:
            self.await_ready()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_exception: object) -> None:
        self.stop()

    def await_ready(self) -> None:
        waiting.until("the controller", lambda: " ready: " in self.log() or self._process.poll() is not None, 60)
        if self._process.poll() is not None:
            raise RuntimeError(f"the controller did not start:\n{self.log()}")

    def __getitem__(self, name: str) -> Phone:
        """A user's usual handset, which registers when it is first asked for."""
        if name not in self._registered:
            self._usual(name).register().expect(200)
            self._registered.add(name)
        return self._phones[name]

    def switched_off(self, name: str) -> Phone:
        self._usual(name).register(expires=0).expect(200)
        self._registered.discard(name)
        return self._phones[name]

    def device(self, name: str, *, register: bool = True, **options: Any) -> Phone:
        """A further device of a user, which lasts until `forget_lines`. The options are those of `Phone`."""
        user = self.profile.users[f"{name}@{self.profile.domain}"]
        phone = self.stranger(user.id, user.password, sip_id=user.sip_id, **options)
        if register:
            phone.register().expect(200)
        return phone

    def stranger(self, user: str, password: str, **options: Any) -> Phone:
        """A device with any identity, which has not registered."""
        phone = Phone(self.profile, user, password, **options)
        phone.on_message = lambda phone, message: self.on_message(phone, message)
        self._devices.append(phone)
        return phone

    @property
    def lines(self) -> dict[str, Line]:
        return {call_id: line for phone in self._devices for call_id, line in phone.lines.items()}

    def unanswered(self) -> list[Line]:
        return [line for phone in self._devices for line in phone.unanswered]

    def forget_lines(self) -> None:
        """Prepares for the next test: every device logs off and is forgotten."""
        devices, self._devices = self._devices, []
        self._phones.clear()
        self._registered.clear()
        self.options = {}
        for phone in devices:
            phone.switch_off()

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
        waiting.until("the end of the controller", lambda: self._process.poll() is not None)
        return self._process.returncode

    def stop(self) -> None:
        self.interrupt()
        self.exit_status()
        for phone in self._devices:
            phone.close()

    def _usual(self, name: str) -> Phone:
        if name not in self._phones:
            self._phones[name] = self.device(name, register=False, **self.options)
        return self._phones[name]
