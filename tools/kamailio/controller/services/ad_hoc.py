"""An ad hoc group call (TS 23.379 10.19): a prearranged call whose group lasts only as long as the call does."""

from ..rules import groups
from ..rules.request import Refusal, Urgency
from ..sip import encoding
from ..sip.message import Message
from ..sip.stack import Transaction
from . import group_state
from .call import Party
from .group import GroupCall


class AdHocCall(GroupCall):
    def on_request(self, party: Party, transaction: Transaction) -> None:
        refer = transaction.message
        if refer.method != "REFER":
            super().on_request(party, transaction)
            return
        groups.check_may_change(self.request.caller, party.user)
        target = encoding.named_in(refer, "Refer-To")
        added: tuple[str, ...] = ()
        if encoding.asks_to_remove(refer):
            self.group = groups.reduced(self.group, target)
        else:
            self.group = groups.enlarged(self.profile, self.group, self.request, [target])
            added = alias.users if (alias := self.profile.aliases.get(target)) else (target,)
        transaction.reply(202, Message({"Refer-Sub": "false"}))
        for member in added:
            self.excluded.discard(member)
            self.bring_in(member)
        if target not in self.group.members and (removed := self.party_of(target)):
            self.drop(removed, Refusal(200, "removed from the group"))
            self.on_leave(removed)

    def release(self, why: Refusal) -> None:
        super().release(why)
        group_state.record(self.system, self.group, Urgency.NORMAL)
