"""What a sensor keeps of its peers' early messages."""

import struct

from dremnet.node.protocol.messages import Share
from dremnet.node.protocol.numbers import Doubles
from dremnet.node.rounds.barrier_rounds import Mailbox


def test_a_flood_from_one_sender_does_not_grow_the_mailbox():
    mailbox, values = (
        Mailbox(lambda frame: Doubles().is_message(frame, 1), sensors=2, lookahead=3, grant=5),
        struct.pack("<d", 1.5),
    )
    for k in range(1, 1001):
        mailbox.put(Share(5, k, 2, values))
    kept = []
    for k in range(1, 1001):
        mailbox.round = k
        mailbox.expect(frozenset({2}))
        if not mailbox.waiting_for:
            kept.append(k)
    assert (kept, mailbox.malformed) == ([1, 2, 3], 997)
