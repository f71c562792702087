"""A system with external nodes, each of which stands in for a pair."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from controller.rules.profile import Address
from harness.media_node import MediaNode
from harness.site import Site
from harness.waiting import until

from .checks import logs, users_on_node

MAX_LEGS = 8
PROFILE = """
[users]
alice = { password = "pw", may = ["private-call", "emergency", "cancel-emergency", "regroup"] }
bob = { password = "pw" }
carol = { password = "pw" }
dave = { password = "pw" }

[groups]
chat = { kind = "chat", members = { alice = 1, bob = 1, carol = 1, dave = 1 } }
side = { kind = "chat", members = { alice = 1, bob = 1 } }
movable = { kind = "chat", members = { alice = 1, bob = 1 }, drain_s = 0.1 }
crew = { members = { alice = 1, bob = 1, carol = 1 } }
duo = { members = { alice = 1, bob = 1 } }

[system]
domain = "pairs.example"
"""


@contextmanager
def system_on(nodes: dict[str, MediaNode], directory: Path, sip_port: int, settings: str) -> Iterator[Site]:
    """`settings` are further lines for the profile's [system]."""
    lines = [PROFILE, f'sip = "127.0.0.1:{sip_port}"', f'services = "127.0.0.1:{sip_port + 10}"', settings]
    for name, node in nodes.items():
        token_file = node.token_file.relative_to(directory)
        lines += [f"[nodes.{name}]", f'address = "{node.address}"', f'token_file = "{token_file}"']
    profile = directory / "profile.toml"
    profile.write_text("\n".join(lines))
    with Site(profile, directory) as site:
        await_contact(site)
        yield site


def await_contact(site: Site) -> None:
    def all_answer() -> bool:
        log = site.log()
        return all(
            log.rfind(f"node {name} answers") > log.rfind(f"node {name} does not") for name in site.profile.nodes
        )

    until("contact with the nodes", all_answer)


@contextmanager
def standing_by(address: Address, reads: str | None = None) -> Iterator[list[str]]:
    """Answers like a standby that has the virtual address but is not active yet. Yields the requested paths.

    If `reads` is given, it is the reply to every GET.
    """
    asked: list[str] = []

    class Standby(BaseHTTPRequestHandler):
        def reply(self) -> None:
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, body = (200, reads) if reads and self.command == "GET" else (503, '{"code": "standby"}')
            self.wfile.write(f"HTTP/1.0 {status} -\r\n\r\n{body}".encode())
            asked.append(self.path)

        do_GET = do_PUT = do_PATCH = do_DELETE = reply

    with HTTPServer(address, Standby) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield asked
        finally:
            server.shutdown()


class Pairs:
    def __init__(self, site: Site, nodes: dict[str, MediaNode]) -> None:
        self.site = site
        self.nodes = nodes
        self.east, self.west = nodes["east"], nodes["west"]

    def users(self) -> list[list[str]]:
        """The users who have a leg on the node "east", and those on "west"."""
        return [users_on_node(self.east), users_on_node(self.west)]

    def drain(self, name: str, draining: bool = True) -> None:
        if self.nodes[name].api("/node")["draining"] != draining:
            with logs(self.site, f"node {name} {'is draining' if draining else 'has stopped draining'}"):
                self.nodes[name].api("/node", "PATCH", {"draining": draining})

    @contextmanager
    def filled(self, name: str, room: int) -> Iterator[None]:
        """Fills a node with another controller's call, until it has room for only `room` more legs."""
        node = self.nodes[name]
        for number in range(MAX_LEGS - node.api("/node")["legs"] - room):
            node.api(f"/calls/filler/legs/{number}?create=true", "PUT", {"user": f"sip:{number}@x", "invite": True})
        yield
        node.api("/calls/filler", "DELETE")


@contextmanager
def two_pairs(directory: Path, number: int) -> Iterator[Pairs]:
    """Systems that run at the same time differ in `number`, which chooses their ports."""
    with ExitStack() as cleanup:
        nodes = {}
        for index, name in enumerate(("east", "west"), 2 * number):
            options = ["--ports", f"{31000 + 100 * index}-{31099 + 100 * index}", "--max-legs", str(MAX_LEGS)]
            nodes[name] = MediaNode(Address("127.0.0.1", 8680 + index), directory / name, options)
            nodes[name].start()
            cleanup.callback(nodes[name].kill)
        yield Pairs(cleanup.enter_context(system_on(nodes, directory, 5360 + 20 * number, "node_lost_s = 5")), nodes)
