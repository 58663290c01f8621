"""How each family of control registers drives a simulated device.

This is the device's reading of the standard, written apart from the gateway's driver.
"""

from collections.abc import Callable
from dataclasses import dataclass

from protocol.sunspec import POINTS, Point, SunSpecModel
from protocol.sunspec.points import PointType
from simulator.devices.bank import ILLEGAL_VALUE, Bank, Refusal
from simulator.devices.converter import Converter, TimedSetpoint
from simulator.devices.physics import Battery

PERCENT_EXPONENT = -2


@dataclass
class Binding:
    """Ties a device's control to registers. A write to any of them starts its timer again."""

    bank: Bank
    control: TimedSetpoint
    points: list[Point]
    enable: Point
    timer: Point
    value: Callable[[], float]
    revert: Callable[[], float | None] = lambda: None
    reverting: tuple[tuple[Point, Point], ...] = ()  # each set-point, and its revert value
    valid: Callable[[], bool] = lambda: True
    timing: bool = False

    def __post_init__(self) -> None:
        if self.bank.faults.no_timers:
            self.points.remove(self.timer)
            self.bank.words.update(dict.fromkeys(self.timer.cells, 0xFFFF))
        self.cells = {cell for point in self.points for cell in point.cells}

    def check(self, written: range) -> None:
        if not (self.cells.isdisjoint(written) or self.valid()):
            raise Refusal(ILLEGAL_VALUE)

    def take(self, written: range) -> None:
        bank = self.bank
        if self.cells.isdisjoint(written):
            return
        if bank.faults.needs_enable and self.enable.address not in written:
            return
        enabled = bool(bank.get(self.enable)) and not bank.faults.locked
        value, revert, timer_s = self.value(), self.revert(), bank.get(self.timer)
        if bank.faults.swaps_revert and timer_s:
            value, revert = revert or 0.0, value
        self.control.set(value, enabled, timer_s or bank.faults.lapses_s, revert)
        self.timing = self.control.remaining_s > 0.0

    def show_lapse(self) -> None:
        if not self.timing or self.control.remaining_s:
            return
        self.timing = False
        if not self.bank.faults.hides_lapse:
            self.bank.put(self.enable, self.control.enabled)
            for setpoint, revert in self.reverting:
                self.bank.put(setpoint, self.bank.get(revert))


class _Block:
    """The points of one model whose names start alike, all set to zero."""

    def __init__(self, bank: Bank, model: SunSpecModel, *stems: str) -> None:
        self._bank = bank
        self.points = {
            name: point
            for name in POINTS[model.id]
            if name.startswith(stems) and (point := model.point(name))
        }
        for point in self.points.values():
            bank.put(point, 0, 0 if point.type == "int32" else PERCENT_EXPONENT)

    def __call__(self, name: str) -> float:
        return self._bank.get(self.points[name])

    def bind(
        self,
        control: TimedSetpoint,
        enable: str,
        timer: str,
        value: Callable[[], float],
        revert: Callable[[], float | None] = lambda: None,
    ) -> Binding:
        points = self.points
        pairs = tuple((points[n], points[f"{n}Rvrt"]) for n in points if f"{n}Rvrt" in points)
        every = list(points.values())
        return Binding(
            self._bank, control, every, points[enable], points[timer], value, revert, pairs
        )


def limit_123(bank: Bank, model: SunSpecModel, device: Converter) -> Binding:
    block = _Block(bank, model, "WMaxLim")
    bank.put(block.points["WMaxLimPct"], 100)
    return block.bind(
        device.p_control,
        "WMaxLim_Ena",
        "WMaxLimPct_RvrtTms",
        lambda: block("WMaxLimPct") / 100 * device.rating_kva,
    )


def vars_123(bank: Bank, model: SunSpecModel, device: Converter) -> Binding:
    block = _Block(bank, model, "VAr")

    def kvar() -> float:
        name = {1.0: "VArWMaxPct", 2.0: "VArMaxPct"}.get(block("VArPct_Mod"))
        full = device.nameplate.q_max_kvar if name == "VArMaxPct" else device.rating_kva
        return _var_sign(bank) * block(name) / 100 * full if name else 0.0

    return block.bind(device.q_control, "VArPct_Ena", "VArPct_RvrtTms", kvar)


