"""The session timer of a dialog (RFC 4028), which finds a client that has vanished without a BYE."""

from collections.abc import Callable

from ..loop import Timer, after, ignore
from .message import Headers
from .received import Received, number

MIN_INTERVAL_S = 90
MAX_INTERVAL_S = 86400
TRIES = 4
"""How often we try to refresh in the second half of an interval. A short loss of coverage must not end a call."""


class SessionTimer:
    def __init__(self, interval_s: int, refresh: Callable[[], None], expire: Callable[[], None]) -> None:
        self.agreed = False
        """Whether the client knows of the timer. If not, we are the refresher, and any request will do."""
        self.least_s = min(MIN_INTERVAL_S, interval_s)
        self._interval_s = interval_s
        self._we_refresh = False
        self._refresh = refresh
        self._expire = expire
        self._timer: Timer | None = None

    def too_brief(self, request: Received) -> bool:
        asked_s = number(request.entry("session-expires").value)
        return asked_s is not None and asked_s < self.least_s and request.lists("supported", "timer")

    def request_headers(self) -> Headers:
        refresher = "" if not self._timer else ";refresher=uac" if self._we_refresh else ";refresher=uas"
        return {"Session-Expires": f"{self._interval_s}{refresher}"}

    def handle_request(self, request: Received) -> Headers:
        """Starts the timer again for an INVITE or UPDATE that we accept, and returns the headers of our 200."""
        asked = request.entry("session-expires")
        least_s = min(number(request.entry("min-se").value) or 0, MAX_INTERVAL_S)
        self._interval_s = max(min(number(asked.value) or self._interval_s, self._interval_s), least_s, self.least_s)
        # A client that supports timers without asking for one is not relied on to refresh.
        self.agreed = request.lists("supported", "timer") and bool(asked.value)
        self._we_refresh = not self.agreed or asked.parameters.get("refresher", "").lower() == "uas"
        self.restart()
        if not self.agreed:
            return {}
        refresher = "uas" if self._we_refresh else "uac"
        return {"Require": "timer", "Session-Expires": f"{self._interval_s};refresher={refresher}"}

    def handle_success(self, response: Received) -> None:
        """Starts the timer again for the 2xx response to our INVITE or UPDATE."""
        given = response.entry("session-expires")
        interval_s = number(given.value)
        self.agreed = interval_s is not None
        self._interval_s = min(max(interval_s or self._interval_s, self.least_s), MAX_INTERVAL_S)
        self._we_refresh = not self.agreed or given.parameters.get("refresher", "").lower() != "uas"
        self.restart()

    def raise_to_minimum(self, response: Received) -> bool:
        """Takes the interval that a 422 asks for. Returns False if that is no longer than ours."""
        least_s = min(number(response.entry("min-se").value) or 0, MAX_INTERVAL_S)
        if response.status != 422 or least_s <= self._interval_s:
            return False
        self._interval_s = least_s
        return True

    def restart(self) -> None:
        self.stop()
        if self._we_refresh:
            self._timer = after(self._interval_s / 2, lambda: self._try(TRIES))
        else:
            self._timer = after(self._interval_s, self._expire)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def close(self) -> None:
        """Lets go of the dialog, so that it is freed at once and does not lengthen a garbage collection."""
        self.stop()
        self._refresh = self._expire = ignore

    def _try(self, tries_left: int) -> None:
        if tries_left:
            self._timer = after(self._interval_s / 2 / TRIES, lambda: self._try(tries_left - 1))
            self._refresh()
        else:
            self._expire()
