"""A Solis string inverter, and with a `Hybrid` its hybrid. Neither states a rating."""

from collections.abc import Sequence

from simulator.devices.bank import Bank
from simulator.devices.makers.maker import INPUT, Maker, between, hold

OFF, CHARGE, DISCHARGE = 0, 1, 2
AFTER_THE_DIRECTION = (43129, 43136, 43282)
LAPSE_S = 300.0
LONGEST_READ = 40

# Remote dispatch: its two blocks, and what they hold while it is off.
SWITCHES, REAL_TIME = 44100, 44105
DISPATCH = {SWITCHES: (0, 5, 0, 0xFFFF, 0xFFFF), REAL_TIME: (1, 0, 0, 0, 0, 100, 0, 0)}
BATTERY_POWER = 2  # among the modes of 44105


class Solis(Maker):
    dispatches = False  # newer hybrids have remote dispatch, which is not stored

    def read(self, address: int, count: int) -> list[int] | None:
        return super().read(address, count) if count <= LONGEST_READ else None

    def write(self, address: int, words: Sequence[int]) -> bool:
        self._measure()
        if self.dispatches and address >= SWITCHES:
            self._dispatch(address, words)
            return True
        if self.battery and address in AFTER_THE_DIRECTION and self._held(43135) == OFF:
            return True  # It is acknowledged, and does not take.
        return super().write(address, words)

    def _dispatch(self, address: int, words: Sequence[int]) -> None:
        """All but a whole block is dropped. Assumed: each block starts the timer again."""
        assert self.battery is not None
        if len(words) != len(DISPATCH.get(address, ())):
            return
        Bank.write(self, address, words)
        tens = int.from_bytes(
            b"".join(self.words[at].to_bytes(2) for at in (44106, 44107)), signed=True
        )
        watts = -10.0 * tens if self.words[REAL_TIME] == BATTERY_POWER else 0.0
        hold(
            self.battery.p_control,
            watts if self.words[SWITCHES] else None,
            60.0 * self.words[44101],
        )
        self._measure()

    def _lay_out(self) -> None:
        if (battery := self.battery) is None:
            self._block(INPUT + 2999, INPUT + 3071)
            self._setting(3051, 11000, between(0, 11000))
            return
        self._block(INPUT + 33000, INPUT + 33180)
        if self.dispatches:
            self._show(INPUT + 34502, 0xAA55)
        self._setting(43135, OFF, (OFF, CHARGE, DISCHARGE))
        for size in (43129, 43136):
            self._setting(size, 0, between(0, 100 * battery.rating_kva))
        self._setting(43282, 0, between(0, 30))

    def _measure(self) -> None:
        device = self.device
        if (battery := self.battery) is None:
            self._show(INPUT + 3004, 1e3 * device.p_kw, 2)
            self._show_volts(INPUT + 3033, INPUT + 3034, INPUT + 3035)
            self._show(INPUT + 3049, self._held(3051))
            return
        self._show_volts(INPUT + 33073, INPUT + 33074, INPUT + 33075)
        self._show(INPUT + 33079, 1e3 * device.p_kw, 2)
        self._show(INPUT + 33081, 1e3 * device.q_kvar, 2)
        self._show(INPUT + 33135, battery.p_kw > 0)
        self._show(INPUT + 33139, 100 * battery.soc)
        self._show(INPUT + 33149, 1e3 * abs(battery.p_kw), 2)
        if not battery.p_control.enabled:
            self._show(43135, OFF)
            for address, words in DISPATCH.items() if self.dispatches else ():
                self.words.update(enumerate(words, address))

    def _act(self, written: list[int]) -> None:
        if (battery := self.battery) is None:
            hold(self.device.p_control, self._held(3051) / 10000 * self.watts)
            return
        tens = {CHARGE: -self._held(43136), DISCHARGE: self._held(43129)}.get(self._held(43135))
        restarts = 43135 in written or 43282 in written
        timer_s = (60.0 * self._held(43282) or LAPSE_S) if restarts else None
        hold(battery.p_control, None if tens is None else 10.0 * tens, timer_s)
