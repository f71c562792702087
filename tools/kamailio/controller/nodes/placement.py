"""Chooses the node of a call or a session, and keeps it there."""

from collections import Counter
from collections.abc import Iterable, Sequence

from ..rules.request import Refusal
from .api import Json
from .node import Node, Unavailable


class Placement:
    """The node of one call or session.

    While the call is being set up, a request that its node cannot serve moves the whole call to the next node. The
    owner must call `pin` before any client is told a port. From then on every request goes to that node, even if it
    fails.
    """

    def __init__(self, nodes: Sequence[Node], near: Iterable[Node] = ()) -> None:
        """`near` has the node of each session or other call that this call could use.

        Nodes that appear more often are preferred.
        """
        wanted = Counter(near)
        # Nodes that seem not to take calls come last, but are still tried, since that knowledge may be out of date.
        ranked = sorted(nodes, key=lambda node: (not node.takes_calls, node.drains, -wanted[node], node.load))
        self.current, *self._spare = ranked
        self._set_up: list[tuple[str, str, Json]] = []

    def pin(self) -> None:
        self._spare = []
        self._set_up = []

    def get(self, path: str) -> Json:
        return self.current.get(path)

    def put(self, path: str, fields: Json) -> Json:
        return self._write("PUT", path, fields)

    def patch(self, path: str, fields: Json) -> Json:
        return self._write("PATCH", path, fields)

    def write_many(self, requests: Sequence[tuple[str, str, Json]]) -> list[Json | Refusal]:
        """Carries out writes whose results clients will be told, and so pins the call. It raises no refusal."""
        results: list[Json | Refusal] = []
        if requests and self._spare:
            # The first goes alone, since its failure can still move the call.
            try:
                results.append(self._write(*requests[0]))
            except Refusal as refusal:
                results.append(refusal)
        self.pin()
        return results + self.current.write_many(requests[len(results) :])

    def delete(self, path: str) -> None:
        self.delete_many([path])

    def delete_many(self, paths: Iterable[str]) -> None:
        self.pin()
        self.current.delete_many(paths)

    def _write(self, method: str, path: str, fields: Json) -> Json:
        if not self._spare:
            return self.current.write(method, path, fields)
        earlier: list[tuple[str, str, Json]] = []
        failures = []
        while True:
            retry = not any(node.takes_calls for node in self._spare)
            try:
                for step in earlier:
                    self.current.write(*step, retry=retry)
                resource = self.current.write(method, path, fields, retry=retry)
            except Unavailable as failure:
                failures.append(failure)
                if not self._spare:
                    raise failures[0] from None
                earlier = self._set_up
                self.current.delete_many(dict.fromkeys(step[1] for step in reversed(earlier)))
                self.current = self._spare.pop(0)
            else:
                self._set_up.append((method, path, fields))
                return resource
