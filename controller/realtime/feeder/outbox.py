"""What a host tells a feeder with each call, and what the feeder asks of its host in return."""

import enum
from collections import deque
from typing import NamedTuple

from controller.realtime.alarms.log import AlarmEvent
from protocol.orders import OrderEvent


class Now(NamedTuple):
    monotonic_s: float  # for ages
    ts: float  # for dates
    connection: int = 1  # counts the connections to the broker; 0 while there is none


class Delivery(enum.Enum):
    ONCE = enum.auto()  # and lost while the link is down
    RETAINED = enum.auto()  # likewise, and the broker keeps it
    STANDING = enum.auto()  # retained, now and after each reconnection
    HEARD = enum.auto()  # The broker has it already, so it goes out only after a reconnection.


class Publish(NamedTuple):
    topic: str
    payload: bytes
    delivery: Delivery = Delivery.ONCE


class Narrow(NamedTuple):
    """Hear only these topics in place of a subscription; with None, all of it."""

    subscription: str
    topics: list[str] | None


class Chore(enum.Enum):
    ANNOUNCE = enum.auto()  # that we are online
    SAVE_ORDERS = enum.auto()  # and then answer those who asked


Outbox = deque[Publish | Narrow | Chore | OrderEvent | AlarmEvent]
