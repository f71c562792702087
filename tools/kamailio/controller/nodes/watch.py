"""The two threads that watch a node, so that the controller's own thread need not wait for one that is away."""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator

from .api import Api, Json, Silence

log = logging.getLogger(__name__)

POLL_S = 0.5
RECONNECT_S = 0.1


def whole_events(lines: Iterable[bytes]) -> Iterator[tuple[str | None, Json | None]]:
    """The id and the data of each. One that is cut off is left out, id and all, so that the next stream brings it."""
    fields: dict[str, str] = {}
    for line in lines:
        if line == b"\n":
            yield fields.get("id"), json.loads(fields.get("data", "null"))
            fields = {}
        else:
            name, _, value = line.decode().partition(":")
            fields[name] = value.strip()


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
                    for event_id, event in whole_events(stream):
                        last_id = event_id or last_id
                        if event is not None:
                            on_event(event)
            except Silence as silence:
                log.debug("no events from a node: %s", silence)
            time.sleep(RECONNECT_S)

    for work in (poll, read_events):
        threading.Thread(target=work, daemon=True).start()
