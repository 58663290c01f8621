"""What a surveyed device can be told, and telling it with as few writes as it needs."""

from typing import get_args

from edge.device import Command, Nameplate
from edge.drivers.actuator import Actuator, Limiter, write_raw
from edge.drivers.batches import Write, Writer, snapshot
from edge.drivers.bus import Refused, Unit
from edge.drivers.discovery import Survey
from edge.drivers.profile import Control, Rating
from edge.settings import DeviceSettings
from protocol.sunspec import Point

LEAST_VAR_SHARE = 0.44  # IEEE 1547's, for a device that states no var rating
MOST_VA_PER_W = 1.5


class Steering:
    """A device's power and var controls. Either may be None, and `notes` then says why."""

    def __init__(
        self, unit: Unit, survey: Survey, settings: DeviceSettings, *, limit_is_ours: bool
    ) -> None:
        self.writer = Writer(unit, survey.profile.write)
        self.notes: list[str] = []
        self.locked = False
        self._unit = unit
        self._survey = survey
        self.ratings = {name: self._size(getattr(survey.map, name)) for name in get_args(Rating)}
        """In kW, kVA, kvar and kWh."""
        ratings = self.ratings
        ratings["max_w"] = settings.rating_kw or ratings["max_w"] or ratings["rating_w"]
        self.p: Actuator | None = None
        self.q: Actuator | None = None
        if survey.kind != "meter":
            self._find_controls(settings, limit_is_ours)
        self.nameplate = self._nameplate(settings)

    @property
    def actuators(self) -> list[Actuator]:
        return [actuator for actuator in (self.p, self.q) if actuator]

    async def apply(self, command: Command) -> None:
        """Write a command. A refusal is noted in its actuator, and does not stop the other."""
        reversion = command.reversion
        runs: list[tuple[Actuator, list[Write]]] = []
        for actuator, kw, revert_kw in (
            (self.p, command.p_kw, reversion.p_kw if reversion else None),
            (self.q, command.q_kvar, reversion.q_kvar if reversion else None),
        ):
            if actuator is not None and kw is not None:
                writes = await self._writes(actuator, kw, revert_kw, command)
                actuator.armed, actuator.refused = True, False
                runs += [(actuator, run) for run in self.writer.group(writes)]
        sent: list[list[Write]] = []
        for actuator, run in sorted(runs, key=lambda item: any(write.last for write in item[1])):
            if actuator.refused or run in sent:  # Two controls may share a timer and a flag.
                continue
            try:
                await self._send(run)
                sent.append(run)
            except Refused:
                actuator.armed, actuator.refused = False, True

    async def unlock(self) -> None:
        """Write the stored settings that the profile needs. This may restart the device."""
        profile = self._survey.profile
        for constant in (*profile.unlock, *filter(None, [profile.commit])):
            await self.writer.write([write_raw(constant, constant.value)])

    async def _writes(
        self, actuator: Actuator, kw: float, revert_kw: float | None, command: Command
    ) -> list[Write]:
        writes = actuator.setpoint_writes(kw)
        always = self._survey.profile.enable != "once"
        if actuator.armed and not (always or command.keep_alive or command.rearm):
            return writes
        standing = actuator.standing_writes(revert_kw)
        if command.reversion:
            writes += actuator.timer_writes(command.reversion.after_s)
        else:
            standing += actuator.timer_writes(0.0)
        if always:
            return writes + standing
        if actuator.armed and not command.rearm:
            return writes
        # These may live in flash, so they are written only where the device holds something else.
        # The exception is the flag of a control that has lapsed, which may still read as set.
        held = await snapshot(self._unit, map(cells_of, standing), bridge=False)
        for write in standing:
            if (write.last and command.rearm) or tuple(
                map(held.get, cells_of(write))
            ) != write.words:
                writes.append(write)
        return writes

    async def _send(self, run: list[Write]) -> None:
        if self._survey.profile.enable == "toggle":
            for flag in (write for write in run if write.last):
                await self.writer.write([Write(flag.address, (0,) * len(flag.words))])
        await self.writer.write(run)

    def _find_controls(self, settings: DeviceSettings, limit_is_ours: bool) -> None:
        survey, max_kw = self._survey, self.ratings["max_w"]
        power = survey.map.target if survey.kind == "battery" else survey.map.limit
        if not (power or survey.map.vars):
            return
        if max_kw is None:
            self.notes.append("It states no rating, so it cannot be steered. Set `rating_kw`.")
            return
        held = [
            (constant.raw(survey.registers), constant.value) for constant in survey.profile.unlock
        ]
        if any(found not in (None, wanted) for found, wanted in held):
            self.locked = True
            self.notes.append("Its controls are switched off. Run `commission --unlock`.")
            return
        if (control := survey.map.vars) and self._usable(control):
            sign = survey.profile.var_write_sign
            self.q = Actuator(control, survey.registers, self._full_kw(control), sign)
        if power is None or not self._usable(power):
            return
        if survey.kind == "battery":
            self.p = Actuator(power, survey.registers, self._full_kw(power))
            return
        open_kw = min(max_kw, self.ratings["max_va"] or max_kw)
        limiter = Limiter(power, survey.registers, self._full_kw(power), open_kw)
        cap_kw = None if limit_is_ours else limiter.installers_cap_kw()
        if cap_kw and settings.cap_kw is None:
            self.notes.append(
                f"It holds a limit of {cap_kw:g} kW that may be the installer's, so its power is "
                "left alone. To have it steered, set `cap_kw` to what the site allows."
            )
        else:
            self.p = limiter

    def _usable(self, control: Control) -> bool:
        scaled = all(point.step(self._survey.registers) for point in control.written())
        return scaled and (control.percent_of is None or self._full_kw(control) is not None)

    def _full_kw(self, control: Control) -> float | None:
        base = control.percent_of
        return self.ratings[base] if isinstance(base, str) else self._size(base)

    def _size(self, entry: Point | float | None) -> float | None:
        size = entry.decode(self._survey.registers) if isinstance(entry, Point) else entry
        return abs(size) / 1e3 if size else None

    def _nameplate(self, settings: DeviceSettings) -> Nameplate:
        ratings, max_kw = self.ratings, self.ratings["max_w"]
        if self._survey.kind == "meter" or max_kw is None:
            return Nameplate()
        rating_kva = ratings["max_va"] or max_kw
        if settings.rating_kw and not max_kw <= rating_kva <= MOST_VA_PER_W * max_kw:
            rating_kva = max_kw
        p_min_kw = 0.0
        if self._survey.kind == "battery":
            max_kw = min(max_kw, (self.p and self._full_kw(self.p.control)) or max_kw)
            p_min_kw = -min(ratings["charge_w"] or max_kw, rating_kva)
        lead = self.actuators[0].control if self.actuators else None
        return Nameplate(
            rating_kva=rating_kva,
            p_max_kw=max_kw,
            q_max_kvar=min(ratings["max_var"] or LEAST_VAR_SHARE * rating_kva, rating_kva),
            p_min_kw=p_min_kw,
            capacity_kwh=ratings["capacity_wh"],
            controls_p=self.p is not None,
            controls_q=self.q is not None,
            p_resolution_kw=self.p.resolution_kw if self.p else 0.0,
            q_resolution_kvar=self.q.resolution_kw if self.q else 0.0,
            has_timer=bool(lead and lead.timer),
            has_revert_values=bool(lead and lead.timer and lead.revert),
        )


def cells_of(write: Write) -> range:
    return range(write.address, write.address + len(write.words))
