"""A Victron VE.Bus system behind a GX, which is a `Battery`. Power that it takes is positive."""

from collections.abc import Mapping, Sequence

from simulator.devices.bank import Bank
from simulator.devices.makers.maker import Maker, between, hold
from simulator.devices.physics import Battery

SYSTEM_UNIT = 100
ESS, EXTERNAL_CONTROL = 1, 3
SETPOINTS = (37, 40, 41)
WATCHDOG_S = 60.0


class _System(Bank):
    """The GX's own settings, which have a unit id to themselves."""

    def __init__(self, vebus: "Victron") -> None:
        super().__init__({2700: 50, 2703: 0, 2902: ESS}, vebus.faults)
        self._vebus = vebus

    def write(self, address: int, words: Sequence[int]) -> bool:
        before = self.words[2902]
        taken = super().write(address, words)
        if self.words[2902] != before:
            self._vebus.change_mode()
        return taken


class Victron(Maker):
    unit = 227

    @property
    def units(self) -> Mapping[int, Bank]:
        return {self.unit: self, SYSTEM_UNIT: self.system}

    def change_mode(self) -> None:
        """Under external control it goes on with the last set-points that the GX gave it."""
        if self.system.words[2902] == EXTERNAL_CONTROL:
            self._follow_the_gx()
        self._act(list(SETPOINTS))

    def _lay_out(self) -> None:
        self.system = _System(self)
        self._block(3, 70)
        for address in SETPOINTS:
            self._setting(address, 0, between(-32768, 32767))

    @property
    def _phases(self) -> int:
        return len(self._volts)

    def _follow_the_gx(self) -> None:
        for address in SETPOINTS[: self._phases]:
            self._show(address, -1e3 * self.device.free_kw / self._phases)

    def _measure(self) -> None:
        device = self.device
        assert isinstance(device, Battery)
        self._show_volts(3, 4, 5)
        for phase in range(self._phases):
            self._show(12 + phase, -100 * device.p_kw / self._phases)
        self._show(28, self._phases)
        self._show(30, 1000 * device.soc)
        if self.system.words[2902] != EXTERNAL_CONTROL:
            self._follow_the_gx()

    def _act(self, written: list[int]) -> None:
        control = self.device.p_control
        if self.system.words[2902] != EXTERNAL_CONTROL:
            hold(control, None)
            return
        watts = -sum(self._held(address) for address in SETPOINTS[: self._phases])
        control.set(watts / 1e3, True, WATCHDOG_S, 0.0)  # It lapses to passing power through.
