"""Runs Kamailio and the services until SIGTERM or SIGINT, with a node unless the profile has [nodes]."""

import argparse
import gc
import logging
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address
from pathlib import Path

from . import logs, loop
from .edge import launch
from .nodes.binary import node_binary
from .nodes.node import Node
from .rules import profile_file
from .rules.profile import NodeAccess, Profile
from .rules.toml_table import ConfigError
from .services.switchboard import Switchboard

log = logging.getLogger("controller")

START_S = 30
STOP_S = 5
TICK_S = 0.1
RESTART_S = 1


class Child:
    def __init__(self, name: str, command: list[str], environment: dict[str, str] | None = None) -> None:
        self.name = name
        self._command = command
        self._environment = environment
        self.start()

    def start(self) -> None:
        # The child has its own session, so that Ctrl-C does not stop it before the calls are released. The parent-death
        # signal ends it if this process is killed.
        command = ["setpriv", "--pdeathsig", "TERM", *self._command]
        self._process = subprocess.Popen(command, env=self._environment, start_new_session=True)
        self.started = time.monotonic()
        log.info("%s has process id %d", self.name, self._process.pid)

    def running(self) -> bool:
        return self._process.poll() is None

    def stop(self) -> None:
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(STOP_S)
        # Kamailio's workers outlive a main process that was killed, and would keep its ports from the next start.
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/kamailio/start", description=__doc__)
    parser.add_argument("--check", action="store_true", help="only read the profile, and say what is in it")
    parser.add_argument("--verbose", action="store_true", help="log every SIP message and request to the node")
    parser.add_argument("profile", type=Path)
    parser.add_argument("node_options", nargs=argparse.REMAINDER, help="for `floorplane serve`, such as --media-ip")
    arguments = parser.parse_args()
    logs.start(verbose=arguments.verbose)
    try:
        profile = profile_file.load(arguments.profile)
    except ConfigError as error:
        sys.exit(str(error))
    if profile.nodes and arguments.node_options:
        parser.error(f"{arguments.node_options[0]} is for a node, and none is started for a profile with [nodes]")
    if arguments.check:
        for kind in ("users", "aliases", "groups", "partners"):
            print(f"{kind}: {', '.join(getattr(profile, kind)) or 'none'}")
        if profile.mbms.bearers:
            print(f"bearers: {', '.join(bearer.name for bearer in profile.mbms.bearers)}")
        if profile.nodes:
            print(f"nodes: {node_addresses(profile)}")
    else:
        serve(profile, arguments.node_options)


def serve(profile: Profile, node_options: list[str]) -> None:
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    check_addresses(profile)
    for name, access in profile.nodes.items():
        if not (access.ca_file or IPv4Address(access.address.host).is_loopback):
            log.warning("the token and the keys for node %s cross the network in clear; set its ca_file for TLS", name)
    with ExitStack() as cleanup:
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        own_node = None if profile.nodes else start_node(profile, node_options)
        if own_node:
            cleanup.callback(own_node.stop)
        kamailio = Child("Kamailio", launch.command(profile, directory), launch.environment(profile, directory))
        cleanup.callback(kamailio.stop)
        named = {f"node {name}": access for name, access in profile.nodes.items()}
        nodes = [
            Node(name, access, profile.id_prefix, loop.from_thread)
            for name, access in (named or {"the node": NodeAccess(profile.node)}).items()
        ]
        switchboard = Switchboard(profile, nodes)

        def ready() -> bool:
            # An external node need only have been polled once, since one that is down must not keep the others from
            # being used.
            return all(node.answers if own_node else node.polled for node in nodes) and launch.answers_sip(profile)

        while not (stopping.is_set() or ready()):
            for child in filter(None, (own_node, kamailio)):
                if not child.running() or time.monotonic() > child.started + START_S:
                    sys.exit(f"{child.name} did not start")
            loop.run(TICK_S)
        apis = f"the node's API on http://{profile.node}" if own_node else f"the nodes {node_addresses(profile)}"
        # The modules and the profile last for ever, so the garbage collector need not look at them again.
        gc.freeze()
        log.info("ready: SIP for %s on %s, %s", profile.domain, ", ".join(launch.sockets(profile)), apis)

        while kamailio.running() and not stopping.is_set():
            if own_node and not own_node.running() and time.monotonic() > own_node.started + RESTART_S:
                own_node.start()
            loop.run(TICK_S)
        switchboard.close()
        loop.finish()
        loop.run(TICK_S)
    if not stopping.is_set():
        sys.exit("Kamailio has ended")


def node_addresses(profile: Profile) -> str:
    return ", ".join(f"{name} at {access.address}" for name, access in profile.nodes.items())


def check_addresses(profile: Profile) -> None:
    """Checks that the addresses are free, so that another program is not mistaken for one that we start."""
    wanted = [("sip", profile.sip, socket.SOCK_DGRAM), ("services", profile.services, socket.SOCK_DGRAM)]
    if profile.tcp:
        wanted.append(("sip", profile.sip, socket.SOCK_STREAM))
    if profile.tls:
        wanted.append(("sip_tls", profile.tls.address, socket.SOCK_STREAM))
    if not profile.nodes:
        wanted.append(("node", profile.node, socket.SOCK_STREAM))
    for key, address, kind in wanted:
        with socket.socket(type=kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
            try:
                probe.bind(address)
            except OSError as error:
                sys.exit(f"{address} cannot be used: {error.strerror}. Change system.{key} in the profile.")


def start_node(profile: Profile, options: list[str]) -> Child:
    recording = ["--record-dir", str(profile.record_dir)] if profile.record_dir else []
    # Clients that reach our SIP address can reach media there too, but not on loopback, which is the node's default.
    is_chosen = any(option.partition("=")[0] in ("--media-ip", "--config") for option in options)
    is_chosen |= "FLOORPLANE_MEDIA_IP" in os.environ or "FLOORPLANE_CONFIG" in os.environ
    media = [] if is_chosen else ["--media-ip", profile.sip.host]
    return Child("the node", [node_binary(), "serve", "--http", str(profile.node), *recording, *media, *options])


if __name__ == "__main__":
    main()
