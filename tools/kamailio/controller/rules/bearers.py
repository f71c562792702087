"""The profile's [mbms] and [bearers] tables. docs/mbms.md describes them."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from .call_options import read_key
from .toml_table import Table

MAX_BEARERS = 32
"""Each client gets one MESSAGE for each bearer, and the node maps a call to no more than this."""
MAX_SUBCHANNELS = MAX_SERVICE_AREAS = 256
FLOOR_PORT_OFFSET = 2
"""A subchannel's floor messages go to this much above its media port, since the port between is that of RTCP."""
BEARER_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
TMGI = re.compile(r"[0-9a-f]{6}([0-9]{2}[0-9f][0-9]{3})?")


@dataclass(frozen=True)
class Endpoint:
    host: IPv4Address
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def floor(self) -> "Endpoint":
        """The floor address of the subchannel that has this media address."""
        return Endpoint(self.host, self.port + FLOOR_PORT_OFFSET)


@dataclass(frozen=True)
class Bearer:
    name: str
    tmgi: str
    qci: int
    frequency: int | None
    service_areas: tuple[int, ...]
    node: str | None
    """The one node that sends on the bearer. It is None for a node that the controller starts."""
    tunnel: Endpoint | None
    interface: str | None
    source: str | None
    ttl: int
    control: Endpoint
    """The general purpose subchannel."""
    subchannels: tuple[Endpoint, ...]
    """The media address of each subchannel."""
    keys: dict[str, dict[str, str]] = field(repr=False)
    """The `control_key` and the `floor_key`, if it has them."""

    @property
    def addresses(self) -> list[Endpoint]:
        return [self.control, *self.subchannels, *(media.floor for media in self.subchannels)]


@dataclass(frozen=True)
class Mbms:
    bearers: tuple[Bearer, ...]
    codec: str
    payload_types: tuple[int, ...]
    """The payload types that are announced for the codec. They are common to all bearers, as the SDP is."""
    map_at: int
    unmap_below: int
    unmap_s: float


def read(settings: Table, tables: Table, nodes: Collection[str]) -> Mbms:
    bearers: list[Bearer] = []
    for name in tables:
        if not BEARER_NAME.fullmatch(name):
            tables.fail(name, "must be a name of up to 64 letters, digits, dots, dashes and underscores")
        if len(bearers) == MAX_BEARERS:
            tables.fail(name, f"is one too many, since there may be {MAX_BEARERS} bearers")
        bearers.append(_bearer(name, tables.table(name), nodes, bearers))
    map_at = settings.count("map_at", 3, 1, 10000)
    mbms = Mbms(
        bearers=tuple(bearers),
        codec=settings.choice("codec", "amr-wb", "amr-wb-octet"),
        # The node offers AMR-WB as 97 and 98, and MCOP as 114 and 115.
        payload_types=_numbers(settings, "payload_types", range(96, 128), 32, _usual_types(settings)),
        map_at=map_at,
        # MCOP ignores Unmap, and would play the subchannel's next call. So by default the last listener keeps it.
        unmap_below=settings.count("unmap_below", 1, 1, map_at),
        unmap_s=settings.seconds("unmap_s", 10),
    )
    settings.finish()
    return mbms


def _usual_types(settings: Table) -> list[int]:
    return [97, 114] if settings.get("codec", str, "amr-wb") == "amr-wb" else [98, 115]


