"""What a party asks of a transport.

Delivery is at least once and in any order. Sites reach only the coordinator, and the coordinator
reaches every site. Whatever goes wrong is a BrokerError, after which `connect` starts afresh.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from fedlogit.common.errors import BrokerError


@dataclass(frozen=True)
class Parcel:
    recipient: str
    body: bytes


@dataclass(frozen=True)
class Delivery:
    tag: int
    body: bytes


class PartlySentError(BrokerError):
    """The connection was lost, after the broker had judged the first parcels."""

    def __init__(self, message: str, taken: list[bool]) -> None:
        super().__init__(message)
        self.taken = taken


class Transport(Protocol):
    def connect(self) -> bool | None:
        """Take this party's queue, or raise AlreadyRunningError if another copy has it.

        True if it only goes on where a link that keeps being cut left off a moment ago.
        """

    def send(self, parcels: Sequence[Parcel]) -> list[bool]:
        """Say for each parcel whether the broker has it. False: no such queue, or a full one."""

    def receive(self, timeout: float) -> list[Delivery]:
        """Return what has arrived, waiting up to `timeout` seconds for the first."""

    def ack(self, deliveries: Sequence[Delivery]) -> None:
        """What is not acknowledged comes again on the next connection."""

    def wake(self) -> None:
        """Make the current or next `receive` return. Safe in any thread and in a signal handler."""

    def close(self) -> None:
        """Never raises, and may be called twice."""
