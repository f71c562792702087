"""Verifies a client's claim that its call results from a forwarding or a transfer.

Such a claim, called a mark, lets the call skip the checks of rights. So it is accepted only if the server has told that
client to make the call.
"""

from dataclasses import dataclass, replace

from .profile import Profile
from .request import History, Refusal, Request, Service


@dataclass(frozen=True)
class _Mark:
    history: History
    transferred_by: str | None
    until: float


class Marks:
    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._expected: dict[tuple[str, str], _Mark] = {}

    def expect(self, caller: str, target: str, history: History, transferred_by: str | None, now: float) -> None:
        """Notes that the caller is being told to call the target. It may do so once, within `mark_s`."""
        self._expected = {key: mark for key, mark in self._expected.items() if now < mark.until}
        self._expected[caller, target] = _Mark(history, transferred_by, now + self._profile.mark_s)

    def withdraw(self, caller: str, target: str) -> None:
        self._expected.pop((caller, target), None)

    def verify(self, request: Request, now: float) -> Request:
        """Returns the request with the server's own record of its history, in place of the client's."""
        if not request.marked:
            return request.unmarked()
        if request.service is Service.PRIVATE:
            if self._profile.at_partner(request.caller):
                return request
            mark = self._expected.pop((request.caller, request.target), None)
            if mark and now < mark.until:
                return replace(request, history=mark.history, transferred_by=mark.transferred_by)
        raise Refusal(403, f"no forwarding or transfer to {request.target} was asked for")
