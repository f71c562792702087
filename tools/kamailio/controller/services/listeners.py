"""Announces the MBMS bearers to clients, and keeps what each client reports that it receives (TS 24.379 14.2)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from ..loop import in_slices
from ..nodes.node import Node
from ..rules.profile import Profile
from ..rules.request import Refusal, Warn
from ..sip import mbms
from ..sip.received import Received
from ..sip.stack import Stack
from .bearers import NodeBearer
from .clients import Client
from .party import Party

if TYPE_CHECKING:
    from .mappings import Mappings


class Listeners:
    def __init__(self, profile: Profile, nodes: list[Node], stack: Stack) -> None:
        self._profile = profile
        self._stack = stack
        self.bearers = [NodeBearer(profile, settings, nodes) for settings in profile.mbms.bearers]
        self._listening: dict[Client, set[NodeBearer]] = {}
        """Each client that has been sent the announcements, with the bearers on which it listens."""
        self._unreached: set[Client] = set()
        """The clients that did not accept an announcement. They get another when they next register."""
        self._calls: dict[Client, dict[Party, Mappings]] = {}
        """Each client's parties in the calls that may go on a bearer."""

    def announce(self, client: Client) -> None:
        """Announces the bearers to an MCPTT client that has a user, unless it has them already."""
        has_them = client in self._listening and client not in self._unreached
        if has_them or not (self.bearers and client.mcptt and client.user):
            return
        self._listening.setdefault(client, set())
        self._unreached.discard(client)

        def on_status(status: int) -> None:
            if status >= 300 and client in self._listening:
                self._unreached.add(client)

        for bearer in self.bearers:
            message = mbms.announcement(self._profile, bearer.settings, client.user)
            self._stack.send_message(self._profile.psi, client.address, message, on_status)

    def forget(self, client: Client) -> None:
        """Returns the calls of a client that has restarted or logged off to unicast."""
        self._unreached.discard(client)
        if client in self._listening:
            self._stop_listening(client, self.bearers)
            del self._listening[client]

    def close(self) -> None:
        """Cancels the announcements, and deletes the bearers."""

        def cancel(some: Sequence[tuple[Client, NodeBearer]]) -> None:
            for client, bearer in some:
                message = mbms.announcement(self._profile, bearer.settings, client.user, cancels=True)
                self._stack.send_message(self._profile.psi, client.address, message)

        bearers, self.bearers = self.bearers, []
        in_slices([(client, bearer) for client in self._listening for bearer in bearers], cancel)
        for bearer in bearers:
            if bearer.exists:
                bearer.node.delete(bearer.path)

    def on_poll(self, node: Node) -> None:
        for bearer in self.bearers:
            if bearer.node is node:
                bearer.create_if_missing()

    def on_lost(self, path: str) -> None:
        """Forgets a bearer that a restarted node has refused, so that it is tried again at each poll."""
        for bearer in self.bearers:
            if bearer.path == path:
                bearer.node.delete(path)

    def on_report(self, client: Client, message: Received) -> None:
        reports = mbms.read_reports(message)
        if client not in self._listening:
            raise Refusal(403, "no bearer has been announced to this device", Warn.NOT_ALLOWED)
        for report in reports:
            # A client that stops listening without saying where is taken to have stopped everywhere.
            everywhere = not (report.listening or report.tmgis)
            bearers = [bearer for bearer in self.bearers if everywhere or bearer.settings.tmgi in report.tmgis]
            if not report.general_purpose:
                for party, mappings in self._calls_named_in(report, client):
                    mappings.on_report(party, bearers, listening=report.listening)
            elif report.listening:
                self._listening[client].update(bearers)
                for party, mappings in self._calls.get(client, {}).items():
                    mappings.update(party)
            else:
                self._stop_listening(client, bearers)

    def bearers_of(self, client: Client) -> list[NodeBearer]:
        """The bearers on whose general purpose subchannel a client listens, in the profile's order."""
        listening = self._listening.get(client)
        return [bearer for bearer in self.bearers if bearer in listening] if listening else []

    def nodes_of(self, clients: Iterable[Client]) -> list[Node]:
        """The node of the first bearer of each client that listens on one."""
        return [bearer.node for client in clients for bearer in self.bearers_of(client)[:1]]

    def follow(self, party: Party, mappings: Mappings) -> None:
        self._calls.setdefault(party.client, {})[party] = mappings

    def unfollow(self, party: Party) -> None:
        del self._calls[party.client][party]
        if not self._calls[party.client]:
            del self._calls[party.client]

    def _stop_listening(self, client: Client, bearers: Sequence[NodeBearer]) -> None:
        self._listening[client].difference_update(bearers)
        for party, mappings in self._calls.get(client, {}).items():
            mappings.on_bearers_left(party, bearers)

    def _calls_named_in(self, report: mbms.Report, client: Client) -> list[tuple[Party, Mappings]]:
        """Finds a call by the random part of its session identity, which survives MCOP's mangling of the rest.

        If the report names no call of the client, unicast is the safe choice. So only `not-listening` counts then, and
        for all of its calls.
        """
        calls = list(self._calls.get(client, {}).items())
        text = " ".join(report.sessions)
        named = [
            (party, mappings)
            for party, mappings in calls
            if _random_part(mappings.call.id) in text or (party.session and _random_part(party.session.id) in text)
        ]
        return named if named or report.listening else calls


def _random_part(resource_id: str) -> str:
    return resource_id.rpartition("-")[2]
