"""The profile's MBMS bearers on their nodes, and which of their subchannels are free.

A bearer belongs to one node, so two nodes never send on one subchannel. Activating it over MB2-C is not done here.
"""

import logging
from collections import deque

from ..nodes.api import Json
from ..nodes.node import Node
from ..rules.bearers import Bearer
from ..rules.profile import Group, Profile
from ..rules.request import Refusal
from ..sip.mbms import FLOOR_LINE, MEDIA_LINE

log = logging.getLogger(__name__)


class NodeBearer:
    def __init__(self, profile: Profile, settings: Bearer, nodes: list[Node]) -> None:
        """`nodes` is in the profile's order."""
        self.settings = settings
        self.name = settings.name
        self.node = nodes[list(profile.nodes).index(settings.node) if settings.node else 0]
        self.id = profile.id_prefix + settings.name
        self.path = f"/bearers/{self.id}"
        self.free = deque(range(len(settings.subchannels)))
        """The free subchannels, with the one that has been free longest first.

        We choose them in place of the node, so that each call gets its own back when a restarted node is replayed.
        """
        self._refusal = ""

    @property
    def exists(self) -> bool:
        return bool(self.node.recorded(self.path))

    def create_if_missing(self) -> None:
        if self.exists or not self.node.answers:
            return
        try:
            self.node.write("PUT", self.path, self._fields(), retry=False)
        except Refusal as refusal:
            if refusal.cause != self._refusal:
                log.warning("the bearer %s is not in use: %r", self.name, refusal.cause)
            self._refusal = refusal.cause
        else:
            self._refusal = ""
            log.info("the bearer %s is on %s", self.name, self.node.name)

    def page(self, group: Group) -> None:
        """Tells the group's idle handsets to connect to the network. Unicast does not wait for it, so it may fail."""
        if self.exists:
            self.node.write_many([("POST", f"{self.path}/page", {"group": f"sip:{group.id}"})], retry=False)

    def _fields(self) -> Json:
        settings = self.settings
        lines = {"media_line": MEDIA_LINE, "floor_line": FLOOR_LINE}
        return {
            "tmgi": settings.tmgi,
            "tunnel": str(settings.tunnel) if settings.tunnel else None,
            "interface": settings.interface,
            "source": settings.source,
            "ttl": settings.ttl,
            "control": str(settings.control),
            "subchannels": [{"media": str(media), "floor": str(media.floor)} | lines for media in settings.subchannels],
            **settings.keys,
        }
