"""GoodWe ET, which is a `Hybrid`. All of its registers are holding ones."""

from simulator.devices.makers.maker import Maker, between, hold

AUTOMATIC, IDLE, CHARGE, DISCHARGE = 1, 8, 11, 12
STRAY_V = (178.8, 80.0)  # what a single-phase GEH showed for the phases that it lacks


class GoodWe(Maker):
    unit = 247

    two_batteries = False  # Assumed: they share the power equally, and the set-point is for both.

    def _lay_out(self) -> None:
        self._block(35000, 35032)
        self._block(35100, 35224)
        self._block(37000, 37023)
        self._show(35001, self.watts)
        self._setting(45483, 0, between(-600, 600))
        self._setting(45484, 1000, between(0, 1000))
        self._setting(47511, AUTOMATIC, between(1, 12))
        self._setting(47512, 0, between(0, self.watts))

    def _measure(self) -> None:
        device, battery = self.device, self.battery
        assert battery is not None
        self._show_volts(35121, 35126, 35131, volts=[*self._volts, *STRAY_V])
        self._show(35137, 1e3 * device.p_kw, 2)
        self._show(35139, 1e3 * (device.p_kw - (getattr(device, "load_kw", 0.0) or 0.0)), 2)
        powers = (35182, 35264) if self.two_batteries else (35182,)
        for address in powers:
            self._show(address, 1e3 * battery.p_kw / len(powers), 2)
        self._show(37007, 100 * battery.soc)

    def _act(self, written: list[int]) -> None:
        assert self.battery is not None
        if 45484 in written:
            hold(self.device.p_control, self._held(45484) / 1000 * self.watts)
        if 45483 in written:  # Assumed: injection is positive, and the base is the rating.
            hold(self.device.q_control, self._held(45483) / 1000 * self.watts)
        sign = {IDLE: 0, CHARGE: -1, DISCHARGE: 1}.get(self._held(47511))
        hold(self.battery.p_control, None if sign is None else sign * self._held(47512))
