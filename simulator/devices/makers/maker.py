"""A device behind a maker's own registers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from protocol.sunspec import INPUT_TABLE
from simulator.devices.bank import ILLEGAL_VALUE, Bank, Faults, Refusal
from simulator.devices.converter import TimedSetpoint
from simulator.devices.physics import NOMINAL_V, Battery, Hybrid, Inverter

INPUT = INPUT_TABLE
"""Add this to the address of an input register."""


class Maker(Bank, ABC):
    """A setting is a register that can be written. Addresses count from 0.

    A maker's models and firmware differ. Each difference is an attribute of its class, which a
    keyword sets.
    """

    has_input_table = True
    unit = 1
    low_word_first = False
    out_of_range = ILLEGAL_VALUE

    between_phases = False  # its three voltages are these, and not those to neutral

    def __init__(
        self, device: Inverter | Battery, faults: Faults | None = None, **firmware: float
    ) -> None:
        super().__init__({}, faults)
        for name, value in firmware.items():
            if not hasattr(type(self), name):
                raise TypeError(f"No {type(self).__name__} differs in `{name}`")
            setattr(self, name, value)
        self.device = device
        self.battery = device.battery if isinstance(device, Hybrid) else None
        self.watts = 1e3 * device.rating_kva
        self._settings: dict[int, tuple[int, Sequence[int]]] = {}  # its size, and what it takes
        self._lay_out()
        self._measure()

    @property
    def units(self) -> Mapping[int, Bank]:
        """What to serve."""
        return {self.unit: self}

    @property
    def cells(self) -> range:
        return range(max(cell % INPUT for cell in self.words) + 1)

    def read(self, address: int, count: int) -> list[int] | None:
        self._measure()
        return super().read(address, count)

    def write(self, address: int, words: Sequence[int]) -> bool:
        """Only whole settings are taken, and either all of them or none."""
        self._measure()
        new, starts, cell = dict(enumerate(words, address)), [], address
        while cell in new:
            size, allowed = self._settings.get(cell, (0, ()))
            if not size or cell + size - 1 not in new:
                return False
            if self._number(new, cell, size) not in allowed:
                raise Refusal(self.out_of_range)
            starts.append(cell)
            cell += size
        super().write(address, words)
        self._act(starts)
        return True

    @abstractmethod
    def _lay_out(self) -> None: ...

    @abstractmethod
    def _measure(self) -> None: ...

    @abstractmethod
    def _act(self, written: list[int]) -> None:
        """Have the device do what its settings now say."""

    def _block(self, first: int, last: int, word: int = 0) -> None:
        self.words.update(dict.fromkeys(range(first, last + 1), word))

    def _setting(self, address: int, value: float, allowed: Sequence[int], size: int = 1) -> None:
        self._settings[address] = (size, allowed)
        self._show(address, value, size)

    def _show(self, address: int, value: float, size: int = 1) -> None:
        octets = round(value).to_bytes(2 * size, signed=value < -0.5)
        words = [int.from_bytes(octets[at : at + 2]) for at in range(0, 2 * size, 2)]
        self.words.update(enumerate(words[:: -1 if self.low_word_first else 1], address))

    @property
    def _volts(self) -> list[float]:
        """Of each phase that it has, to neutral."""
        return [NOMINAL_V * v_pu for v_pu in self.device.phase_v_pu or (self.device.v_pu,) * 3]

    @property
    def _line_volts(self) -> list[float]:
        """AB, BC and CA, with the phases a third of a turn apart."""
        volts = self._volts
        pairs = zip(volts, volts[1:] + volts[:1], strict=True)
        return [math.sqrt(a * a + a * b + b * b) for a, b in pairs]

    def _show_volts(
        self, *addresses: int, volts: Sequence[float] | None = None, absent: int = 0
    ) -> None:
        """In steps of 0.1 V, as all of these makers have them."""
        if volts is None:
            volts = self._line_volts if self.between_phases else self._volts
        for index, address in enumerate(addresses):
            self._show(address, 10 * volts[index] if index < len(volts) else absent)

    def _held(self, address: int) -> int:
        return self._number(self.words, address, self._settings[address][0])

    def _number(self, words: Mapping[int, int], address: int, size: int) -> int:
        ordered = [words[address + at] for at in range(size)][:: -1 if self.low_word_first else 1]
        octets = b"".join(word.to_bytes(2) for word in ordered)
        return int.from_bytes(octets, signed=self._settings[address][1][0] < 0)


def hold(control: TimedSetpoint, watts: float | None, timer_s: float | None = 0.0) -> None:
    """None for `watts` ends the control, and for `timer_s` lets the timer run on."""
    timer_s = control.remaining_s if timer_s is None else timer_s
    control.set((watts or 0.0) / 1e3, watts is not None, timer_s, None)


def between(low: float, high: float) -> range:
    return range(round(low), round(high) + 1)