def _bearer(name: str, table: Table, nodes: Collection[str], earlier: list[Bearer]) -> Bearer:
    tunnel = _endpoint(table, "tunnel", table.get("tunnel", str), multicast=False) if "tunnel" in table else None
    # A tunnel keeps its bearer apart from the others, so all tunnels can use the same addresses.
    usual_control = f"239.192.{0 if tunnel else len(earlier) + 1}.1:9000"
    control = _endpoint(table, "control", table.get("control", str, usual_control), multicast=True)
    bearer = Bearer(
        name=name,
        tmgi=table.get("tmgi", str).lower(),
        qci=table.count("qci", 65, 1, 255),
        frequency=table.count("frequency", 0, 0, 262143) if "frequency" in table else None,
        service_areas=_numbers(table, "service_areas", range(65536), MAX_SERVICE_AREAS),
        node=_node(table, nodes),
        tunnel=tunnel,
        interface=table.get("interface", str, "") or None,
        source=_source(table),
        ttl=table.count("ttl", 64, 1, 255),
        control=control,
        subchannels=_subchannels(table, control),
        keys={kind: key for kind in ("control_key", "floor_key") if (key := read_key(table, kind))},
    )
    table.finish()
    if not TMGI.fullmatch(bearer.tmgi):
        table.fail("tmgi", "must be six hex digits of service ID, and perhaps the six of a PLMN, as in 00000100f110")
    if tunnel and bearer.interface:
        table.fail("interface", "cannot go with tunnel, which follows the host's routes")
    if "floor_key" in table and "control_key" not in table:
        table.fail("floor_key", "needs control_key, so that a client without the keys stays on unicast")
    addresses = set(bearer.addresses)
    if len(addresses) < len(bearer.addresses):
        table.fail("subchannels", f"uses an address twice; a floor port is the media port plus {FLOOR_PORT_OFFSET}")
    for other in earlier:
        if other.tmgi == bearer.tmgi:
            table.fail("tmgi", f"is that of the bearer {other.name}")
        if tunnel and other.tunnel == tunnel:
            table.fail("tunnel", f"is that of the bearer {other.name}")
        if not (tunnel or other.tunnel) and (shared := next((a for a in other.addresses if a in addresses), None)):
            table.fail("control" if shared == control else "subchannels", f"uses {shared}, as {other.name} does")
    return bearer


def _node(table: Table, nodes: Collection[str]) -> str | None:
    if not nodes:
        if "node" in table:
            table.fail("node", "needs [nodes]")
        return None
    if len(nodes) > 1 and "node" not in table:
        table.fail("node", "is missing; with several nodes, name the one that sends on this bearer")
    return table.choice("node", *nodes)


def _subchannels(table: Table, control: Endpoint) -> tuple[Endpoint, ...]:
    if table.holds("subchannels", list):
        texts = table.texts("subchannels")
        if not 1 <= len(texts) <= MAX_SUBCHANNELS:
            table.fail("subchannels", f"must have from 1 to {MAX_SUBCHANNELS} addresses")
    else:
        count = table.count("subchannels", 4, 1, MAX_SUBCHANNELS)
        # Each has its own ports too, since a client's socket may get every group that its host has joined.
        texts = [f"{control.host + 1 + index}:{control.port + 2 + 4 * index}" for index in range(count)]
    subchannels = tuple(_endpoint(table, "subchannels", text, multicast=True) for text in texts)
    if any(media.floor.port > 65535 for media in subchannels):
        table.fail("subchannels", f"has no room for a floor port, which is the media port plus {FLOOR_PORT_OFFSET}")
    return subchannels


def _endpoint(table: Table, key: str, text: str, *, multicast: bool) -> Endpoint:
    host, _, port = text.partition(":")
    try:
        endpoint = Endpoint(IPv4Address(host), int(port))
        if endpoint.host.is_multicast == multicast and not endpoint.host.is_unspecified and 0 < endpoint.port < 65536:
            return endpoint
    except ValueError:
        pass
    kind, example = ("a multicast", "239.192.0.1:9000") if multicast else ("a host's", "10.0.0.9:5000")
    table.fail(key, f"has {text!r}, which is not {kind} IPv4 address and a port, such as {example}")


def _source(table: Table) -> str | None:
    text = table.get("source", str, "")
    if "source" not in table:
        return None
    try:
        address = IPv4Address(text)
        if not (address.is_multicast or address.is_unspecified):
            return text
    except ValueError:
        pass
    table.fail("source", "must be a host's IPv4 address")


def _numbers(table: Table, key: str, allowed: range, most: int, default: list[int] | None = None) -> tuple[int, ...]:
    values = table.get(key, list, default)
    if not (1 <= len(values) <= most and all(type(value) is int and value in allowed for value in values)):
        table.fail(key, f"must be a list of 1 to {most} numbers, each from {allowed[0]} to {allowed[-1]}")
    return tuple(dict.fromkeys(values))
