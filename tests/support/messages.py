"""Reading from a transport in a test."""

import time


def collect(transport, count, *, ack=True):
    """Wait for at least `count` deliveries."""
    deliveries = []
    deadline = time.monotonic() + 30
    while len(deliveries) < count:
        assert time.monotonic() < deadline, f"{len(deliveries)} of {count} messages arrived"
        arrived = transport.receive(1)
        deliveries += arrived
        if ack:
            transport.ack(arrived)
    return deliveries
