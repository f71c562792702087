"""Two threads that poll a node and read its events, so that the main thread need not wait for a node that is down."""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator

from .api import Api, Json, NoAnswer

log = logging.getLogger(__name__)

POLL_S = 0.5
RECONNECT_S = 0.1


def whole_events(lines: Iterable[bytes]) -> Iterator[tuple[str | None, Json | None]]:
    """Yields the id and the data of each event.

    An event that is cut off is not yielded, so it comes again on the next stream.
    """
    fields: dict[str, str] = {}
    for line in lines:
        if line == b"\n":
            yield fields.get("id"), json.loads(fields.get("data", "null"))
            fields = {}
        else:
            name, _, value = line.decode().partition(":")
            fields[name] = value.strip()


def start(api: Api, on_status: Callable[[float, Json | NoAnswer], None], on_event: Callable[[Json], None]) -> None:
    """Starts both threads, on which the callbacks run. `on_status` also gets the time at which the node was asked."""
    stream_opened = threading.Event()

    def poll() -> None:
        while True:
            stream_opened.clear()
            asked = time.monotonic()
            try:
                on_status(asked, api.status())
            except NoAnswer as silence:
                on_status(asked, silence)
                time.sleep(RECONNECT_S)
            else:
                # A restart of the node breaks the event stream, so poll at once whenever a new stream opens.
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
            except NoAnswer as silence:
                log.debug("no events from a node: %s", silence)
            time.sleep(RECONNECT_S)

    for work in (poll, read_events):
        threading.Thread(target=work, daemon=True).start()
