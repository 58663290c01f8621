"""Growatt, with or without a battery. The TL-X and TL-XH keep their measurements elsewhere."""

import math
from typing import NamedTuple

from simulator.devices.bank import Faults
from simulator.devices.makers.maker import INPUT, Maker, between, hold
from simulator.devices.physics import Inverter

NO_LIMIT = 255
UNITY, ABSORB, INJECT = 0, 4, 5  # among the var modes of 89


class Measurements(NamedTuple):
    blocks: tuple[int, int]  # each of 125 registers; the second is the battery's
    power: int
    volts: int
    charge: int
    discharge_power: int


OLDER = Measurements((0, 1000), 35, 38, 1014, 1009)
TLX = Measurements((3000, 3125), 3023, 3026, 3171, 3178)


class Growatt(Maker):
    """Its registers go on showing a run that has lapsed."""

    longest_timer_s = math.inf  # a longer run never lapses
    refuses_30410 = False
    clears_export_limit = False  # in 122, when remote control is switched off

    def __init__(
        self,
        device: Inverter,
        faults: Faults | None = None,
        *,
        tlx: bool = False,
        **firmware: float,
    ) -> None:
        self._at = TLX if tlx else OLDER
        super().__init__(device, faults, **firmware)

    def _lay_out(self) -> None:
        for first in self._at.blocks[: 2 if self.battery else 1]:
            self._block(INPUT + first, INPUT + first + 124)
        self._block(0, 124)
        self._show(6, 10 * self.watts, 2)
        self._setting(3, NO_LIMIT, (*between(0, 100), NO_LIMIT))
        self._setting(4, NO_LIMIT, (*between(0, 100), NO_LIMIT))
        self._setting(89, UNITY, between(0, 7))
        self._setting(122, 1, between(0, 3))
        if self.battery:
            for flag in (30100, 30407):
                self._setting(flag, 0, (0, 1))
            self._setting(30410, 0, (0,) if self.refuses_30410 else (0, 1))
            self._setting(30408, 0, between(0, 1440))
            self._setting(30409, 0, between(-100, 100))

    def _measure(self) -> None:
        device, at = self.device, self._at
        self._show(INPUT + at.power, 1e4 * device.p_kw, 2)
        self._show_volts(*(INPUT + at.volts + 4 * phase for phase in range(3)))
        if at is TLX:
            self._show(INPUT + 3021, 1e4 * device.q_kvar, 2)
        if battery := self.battery:
            self._show(INPUT + at.charge, 100 * battery.soc)
            self._show(INPUT + at.discharge_power, 1e4 * max(battery.p_kw, 0.0), 2)
            self._show(INPUT + at.discharge_power + 2, 1e4 * max(-battery.p_kw, 0.0), 2)

    def _act(self, written: list[int]) -> None:
        device, held = self.device, self._held
        if 3 in written:
            hold(device.p_control, None if held(3) == NO_LIMIT else held(3) / 100 * self.watts)
        sign = None if held(4) == NO_LIMIT else {ABSORB: -1, INJECT: 1}.get(held(89))
        # Assumed: the base of the vars, and of the battery's power, is the inverter's rating.
        hold(device.q_control, sign and sign * held(4) / 100 * self.watts)
        if (battery := self.battery) is None:
            return
        if self.clears_export_limit and 30100 in written and not held(30100):
            self._show(122, 0)
        watts = -held(30409) / 100 * self.watts if held(30100) and held(30407) else None
        if 30407 in written:
            timer_s = 60.0 * held(30408)
            hold(battery.p_control, watts, timer_s if timer_s <= self.longest_timer_s else 0.0)
        elif battery.p_control.enabled:
            hold(battery.p_control, watts, None)
