"""Sungrow SG, and with a `Hybrid` the SH. Its manuals' addresses are one higher than these."""

from simulator.devices.bank import DEVICE_FAILURE
from simulator.devices.makers.maker import INPUT, Maker, between, hold
from simulator.devices.physics import Inverter

UNSUPPORTED = 0xFFFF
ON, OFF = 0xAA, 0x55
VARS_IN_PERCENT = 0xA2
RUN, DISPATCHED, STOPPED, STANDBY = 0, 0x8200, 0x8000, 0x1400
SELF_CONSUMPTION, FORCED = 0, 2
CHARGE, DISCHARGE, STOP = 0xAA, 0xBB, 0xCC
CHARGING_BIT, DISCHARGING_BIT = 0b010, 0b100
ONE_PHASE, FOUR_WIRES, THREE_WIRES = 0, 1, 2
BATTERY_V = 200.0


class Sungrow(Maker):
    """Old firmware gives the battery's power and current as sizes, and their direction in 13000.
    Firmware that signs either of them, or has 5213, may leave 13000 at zero."""

    low_word_first = True
    out_of_range = DEVICE_FAILURE

    signs_battery = signs_current = has_5213 = False
    zeros_5213 = False  # a dongle gives zeros for what the inverter lacks
    knows_flow = knows_vars = True  # if not, 13000 or 5032 is all ones

    def _lay_out(self) -> None:
        self._block(INPUT + 4999, INPUT + 5048, UNSUPPORTED)
        self._show(INPUT + 5000, self.watts / 100)
        self._show(INPUT + 5048, 10 * self.device.nameplate.q_max_kvar)
        if (battery := self.battery) is None:
            self._setting(5006, OFF, (OFF, ON))
            self._setting(5007, 1100, between(0, 1100))
            self._setting(5035, OFF, (OFF, 0xA1, VARS_IN_PERCENT, 0xA3, 0xA4))
            self._setting(5036, 0, between(-1000, 1000))
            return
        self._block(INPUT + 12999, INPUT + 13046)
        self._show(INPUT + 5627, 10 * battery.rating_kva)
        self._show(INPUT + 5638, 100 * battery.capacity_kwh)
        self._setting(13049, SELF_CONSUMPTION, (SELF_CONSUMPTION, FORCED))
        self._setting(13050, STOP, (CHARGE, DISCHARGE, STOP))
        self._setting(13051, 0, between(0, 1e3 * battery.rating_kva))
        self._setting(13088, OFF, (OFF, ON))
        self._setting(13089, 1000, between(0, 1000))
        for bound in (33046, 33047):
            self._setting(bound, 100 * battery.rating_kva, between(1, 100 * battery.rating_kva))

    def _measure(self) -> None:
        device = self.device
        assert isinstance(device, Inverter)
        self._show_volts(INPUT + 5018, INPUT + 5019, INPUT + 5020, absent=UNSUPPORTED)
        wires = THREE_WIRES if self.between_phases else FOUR_WIRES
        self._show(INPUT + 5001, wires if len(self._volts) == 3 else ONE_PHASE)
        self._show(INPUT + 5032, 1e3 * device.q_kvar if self.knows_vars else -1, 2)
        if (battery := self.battery) is None:
            self._show(INPUT + 5030, 1e3 * device.p_kw, 2)
            running = DISPATCHED if device.p_control.enabled else RUN
            self._show(
                INPUT + 5037, STOPPED if device.stopped else STANDBY if device.asleep else running
            )
            return
        watts = 1e3 * battery.p_kw
        flow = CHARGING_BIT * (watts < 0) + DISCHARGING_BIT * (watts > 0)
        if self.signs_battery or self.signs_current or self.has_5213:
            flow = 0
        self._show(INPUT + 5213, watts if self.has_5213 else 0 if self.zeros_5213 else -1, 2)
        self._show(INPUT + 13000, flow if self.knows_flow else UNSUPPORTED)
        self._show(INPUT + 13020, 10 * (watts if self.signs_current else abs(watts)) / BATTERY_V)
        self._show(INPUT + 13021, watts if self.signs_battery else abs(watts))
        self._show(INPUT + 13022, 1000 * battery.soc)
        self._show(INPUT + 13033, 1e3 * device.p_kw, 2)

    def _act(self, written: list[int]) -> None:
        device, held = self.device, self._held
        switch, limit = (13088, 13089) if self.battery else (5006, 5007)
        hold(device.p_control, held(limit) / 1000 * self.watts if held(switch) == ON else None)
        if battery := self.battery:
            sign = {CHARGE: -1, DISCHARGE: 1, STOP: 0}[held(13050)]
            hold(battery.p_control, sign * held(13051) if held(13049) == FORCED else None)
        else:  # Assumed: injection is positive, and the base is the var rating.
            var = held(5036) * device.nameplate.q_max_kvar
            hold(device.q_control, var if held(5035) == VARS_IN_PERCENT else None)
