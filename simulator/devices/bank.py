"""Modbus registers with no socket, and the faults that real devices are reported to show."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from protocol.sunspec import INPUT_TABLE, Point

READ_INPUT, WRITE_ONE = 4, 6
ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE = 1, 2, 3, 4

Mishap = Literal["refused", "lost", "late"]
"""A request gets exception 4, or never arrives, or acts and is not answered in time."""


class Refusal(Exception):
    """A Modbus exception."""

    def __init__(self, code: int) -> None:
        self.code = code


class NoReply(Exception):
    """A request is not answered."""


@dataclass(kw_only=True)
class Faults:
    """Any of these may be changed while the device is served.

    Late, ramped and ignored set-points are physics, and so are options of the device itself.
    """

    # On the line.
    silent: bool = False
    delay_s: float = 0.0  # of each reply
    shy_s: float = 0.0  # requests this soon after connecting get no answer
    single_connection: bool = False
    refused_functions: frozenset[int] = frozenset()
    mishaps: Callable[[int], Mishap | None] | None = None  # asked with each request's function
    wrong_transaction: bool = False  # replies carry another request's number
    echoes: bool = False  # each RTU request comes back before its reply
    gateway_exception: int = 0  # 10 or 11, from a Modbus gateway that stands before it
    silent_cells: range = range(0)  # requests for these get no answer

    # In the measurements.
    moving_scale_factors: bool = False
    night: Literal["zeros", "sentinels", "failure"] = "zeros"  # how an inverter that sleeps reads
    zero_frames: bool = False
    reads_var_reversed: bool = False
    counts_import: bool = False  # a meter's sign
    measures_load_kw: float = 0.0  # it reports the grid's flow, which is less by this load

    # In the chain. Changing one of these restarts the device.
    common_length: int = 66  # what model 1 claims; it is 66 long
    end: Literal["marker", "zero", "none"] = "marker"
    filler: int = 0  # the length of an unknown model that comes before the controls
    no_rating: bool = False
    rates_only_discharge: bool = False  # model 702 has no other rating of power
    no_timers: bool = False

    # In the controls.
    unreadable_controls: bool = False
    needs_enable: bool = False  # a set-point acts only when its flag is written
    hides_lapse: bool = False  # the registers go on showing a control whose timer has run out
    takes_var_reversed: bool = False
    locked: bool = False  # SolarEdge's advanced power control is off
    commit_fails: bool = False  # SolarEdge
    ramps: bool = False  # SolarEdge keeps to its ramp registers, which start at 5 % a minute
    refuses_charging: bool = False  # a negative WSet gets exception 3
    refuses_empty_window: bool = False  # in model 124
    swaps_revert: bool = False  # the revert value acts until the timer ends, and the set-point then
    lapses_s: float = 0.0  # a set-point lapses after this long, with no register that says so


class Bank:
    """Registers that hold whatever is written to them, such as the image of a real device."""

    has_input_table = False  # Without one, function 4 reads the holding registers.

    def __init__(self, words: dict[int, int], faults: Faults | None = None) -> None:
        self.words = words
        self.faults = faults or Faults()
        self.written: Counter[int] = Counter()
        """How often each register has been written."""

    @property
    def cells(self) -> range:
        """Bounds on the addresses that may ever be served."""
        return range(min(self.words), max(self.words) + 1)

    @property
    def failing(self) -> bool:
        """Whether it answers every request with "device failure"."""
        return False

    def answer(
        self, function: int, address: int, count: int, words: Sequence[int] | None
    ) -> list[int]:
        """Carry out one request, with its faults. Raises `Refusal` or `NoReply`."""
        faults = self.faults
        mishap = faults.mishaps(function) if faults.mishaps else None
        if faults.silent or mishap == "lost" or address in faults.silent_cells:
            raise NoReply
        if faults.gateway_exception:
            raise Refusal(faults.gateway_exception)
        if self.failing or mishap == "refused":
            raise Refusal(DEVICE_FAILURE)
        if function in faults.refused_functions:
            raise Refusal(ILLEGAL_FUNCTION)
        if words is not None:
            reply = list(words) if self.write(address, words) else None
        else:
            table = INPUT_TABLE if function == READ_INPUT and self.has_input_table else 0
            reply = self.read(table + address, count)
        if mishap == "late":
            raise NoReply
        if reply is None:
            raise Refusal(ILLEGAL_ADDRESS)
        return reply

    def read(self, address: int, count: int) -> list[int] | None:
        """None if any of the registers does not exist."""
        try:
            return [self.words[cell] for cell in range(address, address + count)]
        except KeyError:
            return None

    def write(self, address: int, words: Sequence[int]) -> bool:
        cells = range(address, address + len(words))
        if not all(cell in self.words for cell in cells):
            return False
        self.words.update(zip(cells, words, strict=True))
        self.written.update(cells)
        return True

    def get(self, point: Point) -> float:
        return point.decode(self.words) or 0.0

    def put(self, point: Point, value: float, exponent: int | None = None) -> None:
        """Set a point, and its scale factor if an exponent is given."""
        if exponent is not None and point.scale_address is not None:
            self.words[point.scale_address] = exponent & 0xFFFF
        raw = value / (point.step(self.words) or 1.0)
        self.words.update(zip(point.cells, point.encode(raw), strict=True))
