"""The two threads that watch a node, so that the controller's own thread need not wait for one that is away."""

import json
import logging
import threading
import time
from collections.abc import Callable

from .api import Api, Json, Silence

log = logging.getLogger(__name__)

POLL_S = 0.5
RECONNECT_S = 0.1


def start(api: Api, on_status: Callable[[float, Json | Silence], None], on_event: Callable[[Json], None]) -> None:
    """The callbacks run on those threads. `on_status` gets the time at which the node was asked."""
    stream_opened = threading.Event()

    def poll() -> None:
        while True:
            stream_opened.clear()
            asked = time.monotonic()
            try:
                on_status(asked, api.status())
            except Silence as silence:
                on_status(asked, silence)
                time.sleep(RECONNECT_S)
            else:
                # A restart breaks the stream, so a new one is a reason to ask at once.
                stream_opened.wait(POLL_S)

    def read_events() -> None:
        last_id: str | None = None
        while True:
            try:
                with api.event_stream(last_id) as stream:
                    stream_opened.set()
                    if not last_id:
                        # With no id to resume from, the node cannot tell us what we have missed.
                        on_event({"type": "events.lost"})
                    for line in stream:
                        name, _, value = line.decode().partition(":")
                        if name == "id":
                            last_id = value.strip()
                        elif name == "data":
                            on_event(json.loads(value))
            except Silence as silence:
                log.debug("no events from a node: %s", silence)
            time.sleep(RECONNECT_S)

    for work in (poll, read_events):
        threading.Thread(target=work, daemon=True).start()
