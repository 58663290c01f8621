"""What a simulated device's SunSpec models show of it, each time that they are read."""

import itertools
import math

from protocol.sunspec import Point, SunSpecModel
from simulator.devices.bank import Bank, Faults
from simulator.devices.converter import Converter
from simulator.devices.physics import NOMINAL_V, Battery, Device, Hybrid, Inverter
from simulator.devices.sunspec.blanks import blank

HZ = 50.0
FULL_SUN = 1000.0  # W/m², at which an array gives the inverter's rating
PORTS = ("MPPT 1", "StCha 2", "StDisCha 3")  # of a hybrid's model 160, as Fronius names them
OFF, SLEEPING, TRACKING, THROTTLED, FAULT = 1, 2, 4, 5, 7  # model 701 counts one less

# What the models call the whole, and then each phase.
_NAMES = (("A", 1), ("B", 2), ("C", 3))
_VOLTS = [("PhV", "LNV"), *((f"PhVph{a}", f"VL{n}") for a, n in _NAMES)]
_FLOWS = [
    (("W",), ("VAr", "VAR", "Var"), "A"),
    *(((f"Wph{a}", f"WL{n}"), (f"VARph{a}", f"VarL{n}"), f"Aph{a}") for a, n in _NAMES),
]


class Readout(Bank):
    """Whoever lays out the models fills in `models`, `_points` and `_source`."""

    def __init__(self, device: Device, faults: Faults | None) -> None:
        super().__init__({}, faults)
        self.device = device
        self.models: dict[int, SunSpecModel] = {}
        self._points: dict[tuple[int, str], Point] = {}
        self._source = 0  # the model that it is measured by
        self._wobble = itertools.cycle((0, 1))

    @property
    def _asleep(self) -> bool:
        return isinstance(self.device, Inverter) and self.device.asleep

    @property
    def _battery(self) -> Battery | None:
        device = self.device
        if isinstance(device, Hybrid):
            return device.battery
        return device if isinstance(device, Battery) else None

    def _port(self, index: int) -> int:
        return self.models[160].address + 10 + 20 * index

    def _measure(self) -> None:
        device, faults, source = self.device, self.faults, self.models[self._source]
        body = range(source.address + 2, source.end)
        if faults.zero_frames:
            self.words.update(dict.fromkeys(body, 0))
            self._set_state(FAULT)
            return
        if self._asleep and faults.night == "sentinels":
            self.words.update(zip(body, blank(source.id), strict=True))
            return
        self._measure_ac()
        if isinstance(device, Inverter):
            self._set(302, "POAI", FULL_SUN * device.available_kw / device.rating_kva)
            held = device.p_kw < min(device.available_kw, device.rating_kva)
            running = THROTTLED if held else TRACKING
            self._set_state(OFF if device.stopped else SLEEPING if device.asleep else running)
        elif isinstance(device, Battery):
            self._set_state(TRACKING)
        if battery := self._battery:
            self._set(713, "SoC", 100 * battery.soc, -2)
            self._set(124, "ChaState", 100 * battery.soc, -2)
        if isinstance(device, Hybrid) and device.controls == "solaredge":
            self._measure_solaredge(device.battery)
        elif isinstance(device, Hybrid):
            self._measure_dc(device)

    def _measure_solaredge(self, battery: Battery) -> None:
        """Its battery is in no model, and charging is positive."""
        self.words.update(dict.fromkeys(range(0xE174, 0xE186), 0))
        for address, value in ((0xE174, -1e3 * battery.p_kw), (0xE184, 100 * battery.soc)):
            self.put(Point(address=address, type="float32", low_word_first=True), value)

    def _measure_dc(self, device: Hybrid) -> None:
        battery_kw, scale_address = device.battery.p_kw, self.models[160].address + 4
        exponent = exponent_for(1e3 * device.rating_kva)
        for index, kw in enumerate((device.p_kw - battery_kw, -battery_kw, battery_kw)):
            point = Point(address=self._port(index) + 11, scale_address=scale_address)
            self.put(point, 1e3 * max(kw, 0.0), exponent)

    def _measure_ac(self) -> None:
        device, faults, source = self.device, self.faults, self._source
        flows = [complex(device.p_kw - faults.measures_load_kw, device.q_kvar), *device.phase_kva]
        flows = [kva * (-1e3 if faults.counts_import else 1e3) for kva in flows]
        if faults.reads_var_reversed != (getattr(device, "controls", "") == "solaredge"):
            flows = [va.conjugate() for va in flows]
        wobble = next(self._wobble) if faults.moving_scale_factors else 0
        largest = max(1.0, *(max(abs(va.real), abs(va.imag)) for va in flows))
        if isinstance(device, Converter) and not faults.moving_scale_factors:
            largest = device.rating_kva * 1e3
        exponent = exponent_for(largest)
        phases = [v_pu * NOMINAL_V for v_pu in device.phase_v_pu or (device.v_pu,) * 3]
        voltages = [sum(phases) / len(phases), *phases]
        for names, volts in zip(_VOLTS, voltages, strict=False):
            for name in names:
                self._set(source, name, volts, wobble - 2)
        for (watts, vars_, amps), va, volts in zip(_FLOWS, flows, voltages, strict=False):
            for name in watts:
                self._set(source, name, va.real, exponent + wobble)
            for name in vars_:
                self._set(source, name, va.imag, exponent + wobble)
            self._set(source, amps, abs(va) / max(volts, 1.0), exponent - 2)
        self._set(source, "Hz", HZ, -2)

    def _set_state(self, state: int) -> None:
        self._set(self._source, "St", state)
        self._set(self._source, "InvSt", state - 1)

    def _set(self, model: int, name: str, value: float, exponent: int | None = None) -> None:
        """Set a point, if this device has it."""
        if point := self._points.get((model, name)):
            self.put(point, value, exponent)


def exponent_for(largest: float) -> int:
    """The finest scale factor with which a signed register holds this."""
    return math.ceil(math.log10(largest / 0x7FFF))
