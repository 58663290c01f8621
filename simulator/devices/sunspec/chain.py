"""A simulated device's chain of models: which it has, and what stands still in them."""

from collections.abc import Sequence

from protocol.sunspec import END, MARKER, POINTS, Point, SunSpecModel
from simulator.devices.bank import Faults, Refusal
from simulator.devices.physics import Battery, Device, Hybrid, Inverter, Meter
from simulator.devices.sunspec import controls
from simulator.devices.sunspec.blanks import blank
from simulator.devices.sunspec.readout import PORTS, Readout, exponent_for

FILLER = 64900  # in the range that vendors use
LONGEST_CHAIN = 1000


class SunSpecBank(Readout):
    """`model` is what it is measured by: 103, 113 or 701, or for a meter 203 or 213.

    A device with one or two phases serves the sister model for those, such as 101 for 103.
    """

    def __init__(
        self,
        device: Device,
        faults: Faults | None = None,
        *,
        maker: str = "Feederflex",
        model: int | None = None,
        base: int = 40000,
    ) -> None:
        super().__init__(device, faults)
        self._controls = "none" if isinstance(device, Meter) else device.controls
        self._maker = "SolarEdge" if self._controls == "solaredge" else maker
        self._family = model or (
            213 if isinstance(device, Meter) else 701 if self._controls == "704" else 103
        )
        self._base = base
        self._start()

    @property
    def cells(self) -> range:
        vendor = self._controls == "solaredge"
        stop = controls.SOLAREDGE_CELLS.stop if vendor else self._base + LONGEST_CHAIN
        return range(self._base, stop)

    @property
    def failing(self) -> bool:
        return self.faults.night == "failure" and self._asleep

    def point(self, model: int, name: str) -> Point:
        return self._points[model, name]

    def read(self, address: int, count: int) -> list[int] | None:
        self._catch_up()
        cells = range(address, address + count)
        if self.faults.unreadable_controls and not self._writable.isdisjoint(cells):
            return None
        self._measure()
        return super().read(address, count)

    def write(self, address: int, words: Sequence[int]) -> bool:
        self._catch_up()
        cells = range(address, address + len(words))
        if not self._writable.issuperset(cells):
            return False
        before = {cell: self.words[cell] for cell in cells}
        self.words.update(zip(cells, words, strict=True))
        try:
            for binding in self._bindings:
                binding.check(cells)
        except Refusal:
            self.words.update(before)
            raise
        self.written.update(cells)
        if controls.SOLAREDGE_COMMIT.address in cells:
            controls.solaredge_commit(self)
        for binding in self._bindings:
            binding.take(cells)
        return True

    def _chain_faults(self) -> tuple[object, ...]:
        faults = self.faults
        ratings = faults.no_rating, faults.rates_only_discharge
        return (
            faults.common_length,
            faults.end,
            faults.filler,
            ratings,
            faults.no_timers,
            self._phases,
        )

    @property
    def _phases(self) -> int:
        return len(self.device.phase_v_pu) or 3

    def _catch_up(self) -> None:
        if self._chain_faults() != self._laid_out_for:
            self._start()
            for binding in self._bindings:
                binding.control.set(0.0, False, 0.0, None)
        for binding in self._bindings:
            binding.show_lapse()

    def _start(self) -> None:
        self._laid_out_for: tuple[object, ...] = self._chain_faults()
        self._source = self._family - (0 if self._family == 701 else 3 - self._phases)
        self._lay_out()
        self._points = {
            (model.id, name): point
            for model in self.models.values()
            for name in POINTS.get(model.id, ())
            if (point := model.point(name))
        }
        self._describe()
        self._bindings: list[controls.Binding] = self._bind()
        self._writable: set[int] = {cell for b in self._bindings for cell in b.cells}
        if self._controls == "solaredge":
            stored = (controls.SOLAREDGE_COMMIT, *controls.SOLAREDGE_UNLOCKED)
            self._writable.update(cell for point in stored for cell in point.cells)

    def _lay_out(self) -> None:
        """What is read each tick stands together, so that one request covers it."""
        device, faults = self.device, self.faults
        chain = [1]
        if not (isinstance(device, Meter) or faults.no_rating or self._controls == "solaredge"):
            chain += [702] if self._controls == "704" else [120, 121]
        chain.append(self._source)
        if isinstance(device, Inverter) and device.sensor:
            chain.append(302)
        if isinstance(device, Hybrid) and self._controls != "solaredge":
            chain += [160, 124]
        if faults.filler:
            chain.append(FILLER)
        if self._controls == "704":
            chain += [713, 704] if isinstance(device, Battery) else [704]
        chain += {"123": [123], "124": [124, 123]}.get(self._controls, [])

        words = list(MARKER)
        self.models = {}
        for number in chain:
            body = [0] * faults.filler if number == FILLER else blank(number)
            self.models[number] = SunSpecModel(number, self._base + len(words), len(body))
            words += [number, faults.common_length if number == 1 else len(body), *body]
        words += {"marker": [END, 0], "zero": [0], "none": []}[faults.end]
        self.words = dict(enumerate(words, self._base))

    def _describe(self) -> None:
        device = self.device
        product = f"Simulated {type(device).__name__.lower()}"
        for name, text in (("Mn", self._maker), ("Md", product), ("SN", device.name)):
            self._set_text(self.models[1].text_cells(name), text)
        if isinstance(device, Meter):
            return
        watts, var = device.rating_kva * 1e3, device.nameplate.q_max_kvar * 1e3
        self._set_sizes(120, watts, "WRtg", "VARtg")
        self._set_sizes(121, watts, "WMax", "VAMax")
        self._set_sizes(702, watts, "WMaxRtg", "VAMaxRtg")
        for model, injected, absorbed in (
            (120, "VArRtgQ1", "VArRtgQ4"),
            (121, "VArMaxQ1", "VArMaxQ4"),
        ):
            self._set_sizes(model, var, injected)
            self._set_sizes(model, -var, absorbed)
        self._set_sizes(702, var, "VarMaxInjRtg", "VarMaxAbsRtg")
        self._set(120, "DERTyp", 82 if self._battery else 4)
        self._set(123, "Conn", 1)
        self._set(701, "ACType", self._phases - 1)
        if battery := self._battery:
            self._set(702, "WChaRteMaxRtg", battery.rating_kva * 1e3)
            self._set(702, "WDisChaRteMaxRtg", battery.rating_kva * 1e3)
            self._set_sizes(124, battery.rating_kva * 1e3, "WChaMax")
            for model in (120, 713):
                self._set_sizes(model, battery.capacity_kwh * 1e3, "WHRtg")
        if self.faults.rates_only_discharge:
            self._set(702, "WMaxRtg", 0)
        for index, name in enumerate(PORTS if 160 in self.models else ()):
            start = self._port(index) + 1
            self._set_text(range(start, start + 8), name)

    def _set_text(self, cells: range, text: str) -> None:
        octets = text.encode().ljust(2 * len(cells), b"\0")
        for index, cell in enumerate(cells):
            self.words[cell] = int.from_bytes(octets[2 * index : 2 * index + 2])

    def _bind(self) -> list[controls.Binding]:
        bindings = self._bind_converter()
        if isinstance(self.device, Hybrid) and 124 in self.models:
            bindings.append(controls.target_124(self, self.models[124], self.device.battery))
        return bindings

    def _bind_converter(self) -> list[controls.Binding]:
        device, models = self.device, self.models
        if isinstance(device, Meter) or self._controls == "none":
            return []
        if self._controls == "solaredge":
            return controls.solaredge(self, device)
        if self._controls == "704":
            stems = ("WSet" if isinstance(device, Battery) else "WMaxLimPct", "VarSet")
            stems_used = stems if device.nameplate.controls_q else stems[:1]
            return [controls.control_704(self, models[704], device, stem) for stem in stems_used]
        if isinstance(device, Battery):
            power = controls.target_124(self, models[124], device)
        else:
            power = controls.limit_123(self, models[123], device)
        if not device.nameplate.controls_q:
            return [power]
        return [power, controls.vars_123(self, models[123], device)]

    def _set_sizes(self, model: int, size: float, *names: str) -> None:
        for name in names:
            self._set(model, name, size, exponent_for(abs(size) or 1.0))
