"""An ad hoc group call (TS 23.379 10.19): a prearranged call whose group lasts only as long as the call does."""

from ..rules import groups, private
from ..rules.request import Refusal, Urgency
from ..sip import bodies, encoding
from ..sip.received import Received
from ..sip.transaction import Transaction
from . import group_state
from .clients import Client
from .group import GroupCall
from .party import Arrival, Party
from .system import System


class AdHocCall(GroupCall):
    def start(self, arrival: Arrival) -> None:
        self.system.ad_hoc_calls.add(self)
        self.system.groups.put(self.group)
        super().start(arrival)

    def members_devices(self, system: System) -> list[Client]:
        return [client for member in self.group.members for client in system.clients.of(member)]

    def on_request(self, party: Party, transaction: Transaction) -> None:
        # A client may repeat its first list in a re-INVITE. Only entries that name a method ask for a change.
        changes = [uri for uri in bodies.listed(transaction.message) if "method=" in uri.lower()]
        if not changes:
            super().on_request(party, transaction)
            return
        groups.check_may_change(self.request.caller, party.user)
        added = [encoding.identity(uri, "an entry") for uri in changes if not encoding.asks_to_remove(uri)]
        removed = [encoding.identity(uri, "an entry") for uri in changes if encoding.asks_to_remove(uri)]
        group = self.group
        for user in dict.fromkeys(removed):
            group = groups.reduced(group, user)
        group = groups.enlarged(self.profile, group, self.request, added)
        super().on_request(party, transaction)
        self.group = group
        self.system.groups.put(group)
        for target in added:
            for user in private.users_of(self.profile, target, party.user) if target != party.user else ():
                self.excluded.discard(user)
                self.bring_in(self.system.clients.of(user))
        for gone in [gone for user in removed if user not in group.members for gone in self.parties.of(user)]:
            if gone in self.parties:
                self.drop(gone, Refusal(200, "removed from the group"))
                self.on_leave(gone, None)

    def on_leave(self, party: Party, bye: Received | None) -> None:
        if bye and party.user == self.request.caller and encoding.asks_to_release_all(bye):
            self.release(Refusal(200, f"{party.user} has ended the call"))
        else:
            super().on_leave(party, bye)

    def release(self, why: Refusal) -> None:
        self.system.ad_hoc_calls.discard(self)
        self.system.groups.remove(self.group.id)
        super().release(why)
        group_state.record(self.system, self.group, Urgency.NORMAL)