def target_124(bank: Bank, model: SunSpecModel, device: Battery) -> Binding:
    block = _Block(bank, model, "StorCtl", "OutWRte", "InWRte", "InOut", "ChaGriSet")

    def kw() -> float:
        """It takes the power between its two bounds that is nearest to its own mode's."""
        mode = int(block("StorCtl_Mod"))
        least = -block("InWRte") if mode & 0b01 else -100.0
        most = block("OutWRte") if mode & 0b10 else 100.0
        percent = min(max(100 * device.free_kw / device.rating_kva, least), most)
        return (percent if percent > 0 or block("ChaGriSet") else 0.0) / 100 * device.rating_kva

    for name in ("OutWRte", "InWRte"):
        bank.put(block.points[name], 100)
    binding = block.bind(device.p_control, "StorCtl_Mod", "InOutWRte_RvrtTms", kw)
    binding.valid = lambda: (
        not (bank.faults.refuses_empty_window and -block("InWRte") > block("OutWRte"))
    )
    return binding


def control_704(bank: Bank, model: SunSpecModel, device: Converter, stem: str) -> Binding:
    """`stem` is WMaxLimPct, WSet or VarSet."""
    block = _Block(bank, model, stem)
    if stem == "WMaxLimPct":
        bank.put(block.points[stem], 100)

    def kw(suffix: str) -> float:
        sign = _var_sign(bank) if stem == "VarSet" else 1
        if stem == "WMaxLimPct":
            return block(stem + suffix) / 100 * device.rating_kva
        if block(f"{stem}Mod") == (4 if stem == "VarSet" else 1):
            return sign * block(stem + suffix) / 1e3
        return sign * block(f"{stem}Pct{suffix}") / 100 * device.rating_kva

    binding = block.bind(
        device.q_control if stem == "VarSet" else device.p_control,
        f"{stem}Ena",
        f"{stem}RvrtTms",
        lambda: kw(""),
        lambda: kw("Rvrt") if block(f"{stem}EnaRvrt") else None,
    )
    binding.valid = lambda: not (stem == "WSet" and bank.faults.refuses_charging and kw("") < 0)
    return binding


def _vendor(address: int, kind: PointType = "float32") -> Point:
    return Point(address=address, type=kind, low_word_first=True)


SOLAREDGE_CELLS = range(0xF100, 0xF328)
SOLAREDGE_COMMIT = _vendor(0xF100, "uint16")
SOLAREDGE_UNLOCKED = {_vendor(0xF142, "int32"): 1, _vendor(0xF104, "int32"): 4}
SOLAREDGE_COMMIT_FAILED = 0x0104
_Q_OF_U = 3


def solaredge(bank: Bank, device: Converter) -> list[Binding]:
    """Its own registers, in which absorbed vars are positive."""
    enable, prefers_q = _vendor(0xF300, "uint16"), _vendor(0xF309, "uint16")
    timer = _vendor(0xF310, "uint32")
    bank.words.update(dict.fromkeys(SOLAREDGE_CELLS, 0))
    for (point, value), locked in zip(SOLAREDGE_UNLOCKED.items(), (0, _Q_OF_U), strict=True):
        bank.put(point, locked if bank.faults.locked else value)
    kva, kvar = device.rating_kva, device.nameplate.q_max_kvar
    for address, size in ((0xF304, kva), (0xF306, kvar), (0xF30C, kva), (0xF30E, kvar)):
        bank.put(_vendor(address), 0 if bank.faults.no_rating else size * 1e3)
    for address, value in (
        (0xF312, 100),
        (0xF322, 100),
        *((ramp, 5) for ramp in range(0xF318, 0xF320, 2)),
    ):
        bank.put(_vendor(address), value)
    bank.put(timer, 60)

    def bind(
        control: TimedSetpoint, addresses: tuple[int, int, int, int], *others: Point
    ) -> Binding:
        setpoint, revert, up, down = map(_vendor, addresses)

        def kw(point: Point) -> float:
            if bank.faults.ramps:
                control.ramps_per_s = (bank.get(up) / 6000, bank.get(down) / 6000)
            if control is device.p_control:
                return bank.get(point) / 100 * kva
            return -_var_sign(bank) * bank.get(prefers_q) * bank.get(point) / 100 * kvar

        points = [setpoint, revert, up, down, enable, timer, *others]
        return Binding(
            bank, control, points, enable, timer, lambda: kw(setpoint), lambda: kw(revert)
        )

    return [
        bind(device.p_control, (0xF322, 0xF312, 0xF318, 0xF31A)),
        bind(device.q_control, (0xF324, 0xF314, 0xF31C, 0xF31E), prefers_q),
    ]


def solaredge_commit(bank: Bank) -> None:
    """Its register then reads 0, or what went wrong."""
    bank.put(SOLAREDGE_COMMIT, SOLAREDGE_COMMIT_FAILED if bank.faults.commit_fails else 0)
    if not bank.faults.commit_fails:
        unlocked = SOLAREDGE_UNLOCKED.items()
        bank.faults.locked = any(bank.get(point) != value for point, value in unlocked)


def _var_sign(bank: Bank) -> int:
    return -1 if bank.faults.takes_var_reversed else 1
