"""One SIPp, which runs phone.xml for all the handsets of a system. Its message trace shows what they receive."""

import re
import socket
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from controller.rules.profile import Address

from .waiting import until

RECORD = re.compile(rb"UDP message (sent|received) [(\[](\d+)\]? bytes\)? ?:\n\n")


@dataclass(frozen=True)
class Sip:
    text: str
    received: bool

    @property
    def kind(self) -> str:
        """The method, or the status."""
        words = self.text.split(maxsplit=2)
        return words[1] if words[0] == "SIP/2.0" else words[0]

    @property
    def body(self) -> str:
        return self.text.partition("\r\n\r\n")[2]

    def header(self, name: str) -> str:
        found = re.search(rf"^{name}: *(.*?)\r$", self.text, re.MULTILINE | re.IGNORECASE)
        return found[1] if found else ""


class Sipp:
    def __init__(self, proxy: Address, directory: Path) -> None:
        self.address = Address("127.0.0.1", proxy.port + 1)
        trace = directory / "sipp.trace"
        command = ["sipp", "-sf", str(Path(__file__).with_name("phone.xml")), "-rsa", str(proxy), "-nostdin"]
        command += ["-i", "127.0.0.1", "-ci", "127.0.0.1", "-p", str(self.address.port), "-default_behaviors", "none"]
        command += ["-max_recv_loops", "1", "-trace_msg", "-message_file", str(trace)]
        trace.touch()
        self._process = subprocess.Popen(["setpriv", "--pdeathsig", "KILL", *command], stdout=subprocess.DEVNULL)
        self._trace = trace.open("rb")
        self._unread = b""
        self._seen: set[Sip] = set()
        self._cues = socket.socket(type=socket.SOCK_DGRAM)
        self._count = 0
        until("SIPp", lambda: f" 0100007F:{self.address.port:04X} " in Path("/proc/net/udp").read_text())

    def cue(
        self, step: str, call_id: str, cseq: int, fields: dict[str, str], headers: dict[str, str], body: str
    ) -> None:
        self._count += 1
        content = "\r\n".join(f"{name}: {value}" for name, value in ({"User-Agent": "SIPp"} | headers).items())
        content += f"~{body}~"
        lines = [f"cue-{step} sip:sipp SIP/2.0", f"Via: SIP/2.0/UDP 127.0.0.1;branch={self._count}"]
        lines += [f"Call-ID: {call_id}", f"CSeq: {cseq} cue-{step}", f"Content-Length: {len(content.encode())}"]
        lines += [f"{name}: {value}" for name, value in ({"To": "<sip:sipp>"} | fields).items()]
        self._cues.sendto("\r\n".join([*lines, "", content]).encode(), self.address)

    def news(self) -> Iterator[Sip]:
        """Yields the messages in SIPp's trace since the last call, except our commands to it and retransmissions."""
        self._unread += self._trace.read()
        while (record := RECORD.search(self._unread)) and len(self._unread) >= (end := record.end() + int(record[2])):
            message = Sip(self._unread[record.end() : end].decode(), record[1] == b"received")
            self._unread = self._unread[end:]
            if message not in self._seen and not message.kind.startswith("cue-"):
                self._seen.add(message)
                yield message

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
        self._trace.close()
        self._cues.close()
