"""Kamailio's command line, and the check that it has started."""

import json
import resource
import secrets
import shutil
import socket
import sys
from pathlib import Path

from ..rules.profile import Profile
from .settings import ENVIRONMENT_VARIABLE, Settings

HERE = Path(__file__).resolve().parent
SYSTEM_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
MAX_CONNECTIONS = 5000
SHARED_MEMORY_MB = 1024
"""Enough for the most connections, each with its buffer and the state of TLS. Pages count only once they are used."""
PROBE_S = 0.1


def sockets(profile: Profile) -> list[str]:
    listening = [f"udp:{profile.sip}"]
    if profile.tcp:
        listening.append(f"tcp:{profile.sip}")
    if profile.tls:
        listening.append(f"tls:{profile.tls.address}")
    return listening


def command(profile: Profile, directory: Path) -> list[str]:
    """Kamailio keeps its files in `directory`, which only this user may read."""
    binary = shutil.which("kamailio") or shutil.which("kamailio", path=SYSTEM_PATH)
    if not binary:
        sys.exit("Kamailio was not found. Install kamailio, kamailio-python3-modules and kamailio-tls-modules.")
    names: dict[str, str | int] = {
        "EDGE_SCRIPT": str(HERE / "routing.py"),
        "UNREACHABLE_MS": round(profile.unreachable_s * 1000),
        "NAT_KEEPALIVE_S": profile.nat_keepalive_s,
        "KEEPALIVE_FILE": str(directory / "keepalives"),
        "MAX_CONNECTIONS": MAX_CONNECTIONS,
        "SECRET_ALIAS": f"alias-{secrets.token_hex(8)}",
        "FAILURES_TABLE": f"failures=>size=12;autoexpire={profile.lockout_s};initval=0",
    }
    if profile.tls:
        names |= {"CERT_FILE": str(profile.tls.cert_file), "KEY_FILE": str(profile.tls.key_file)}
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    words = ["prlimit", f"--nofile={min(most_files, 4 * MAX_CONNECTIONS)}:", binary, "-DD"]
    words += ["-f", str(HERE / "kamailio.cfg"), "-Y", str(directory)]
    # With thousands of transactions, the default allocator takes more time than everything else together.
    words += ["-x", "tlsf", "-m", str(SHARED_MEMORY_MB), "-M", "32"]
    if not (profile.tcp or profile.tls):
        words.append("-T")
    for address in sockets(profile):
        words += ["-l", address]
    for name, value in names.items():
        words += ["-A", f"{name}={json.dumps(value, ensure_ascii=False)}"]
    return words


def environment(profile: Profile, directory: Path) -> dict[str, str]:
    """Writes the script's settings into `directory`, and returns an environment that names them."""
    settings = Settings(
        domain=profile.domain,
        services=str(profile.services),
        partners={domain: str(partner.address) for domain, partner in profile.partners.items()},
        passwords=profile.passwords,
        max_wrong_passwords=profile.max_wrong_passwords,
        lockout_s=profile.lockout_s,
    )
    path = directory / "settings.json"
    path.write_text(json.dumps(settings._asdict()))
    # Kamailio embeds the system's Python. That would load the standard library of whichever Python is first on the
    # PATH.
    python = {"PATH": SYSTEM_PATH, "PYTHONPATH": str(HERE.parents[1]), "PYTHONDONTWRITEBYTECODE": "1"}
    return python | {ENVIRONMENT_VARIABLE: str(path)}


def answers_sip(profile: Profile) -> bool:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.settimeout(PROBE_S)
        probe.connect(profile.sip)
        host, port = probe.getsockname()
        uri = f"sip:{profile.sip}"
        probe.send(
            f"OPTIONS {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {host}:{port};branch=z9hG4bK{port}\r\nFrom: <{uri}>;tag=1\r\n"
            f"To: <{uri}>\r\nCall-ID: {port}\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n".encode()
        )
        try:
            return probe.recv(2048).startswith(b"SIP/2.0 200")
        except OSError:
            return False
