"""From a device's SunSpec models to its register map. Which points it implements decides."""

import math
from collections.abc import Iterator, Sequence

from msgspec.structs import asdict, replace

from edge.drivers.dc_ports import find_ports
from edge.drivers.register_map import Constant, Control, Mode, Quantity, Rating, RegisterMap
from edge.settings import DeviceKind
from protocol.sunspec import INVERTERS, METERS, POINTS, Point, Registers, SunSpecModel

# Off, sleeping, starting and shutting down. Standby is not among them: a low limit sends some
# inverters there, and only a higher one brings them back. An idle battery may call itself asleep.
PV_ASLEEP = (1, 2, 3, 6)
BATTERY_ASLEEP = (1,)
PHASES = {1: 1, 2: 2, 3: 3, 4: 3}  # by the last digit of a model's ID
PHASE_NAMES = (("A", 1, "AB", "L1L2"), ("B", 2, "BC", "L2L3"), ("C", 3, "CA", "L3L1"))
LINE_TO_NEUTRAL = {1: 1.0, 2: 0.5, 3: 1 / math.sqrt(3)}
LIMITS_W, SETS_W, SETS_VAR = 1, 2, 4  # bits of CtrlModes


def measuring_model(models: Sequence[SunSpecModel], kind: DeviceKind | None) -> SunSpecModel | None:
    """The model to read a device of this kind from. With no kind, an inverter goes first."""
    wanted = INVERTERS + METERS if kind is None else METERS if kind == "meter" else INVERTERS
    return next((model for number in wanted for model in models if model.id == number), None)


def standing_points(models: Sequence[SunSpecModel]) -> Iterator[Point]:
    """The points that `SunSpecDevice` needs read."""
    for model in models:
        if model.id == 701:
            yield from filter(None, [model.point("ACType")])
        elif model.id not in INVERTERS + METERS:
            yield from filter(None, map(model.point, POINTS.get(model.id, ())))


