"""The responses that the server will pass from one user to another.

A response skips the checks of rights, so it is passed on only if the server has sent the request that it answers.
"""

from dataclasses import dataclass

from .request import Refusal

RESPONSE_S = 180
"""This exceeds `mark_s` and the longest `no_answer_s`, since a caller may report a forwarding after the ringing."""


@dataclass
class _Request:
    unanswered: int
    until: float


class Awaited:
    """It holds at most one entry for each kind of request and each pair of users, and none for over `RESPONSE_S`."""

    def __init__(self) -> None:
        self._requests: dict[tuple[str, str, str], _Request] = {}

    def expect(self, kind: str, responder: str, requester: str, devices: int, now: float) -> None:
        """Notes that a request has gone to that many of the responder's devices, each of which may respond once."""
        self._forget_old(now)
        self._requests.pop((kind, responder, requester), None)
        self._requests[kind, responder, requester] = _Request(devices, now + RESPONSE_S)

    def take(self, kind: str, responder: str, requester: str, now: float) -> None:
        self._forget_old(now)
        request = self._requests.get((kind, responder, requester))
        if not request or not request.unanswered:
            raise Refusal(403, f"{requester} awaits no such response from {responder}")
        request.unanswered -= 1

    def _forget_old(self, now: float) -> None:
        while self._requests and self._requests[oldest := next(iter(self._requests))].until <= now:
            del self._requests[oldest]
