"""Forwards peers' messages to the sensors that nobody can dial."""

from dremnet.coordinator.membership.member import Member
from dremnet.coordinator.membership.roster import Roster
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.rounds.grant import Grant
from dremnet.node.protocol.codec import MalformedError, decode_as
from dremnet.node.protocol.messages import Relay, Share


def forward(
    relay: Relay, sender: Member, grant: Grant | None, roster: Roster, ledger: Ledger
) -> None:
    """The receiver cannot see the sender's key, so its name is checked here."""
    share = decode_as(Share, relay.share)
    if share.sender != sender.sensor:
        raise MalformedError("a member spoke as another")
    if grant is None or share.grant != grant.serial:
        ledger.counts["late"] += len(relay.receivers)
        return
    receivers = [grant.members.get(receiver) for receiver in relay.receivers]
    outbound_only = [member for member in receivers if member and member.is_outbound_only]
    if len(outbound_only) < len(receivers):
        raise MalformedError("only messages to an outbound-only sensor are forwarded")
    for member in outbound_only:
        roster.send(member, share)
    if share.round:
        ledger.counts["relayed"] += len(outbound_only)
