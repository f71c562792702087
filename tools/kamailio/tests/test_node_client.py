"""The controller's client of a node's API, against a real node: batches, replay, kept connections and TLS."""

import shutil
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest

from controller.nodes.api import BATCH_REQUESTS, Api, Json, NoAnswer
from controller.nodes.node import Node, Unavailable
from controller.rules.profile import Address, NodeAccess
from controller.rules.request import Refusal
from harness.media_node import MediaNode, frozen
from harness.waiting import until

from .certificates import self_signed

ADDRESS = Address("127.0.0.1", 8880)
OPTIONS = ["--ports", "32000-32099"]
CALL = "/calls/own:1"
KEY = {"key": "00" * 16, "salt": "11" * 12, "mki": "20000001"}
SUBCHANNEL = {"media": "232.0.0.2:9002", "floor": "232.0.0.2:9004", "media_line": 2, "floor_line": 3}
BEARER = {"tmgi": "000001", "tunnel": "127.0.0.1:5000", "control": "232.0.0.1:9000", "subchannels": [SUBCHANNEL]}


@pytest.fixture
def real(tmp_path: Path) -> Iterator[MediaNode]:
    node = MediaNode(ADDRESS, tmp_path / "node", OPTIONS)
    node.start()
    node.await_ready()
    yield node
    node.kill()


@pytest.fixture
def node(real: MediaNode) -> Node:
    """A client that does not poll, so that it learns of everything from its own requests."""
    return Node("it", NodeAccess(ADDRESS, real.token_file), "own:", lambda action: action())


def leg(number: int, **fields: object) -> tuple[str, str, Json]:
    client = {"user": f"sip:{number}@own", "media": f"127.0.0.1:{10000 + 4 * number}"}
    return "PUT", f"{CALL}/legs/{number}", client | {"floor": f"127.0.0.1:{10002 + 4 * number}"} | fields


def ids(real: MediaNode, path: str) -> list[str]:
    return [item["id"] for item in real.api(path)["items"]]


def restart_empty(real: MediaNode) -> None:
    real.kill()
    shutil.rmtree(real.state)
    real.start()
    real.await_ready()


def test_each_write_of_a_long_batch_has_its_own_result(node: Node, real: MediaNode) -> None:
    legs = [leg(number) for number in range(BATCH_REQUESTS + 1)]
    legs[7] = leg(7, codec="none")
    _, *results = node.write_many([("PUT", CALL, {}), *legs])
    refusal = results.pop(7)
    assert isinstance(refusal, Refusal)
    assert refusal.status == 488
    assert [result["user"] for result in results if isinstance(result, dict)] == [
        fields["user"] for _, _, fields in legs[:7] + legs[8:]
    ]
    node.delete_many([f"{CALL}/legs/0", f"{CALL}/legs/1?disconnect=false"])
    assert real.api("/node")["legs"] == node.load - 1 == BATCH_REQUESTS - 2
    node.delete(CALL)
    assert real.api("/node")["legs"] == node.load == 0


def test_batch_over_the_nodes_limit_of_bytes_is_divided(node: Node) -> None:
    results = node.write_many([("PUT", CALL, {"group": "x" * 60000})] * 300 + [("PUT", CALL, {})])
    assert [isinstance(result, Refusal) for result in results] == [True] * 300 + [False]


def test_replay_restores_bearers_mappings_and_keys(node: Node, real: MediaNode) -> None:
    node.write_many([("PUT", CALL, {}), leg(1, floor_key=KEY)])
    for name in ("own:a", "own:b"):
        node.write("PUT", f"/bearers/{name}", BEARER | {"control_key": KEY})
        node.write("PUT", f"{CALL}/bearers/{name}", {})
    before = node.write("PATCH", f"{CALL}/legs/1", {"bearer": "own:a"})
    node.write("POST", "/bearers/own:a/page", {"group": "sip:crew@own"})
    node.delete("/bearers/own:b")
    lost: list[str] = []
    node.on_lost = lost.append

    restart_empty(real)
    real.api("/bearers/own:old", "PUT", BEARER)
    real.api("/bearers/other:1", "PUT", BEARER)
    real.api(CALL, "PUT", {})
    real.api(f"{CALL}/bearers/other:1", "PUT", {})
    after = node.get(f"{CALL}/legs/1")

    assert lost == []
    assert after["local"]["media"] == before["local"]["media"]
    assert after["path"] == "bearer"
    assert after["floor_key"] == real.api("/bearers/own:a")["control_key"] == {"mki": KEY["mki"]}
    assert ids(real, "/bearers") == ["other:1", "own:a"]
    assert ids(real, f"{CALL}/bearers") == ["own:a"]


def test_batch_that_finds_the_node_restarted_is_repeated_after_the_replay(node: Node, real: MediaNode) -> None:
    node.write_many([("PUT", CALL, {}), leg(1)])
    restart_empty(real)
    assert all(isinstance(result, dict) for result in node.write_many([leg(2), leg(3)]))
    assert ids(real, f"{CALL}/legs") == ["1", "2", "3"]


def test_batch_without_a_reply_is_undone(node: Node, real: MediaNode) -> None:
    node.write_many([("PUT", CALL, {}), leg(1)])
    with frozen(real.process_id):
        results = node.write_many([leg(2), leg(3)], retry=False)
    assert [type(result) for result in results] == [Unavailable] * 2
    real.await_ready()
    assert node.get(CALL)["id"] == "own:1"
    assert ids(real, f"{CALL}/legs") == ["1"]


def test_connection_is_kept_and_a_closed_one_is_no_silence(real: MediaNode) -> None:
    def connections() -> list[str]:
        command = ["ss", "-Htn", "state", "established", "dst", str(ADDRESS)]
        return [line.split()[2] for line in subprocess.check_output(command, text=True).splitlines()]

    api = Api(NodeAccess(ADDRESS, real.token_file))
    boot_id = api.status()["boot_id"]
    [first] = connections()
    api.status()
    assert connections() == [first]
    restart_empty(real)
    assert api.status()["boot_id"] != boot_id


def test_tls_verifies_the_certificate_and_its_name(tmp_path: Path) -> None:
    certificate, key = self_signed(tmp_path / "east", "DNS:east.example")
    trusted, _ = self_signed(tmp_path / "other", "DNS:east.example")
    real = MediaNode(ADDRESS, tmp_path / "node", [*OPTIONS, "--tls-cert", str(certificate), "--tls-key", str(key)])
    access = NodeAccess(ADDRESS, real.token_file, certificate, "east.example")

    def answers() -> bool:
        with suppress(NoAnswer):
            return bool(Api(access).status())
        return False

    real.start()
    try:
        until("the node", answers)
        with pytest.raises(NoAnswer, match="not trusted: IP address mismatch"):
            Api(replace(access, tls_name=None)).status()
        api = Api(replace(access, ca_file=trusted))
        with pytest.raises(NoAnswer, match=r"not trusted: self.signed"):
            api.status()
        shutil.copy(certificate, trusted)
        with pytest.raises(NoAnswer):
            api.status()
        assert api.request("PUT", CALL, {})["id"] == "own:1"
        with api.event_stream(None) as stream:
            assert stream.readline() == b": floorplane\n"
        real.kill()
        real.start()
        until("the node", answers)
        assert api.request("GET", CALL)["id"] == "own:1"
    finally:
        real.kill()
