"""Huawei SUN2000, and with a `Hybrid` its LUNA battery. All of its registers are holding ones."""

from simulator.devices.makers.maker import Maker, between, hold
from simulator.devices.physics import Hybrid, Inverter

ON_GRID, LIMITED, STOPPED_BY_LIMIT, NO_SUN = 0x200, 0x201, 0x304, 0xA000
OFF_GRID, BATTERY_EMPTY = 0x203, 0x30C
STOP, CHARGE, DISCHARGE = 0, 1, 2


class Huawei(Maker):
    unit = 0

    stray_v = 0.0  # With one phase, 32069 is invalid and may hold anything.
    sheds_pv = False  # in a forced run
    off_grid = False

    def _lay_out(self) -> None:
        self._block(30070, 30082)
        self._block(32064, 32094)
        var = 1e3 * self.device.nameplate.q_max_kvar
        for address, size in zip(
            range(30073, 30083, 2), (*[self.watts] * 3, var, -var), strict=True
        ):
            self._show(address, size, 2)
        self._setting(40123, 0, between(-1000, 1000))
        self._setting(40125, 1000, between(0, 1000))
        self._setting(40126, self.watts, between(0, self.watts), 2)
        if battery := self.battery:
            most_w = 1e3 * battery.rating_kva
            self._block(37758, 37787)
            self._show(37758, 1e3 * battery.capacity_kwh, 2)
            for rating, bound, size in ((37046, 47075, 47247), (37048, 47077, 47249)):
                self._show(rating, most_w, 2)
                self._setting(bound, most_w, between(0, most_w), 2)
                self._setting(size, 0, between(0, most_w), 2)
            self._setting(47083, 0, between(0, 1440))
            self._setting(47087, 0, (0, 1))
            self._setting(47100, STOP, (STOP, CHARGE, DISCHARGE))
            self._setting(47246, 0, (0, 1))

    def _measure(self) -> None:
        device = self.device
        assert isinstance(device, Inverter)
        lines, phases = self._line_volts, self._volts
        if len(phases) == 1:
            lines, phases = phases, [self.stray_v]
        state = self._state(device)
        if state == BATTERY_EMPTY:  # Assumed: it then shows no voltage.
            lines = phases = []
        self._show_volts(32066, 32067, 32068, volts=lines)
        self._show_volts(32069, 32070, 32071, volts=phases)
        self._show(32080, 1e3 * device.p_kw, 2)
        self._show(32082, 1e3 * device.q_kvar, 2)
        self._show(32089, state)
        if battery := self.battery:
            self._show(37760, 1000 * battery.soc)
            self._show(37765, -1e3 * battery.p_kw, 2)
            if not battery.p_control.enabled:
                self._show(47100, STOP)

    def _state(self, device: Inverter) -> int:
        if self.off_grid:
            return OFF_GRID
        if self.battery and not (self.battery.soc or device.available_kw):
            return BATTERY_EMPTY
        if device.asleep:
            return STOPPED_BY_LIMIT if device.stopped else NO_SUN
        return LIMITED if device.p_kw < device.available_kw else ON_GRID

    def _act(self, written: list[int]) -> None:
        device = self.device
        if 40125 in written or 40126 in written:  # Assumed: the lower of the two holds.
            hold(device.p_control, min(self._held(40125) / 1000 * self.watts, self._held(40126)))
        if 40123 in written:  # Assumed: injection is positive, and the base is the rating.
            hold(device.q_control, self._held(40123) / 1000 * self.watts)
        if isinstance(device, Hybrid):  # Assumed: the bounds hold in a forced run too.
            device.bounds_kw = -self._held(47075) / 1e3, self._held(47077) / 1e3
            device.sheds_pv = self.sheds_pv
        if (battery := self.battery) and 47100 in written:  # Assumed: nothing acts without this.
            watts = {CHARGE: -self._held(47247), DISCHARGE: self._held(47249)}.get(
                self._held(47100)
            )
            if watts and not self._held(47087):
                watts = max(watts, -round(1e3 * getattr(device, "available_kw", 0.0)))
            minutes = 0 if self._held(47246) else self._held(47083)
            hold(battery.p_control, watts if minutes else None, 60.0 * minutes)
