"""The resources that a node should have, and how to restore them on a node that differs."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import quote

from .api import Api, Json, NoAnswer, NodeRefusal

log = logging.getLogger(__name__)


class Record:
    def __init__(self, api: Api, id_prefix: str) -> None:
        self._api = api
        self._id_prefix = id_prefix
        self.written: dict[str, Json] = {}
        """Each resource by its path, as the node last returned it, oldest first. That is all that a replay needs."""
        self.in_doubt: set[str] = set()
        """The paths of changes that got no reply. A node that has stalled may still carry those out when it resumes."""

    def repair(self) -> bool:
        """Deletes or rewrites each resource that is in doubt.

        Returns False if the node refused because its store is down.
        """
        for path in self.in_doubt - self.written.keys():
            if not self._restore("DELETE", path):
                return False
        return all(self._restore("PUT", path) for path in self.in_doubt & self.written.keys())

    def replay(self) -> Iterator[str]:
        """Recreates every resource on a node with a new `boot_id`.

        Yields the path of each one that was refused or got other ports.
        """
        # Delete leftovers first, since they may hold the ports or the session that a replayed leg needs.
        for path in self._leftovers():
            log.info("%s is left over, and is deleted", path)
            self.in_doubt.add(path)
            self._restore("DELETE", path)
        for path, before in self.written.items():
            try:
                # The node accepts its own reply as a PUT. The `local` in it asks for the ports that the client already
                # sends to.
                self.written[path] = self._api.request("PUT", path, before)
            except NodeRefusal as refusal:
                if refusal.code == "store_down":
                    raise NoAnswer(refusal.cause) from None
                log.warning("%s could not be replayed: %s", path, refusal.cause)
                yield path
            else:
                if _ports(self.written[path]) != _ports(before):
                    yield path

    def _leftovers(self) -> list[str]:
        """Our resources that are left on the node by a deletion that was not durable, or by an earlier run."""
        paths = []
        for kind in ("/calls", "/sessions"):
            paths += [_below(kind, name) for name in self._api.ids(kind) if name.startswith(self._id_prefix)]
        for call in [path for path in paths if path.startswith("/calls/") and path in self.written]:
            with suppress(NodeRefusal):
                paths += [_below(f"{call}/legs", name) for name in self._api.ids(f"{call}/legs")]
        return [path for path in paths if path not in self.written]

    def _restore(self, method: str, path: str) -> bool:
        try:
            self._api.request(method, path, self.written.get(path))
        except NodeRefusal as refusal:
            return refusal.code != "store_down"
        return True


def _below(collection: str, name: str) -> str:
    return f"{collection}/{quote(name, safe=':')}"


def _ports(resource: Json) -> list[str | None]:
    return [(resource.get("local") or {}).get(channel) for channel in ("media", "floor")]
