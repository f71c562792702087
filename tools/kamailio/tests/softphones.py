"""The real baresip and linphonec, with files in place of a sound card. Each one's microphone plays a tone."""

import array
import math
import os
import re
import subprocess
import uuid
import wave
from itertools import pairwise
from pathlib import Path
from typing import ClassVar

from harness.waiting import until

PASSWORD = "pw"
WAV_HEADER_BYTES = 44


class Softphone:
    COMMANDS: ClassVar[dict[str, str]]
    RINGING: str
    CONNECTED: str
    ENDED: str
    RECORDING: str

    def __init__(self, home: Path, user: str, server: str, hz: int) -> None:
        """Starts the phone, which registers by itself. `server` is a URI such as sip:192.0.2.1;transport=tcp.

        A phone that is started in the `home` of an earlier one is the same device.
        """
        self.home, self.user, self.server, self.hz = home, user, server, hz
        self.name, _, self.domain = user.partition("@")
        home.mkdir(exist_ok=True)
        self.microphone = home / "microphone.wav"
        second = array.array("h", (int(8000 * math.sin(2 * math.pi * hz * index / 8000)) for index in range(8000)))
        with wave.open(str(self.microphone), "wb") as file:
            file.setparams((1, 2, 8000, 0, "NONE", ""))
            file.writeframes(second.tobytes() * 120)
        self._read = 0
        command = ["setpriv", "--pdeathsig", "KILL", "stdbuf", "-o0", *self.configure()]
        with (home / "output").open("w") as output:
            environment = {"HOME": str(home), "PATH": os.environ["PATH"]}
            self._process = subprocess.Popen(
                command, cwd=home, env=environment, stdin=subprocess.PIPE, stdout=output, stderr=output, bufsize=0
            )

    def configure(self) -> list[str]:
        """Writes the phone's settings, and returns its command line."""
        raise NotImplementedError

    def await_registration(self) -> None:
        raise NotImplementedError

    def output(self) -> str:
        return (self.home / "output").read_text(errors="replace")

    def expect(self, pattern: str) -> None:
        """Waits until the phone prints this, after whatever was last expected."""
        found = until(f"{pattern!r} from {self.user}", lambda: re.compile(pattern).search(self.output(), self._read))
        self._read = found.end()

    def type(self, text: str) -> None:
        assert self._process.stdin
        self._process.stdin.write(text.encode())

    def do(self, action: str, argument: str = "") -> None:
        self.type(self.COMMANDS[action].format(argument))

    def answer(self) -> None:
        self.expect(self.RINGING)
        self.do("answer")
        self.expect(self.CONNECTED)

    def hears(self, talker: "Softphone") -> None:
        """Waits until the phone has played a further quarter of a second of the talker's tone."""
        before = self._recording()

        def has_tone(rate: int) -> bool:
            fresh = self._recording().removeprefix(before)
            samples = array.array("h", fresh[: len(fresh) // 2 * 2])[-rate // 4 :]
            rises = sum(a < 0 <= b for a, b in pairwise(samples))
            return len(samples) == rate // 4 and abs(4 * rises - talker.hz) < 20 and max(samples) > 2000

        # linphonec writes the sample rate only when the call ends. It is that of G.711 or of Opus.
        until(f"{self.user} to hear {talker.user}", lambda: has_tone(8000) or has_tone(48000))

    def close(self) -> None:
        """The phone vanishes without a word."""
        with self._process:
            self._process.kill()

    def _recording(self) -> bytes:
        files = sorted(self.home.glob(self.RECORDING), key=lambda file: file.stat().st_mtime)
        return files[-1].read_bytes()[WAV_HEADER_BYTES:] if files else b""


class Baresip(Softphone):
    COMMANDS: ClassVar = {"dial": "/dial {}\n", "answer": "/accept\n", "key": "{}", "hang up": "/hangup\n"}
    RINGING = "Incoming call"
    CONNECTED = "Call established"
    ENDED = "terminate call|session closed"
    RECORDING = "*-dec.wav"

    def configure(self) -> list[str]:
        modules = "".join(f"module {name}.so\n" for name in ("stdio", "g711", "aufile", "aubridge", "sndfile"))
        (self.home / "config").write_text(
            f"audio_source aufile,{self.microphone}\naudio_player aubridge,player\naudio_alert aubridge,alert\n"
            f"module_path /usr/lib/baresip/modules\n{modules}module_tmp uuid.so\nmodule_tmp account.so\n"
            "module_app menu.so\n"
        )
        (self.home / "accounts").write_text(f'<sip:{self.user}>;auth_pass={PASSWORD};outbound="{self.server}"\n')
        return ["baresip", "-4", "-f", str(self.home)]

    def await_registration(self) -> None:
        self.expect("registered successfully")


class Linphone(Softphone):
    COMMANDS: ClassVar = {"dial": "call {}\n", "answer": "answer\n", "key": "{}\n", "hang up": "terminate\n"}
    RINGING = "Receiving new incoming call"
    CONNECTED = "Media streams established"
    ENDED = " ended"
    RECORDING = "heard.wav"

    def configure(self) -> list[str]:
        (self.home / ".local/share/linphone").mkdir(parents=True, exist_ok=True)
        instance = uuid.uuid5(uuid.NAMESPACE_URL, f"sip:{self.user}")
        # The port -1 stands for any free one.
        (self.home / "linphonerc").write_text(
            "[sip]\nsip_port=-1\nsip_tcp_port=-1\ndefault_proxy=0\n[rtp]\naudio_rtp_port=-1\n"
            f"[misc]\nuuid={instance}\n[auth_info_0]\nusername={self.name}\npasswd={PASSWORD}\n"
            f"[proxy_0]\nreg_proxy=<{self.server}>\nreg_route=<{self.server};lr>\nreg_identity=sip:{self.user}\n"
            "reg_sendregister=1\n"
        )
        return ["linphonec", "-c", "linphonerc"]

    def __init__(self, home: Path, user: str, server: str, hz: int) -> None:
        super().__init__(home, user, server, hz)
        self._questions = 0
        self.type(f"soundcard use files\nplay {self.microphone}\nrecord {home / self.RECORDING}\n")

    def await_registration(self) -> None:
        def is_registered() -> bool:
            # The phone says so only when it is asked.
            if self.output().count("registered=") == self._questions:
                self._questions += 1
                self.type("status register\n")
            return "registered, identity" in self.output()

        until(f"{self.user} to register", is_registered)
