"""The resources that a node should have, and how to restore them on a node that differs."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import quote

from .api import Api, Json, NoAnswer, NodeRefusal, Request

log = logging.getLogger(__name__)

KINDS = ("/bearers", "/sessions", "/calls")
"""The kinds of resource, in the order in which they can be created. The parts of calls come after them."""
PARTS = ("legs", "bearers")
KEYS = ("floor_key", "control_key")


class Record:
    def __init__(self, api: Api, id_prefix: str) -> None:
        self._api = api
        self._id_prefix = id_prefix
        self.written: dict[str, Json] = {}
        """Each resource by its path, as the node last returned it, oldest first. That is all that a replay needs."""
        self.in_doubt: set[str] = set()
        """The paths of changes that got no reply. A node that has stalled may still carry those out when it resumes."""
        self._parts: dict[str, set[str]] = {}
        """The paths of each call's legs and mappings."""

    def note(self, path: str, fields: Json | None, resource: Json) -> None:
        """Records the node's reply to a write of `fields`.

        A reply only names a key, so the record takes the whole key from the request that gave it.
        """
        for name in KEYS:
            if resource.get(name):
                given = (source.get(name) for source in (fields or {}, self.written.get(path, {})))
                resource = resource | {name: next((key for key in given if key and "key" in key), resource[name])}
        self.written[path] = resource
        if call := _call_of(path):
            self._parts.setdefault(call, set()).add(path)

    def forget(self, path: str) -> list[str]:
        """Forgets a resource and those that the node deletes with it, and returns their paths."""
        paths = [path, *self._parts.pop(path, ())]
        if path.startswith("/bearers/"):
            paths += [call + path for call, parts in self._parts.items() if call + path in parts]
        for gone in paths:
            self.written.pop(gone, None)
            if parts := self._parts.get(call := _call_of(gone)):
                parts.discard(gone)
                if not parts:
                    del self._parts[call]
        return paths

    def repair(self) -> bool:
        """Deletes or rewrites each resource that is in doubt.

        Returns False if the node refused because its store is down.
        """
        requests = _deletions(self.in_doubt - self.written.keys()) + self._puts(self.in_doubt & self.written.keys())
        return not any(map(_store_is_down, self._api.send(requests)))

    def replay(self) -> list[str]:
        """Recreates every resource on a node with a new `boot_id`.

        Returns the path of each one that was refused or got other ports.
        """
        # Delete leftovers first, since they may hold the ports or the session that a replayed leg needs.
        leftovers = self._leftovers()
        for path in leftovers:
            log.info("%s is left over, and is deleted", path)
        self.in_doubt.update(leftovers)
        self._api.send(_deletions(leftovers))
        requests = self._puts(self.written)
        results = self._api.send(requests)
        if any(map(_store_is_down, results)):
            raise NoAnswer("its store is down")
        lost = []
        for (_, path, before), result in zip(requests, results, strict=True):
            if isinstance(result, NodeRefusal):
                log.warning("%s could not be replayed: %s", path, result.cause)
                lost.append(path)
            else:
                if _ports(result) != _ports(self.written[path]):
                    lost.append(path)
                self.note(path, before, result)
        return lost

    def _puts(self, paths: Iterable[str]) -> list[Request]:
        """The node accepts its own reply as a PUT. The `local` in it asks for the ports that the client sends to."""
        return [("PUT", path, self.written[path]) for path in sorted(paths, key=_rank)]

    def _leftovers(self) -> list[str]:
        """Our resources that are left on the node by a deletion that was not durable, or by an earlier run."""
        paths = []
        for kind in KINDS:
            paths += [_below(kind, name) for name in self._api.ids(kind) if name.startswith(self._id_prefix)]
        for call in [path for path in paths if path.startswith("/calls/") and path in self.written]:
            with suppress(NodeRefusal):
                for part in PARTS:
                    paths += [_below(f"{call}/{part}", name) for name in self._api.ids(f"{call}/{part}")]
        return [path for path in paths if path not in self.written]


def _call_of(path: str) -> str:
    """The path of the call that a leg or a mapping belongs to. It is empty for any other resource."""
    return path.rsplit("/", 2)[0]


def _rank(path: str) -> int:
    return len(KINDS) if _call_of(path) else KINDS.index(path.rpartition("/")[0])


def _deletions(paths: Iterable[str]) -> list[Request]:
    return [("DELETE", path, None) for path in paths]


def _store_is_down(result: Json | NodeRefusal) -> bool:
    return isinstance(result, NodeRefusal) and result.code == "store_down"


def _below(collection: str, name: str) -> str:
    return f"{collection}/{quote(name, safe=':')}"


def _ports(resource: Json) -> list[str | None]:
    return [(resource.get("local") or {}).get(channel) for channel in ("media", "floor")]