class SunSpecDevice:
    """One device's models, and a snapshot of their standing points."""

    def __init__(
        self, models: Sequence[SunSpecModel], registers: Registers, whole_blocks: bool
    ) -> None:
        """With `whole_blocks`, a control of model 123 is written with all of its times."""
        self._models = {model.id: model for model in reversed(models)}
        self._registers = registers
        self._whole_blocks = whole_blocks

    def register_map(self, source: SunSpecModel, kind: DeviceKind) -> RegisterMap:
        measured = self._measurements(source, kind)
        if kind == "meter":
            return measured
        max_var = (
            self._either_way(702, "VarMaxInj", "VarMaxAbs")
            or self._either_way(702, "VarMaxInjRtg", "VarMaxAbsRtg")
            or self._either_way(121, "VArMaxQ1", "VArMaxQ4")
            or self._either_way(120, "VArRtgQ1", "VArRtgQ4")
        )
        target = self._pair_704("WSet", SETS_W, absolute_mode=1) or self._target_124()
        soc = self._live((713, "SoC"), (124, "ChaState"), (802, "SoC"))
        pv_w, battery_w = find_ports(list(self._models.values()), self._registers)
        battery_w = battery_w or _quantity(self._live((802, "W")))
        return replace(
            measured,
            soc=_quantity(soc),
            irradiance=_quantity(self._live((302, "POAI"))),
            pv_w=None if battery_w else pv_w,
            battery_w=battery_w if pv_w or kind == "hybrid" else None,
            rating_w=self._size((702, "WMaxRtg"), (120, "WRtg")),
            max_w=self._size((702, "WMax"), (121, "WMax")),
            max_va=self._size((702, "VAMax"), (702, "VAMaxRtg"), (121, "VAMax"), (120, "VARtg")),
            max_var=max_var,
            charge_w=self._size((702, "WChaRteMaxRtg"), (124, "WChaMax"), (120, "MaxChaRte")),
            discharge_w=self._size((702, "WDisChaRteMaxRtg"), (120, "MaxDisChaRte")),
            capacity_wh=self._size((713, "WHRtg"), (802, "WHRtg"), (120, "WHRtg")),
            limit=self._limit_704() or self._control_123("WMaxLimPct", "max_w"),
            target=target and replace(target, release=_switched_off(target)),
            vars=self._vars_704() or self._vars_123(),
        )

    def _measurements(self, model: SunSpecModel, kind: DeviceKind) -> RegisterMap:
        def first(*names: str) -> Quantity | None:
            return _quantity(next(filter(None, map(model.point, names)), None))

        asleep: tuple[int, ...] = BATTERY_ASLEEP if kind in ("battery", "hybrid") else PV_ASLEEP
        if model.id == 701:  # It counts its states and its phases from 0.
            asleep = tuple(state - 1 for state in asleep)
            ac_type = self._value(701, "ACType")
            phases = PHASES.get(round(ac_type) + 1, 3) if ac_type is not None else 3
        else:
            phases = PHASES[model.id % 10]

        def each(*patterns: str, count: int = phases) -> list[Quantity | None]:
            """A point for each phase. The models call one by letter, by number or by its pair."""
            return [
                first(*(pattern.format(*names) for pattern in patterns)) if index < count else None
                for index, names in enumerate(PHASE_NAMES)
            ]

        v, v_b, v_c = each("PhVph{0}", "VL{1}")
        w_a, w_b, w_c = each("Wph{0}", "WL{1}")
        var_a, var_b, var_c = each("VARph{0}", "VarL{1}")
        amps_a, amps_b, amps_c = each("Aph{0}")
        lines = each("PPVph{2}", "PhVph{2}", "V{3}", count=3 if phases == 3 else 1)
        lines[0] = lines[0] or first("PPV", "LLV")
        ab, bc, ca = (line and replace(line, scale=LINE_TO_NEUTRAL[phases]) for line in lines)
        w, var = first("W"), first("VAr", "VAR", "Var")
        return RegisterMap(
            w=w,
            w_a=w if phases == 1 else w_a,
            w_b=w_b,
            w_c=w_c,
            var=var,
            var_a=var if phases == 1 else var_a,
            var_b=var_b,
            var_c=var_c,
            amps_a=amps_a,
            amps_b=amps_b,
            amps_c=amps_c,
            v=v,
            v_b=v_b,
            v_c=v_c,
            v_mean=first("PhV", "LNV"),
            v_line=ab,
            v_line_bc=bc,
            v_line_ca=ca,
            state=first("St", "InvSt"),
            asleep_states=asleep,
        )

    def _limit_704(self) -> Control | None:
        return self._control_704("WMaxLimPct", "WMaxLimPct", "max_w", LIMITS_W)

    def _vars_704(self) -> Control | None:
        control = self._pair_704("VarSet", SETS_VAR, absolute_mode=4)
        priority = self._constants(704, VarSetPri=1)
        return control and replace(control, setup=control.setup + priority)

    def _pair_704(self, stem: str, bit: int, absolute_mode: int) -> Control | None:
        """A set-point in its own unit if the device has that, or else in per cent of WMax."""
        choices: tuple[tuple[str, Rating | None, int], ...] = (
            (stem, None, absolute_mode),
            (f"{stem}Pct", "max_w", 0),
        )
        for name, percent_of, mode in choices:
            if control := self._control_704(stem, name, percent_of, bit):
                modes = self._constants(704, **{f"{stem}Mod": mode})
                return replace(control, setup=control.setup + modes)
        return None

    def _control_704(
        self, stem: str, name: str, percent_of: Rating | None, bit: int
    ) -> Control | None:
        modes = self._value(702, "CtrlModes")
        setpoint = self._writable(704, name)
        enable = self._constants(704, **{f"{stem}Ena": 1})
        if not setpoint or not enable or (modes and not int(modes) & bit):
            return None
        reverts = self._live((704, f"{stem}EnaRvrt")) and self._live((704, f"{name}Rvrt"))
        return Control(
            setpoint=setpoint,
            percent_of=percent_of,
            enable=enable[0],
            timer=self._live((704, f"{stem}RvrtTms")),
            revert=reverts,
            revert_enable=self._writable(704, f"{stem}EnaRvrt"),
        )

    def _vars_123(self) -> Control | None:
        choices: list[tuple[str, Rating, int]] = [
            ("VArWMaxPct", "max_w", 1),
            ("VArMaxPct", "max_var", 2),
        ]
        choices.sort(key=lambda choice: not self._live((123, choice[0])))
        for name, percent_of, mode in choices:
            if control := self._control_123(name, percent_of):
                return replace(control, setup=control.setup + self._constants(123, VArPct_Mod=mode))
        return None

    def _control_123(self, name: str, percent_of: Rating) -> Control | None:
        stem, flag = (name, "WMaxLim_Ena") if name == "WMaxLimPct" else ("VArPct", "VArPct_Ena")
        setpoint = self._writable(123, name)
        if setpoint is None:
            return None
        times = [
            Mode(address=point.address, value=0)
            for time in (f"{stem}_WinTms", f"{stem}_RmpTms")
            if (point := self._point(123, time) if self._whole_blocks else self._live((123, time)))
        ]
        return Control(
            setpoint=setpoint,
            percent_of=percent_of,
            enable=next(iter(self._constants(123, **{flag: 1})), None),
            setup=tuple(times),
            timer=self._live((123, f"{stem}_RvrtTms")),
        )

    def _target_124(self) -> Control | None:
        """Model 124 bounds discharge and charge. Closing the two bounds leaves one power."""
        discharge, charge = self._writable(124, "OutWRte"), self._writable(124, "InWRte")
        both_bounds = self._constants(124, StorCtl_Mod=0b11)
        if not (discharge and charge and both_bounds and self._size((124, "WChaMax"))):
            return None
        return Control(
            setpoint=discharge,
            mirror=charge,
            percent_of=self._point(124, "WChaMax"),
            enable=both_bounds[0],
            setup=self._constants(124, ChaGriSet=1),
            timer=self._live((124, "InOutWRte_RvrtTms")),
        )

    def _point(self, model: int, name: str) -> Point | None:
        return self._models[model].point(name) if model in self._models else None

    def _value(self, model: int, name: str) -> float | None:
        point = self._point(model, name)
        return point.decode(self._registers) if point else None

    def _live(self, *choices: tuple[int, str]) -> Point | None:
        """The first of these points that holds a value."""
        return next((self._point(*c) for c in choices if self._value(*c) is not None), None)

    def _size(self, *choices: tuple[int, str]) -> float | None:
        return next((abs(value) for choice in choices if (value := self._value(*choice))), None)

    def _either_way(self, model: int, *names: str) -> float | None:
        """The lesser of two ratings. Makers differ on the sign of the one for absorbing."""
        return min(filter(None, (self._size((model, name)) for name in names)), default=None)

    def _writable(self, model: int, name: str) -> Point | None:
        """A point that holds a value or cannot be read at all, as write-only ones cannot."""
        point = self._point(model, name)
        if point is None or point.step(self._registers) is None:
            return None
        unreadable = point.address not in self._registers
        return point if unreadable or point.raw(self._registers) is not None else None

    def _constants(self, model: int, **values: int) -> tuple[Mode, ...]:
        return tuple(
            Mode(address=point.address, value=value)
            for name, value in values.items()
            if (point := self._writable(model, name))
        )


def _quantity(point: Point | None) -> Quantity | None:
    return Quantity(**asdict(point)) if point else None


def _switched_off(control: Control) -> tuple[Constant, ...]:
    return (replace(control.enable, value=0),) if control.enable else ()
