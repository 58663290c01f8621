"""What a surveyed device can be told, and how far."""

from typing import get_args

from msgspec.structs import replace

from edge.device import Nameplate
from edge.drivers.discovery import Survey
from edge.drivers.register_map import Control, Rating
from edge.drivers.steering.actuator import Actuator
from edge.drivers.steering.shapes import Bounded, Directed, Limiter, Spread, Window
from edge.drivers.steering.writer import Writer
from edge.settings import ControlName, DeviceSettings
from protocol.sunspec import Point

LEAST_VAR_SHARE = 0.44  # IEEE 1547's, for a device that states no var rating
MOST_VA_PER_W = 1.5
HELD_KW = 0.1  # No battery is rated for less, so such a bound is somebody's way of holding it.
CONTROLS_OF: dict[str, tuple[ControlName, ...]] = {
    "pv": ("limit", "vars"),
    "battery": ("target", "vars"),
    "hybrid": ("limit", "target", "vars"),
    "meter": (),
}


class Controls:
    """`every` has all that the device has, and `on` those in use. `notes` says why they differ."""

    def __init__(
        self, survey: Survey, settings: DeviceSettings, writer: Writer, *, limit_is_ours: bool
    ) -> None:
        self.notes = list(survey.notes)
        self.locked = False
        self.every: dict[ControlName, Actuator] = {}
        self.on: dict[ControlName, Actuator] = {}
        self.untried: dict[ControlName, str] = {}
        """The controls that wait for `commission`, each with its note."""
        self._survey, self._settings, self._writer = survey, settings, writer
        self.ratings = {name: self._size(getattr(survey.map, name)) for name in get_args(Rating)}
        """In kW, kVA, kvar and kWh."""
        ratings = self.ratings
        ratings["rating_w"] = ratings["rating_w"] or ratings["max_w"] or ratings["discharge_w"]
        ratings["max_w"] = settings.rating_kw or ratings["max_w"] or ratings["rating_w"]
        ratings["capacity_wh"] = settings.capacity_kwh or ratings["capacity_wh"]
        if survey.kind != "meter":
            self._find(limit_is_ours)
        self.nameplate = self._nameplate()

    def terms(self, name: ControlName) -> str:
        """The settings that a trial's result holds under. A journal may name only the first few."""
        profile, max_kw = self._survey.profile, self.ratings["max_w"]
        variants = "".join(
            f", {each.name}" for each in self._survey.variants if name in each.controls
        )
        signs = f"{profile.var_read_sign:+} {profile.var_write_sign:+}"
        timed = name == "target" and self.every[name].control.timer
        timer = f", timer {self._settings.revert_s:g} s" if timed else ""
        return f"{profile.name}{variants} {max_kw:g} kW {signs}{timer}"

    def switch_on_untried(self) -> None:
        """For `commission`, which is about to try them."""
        self.on |= {name: self.every[name] for name in self.untried}
        self.notes = [note for note in self.notes if note not in self.untried.values()]
        self.nameplate = self._nameplate()

    def _find(self, limit_is_ours: bool) -> None:
        survey, wanted = self._survey, CONTROLS_OF[self._survey.kind]
        if self.ratings["max_w"] is None:
            if any(getattr(survey.map, name) for name in wanted):
                self.notes.append("It states no rating, so it cannot be steered. Set `rating_kw`.")
            return
        for name in get_args(ControlName):
            if (control := getattr(survey.map, name)) and self._usable(control):
                self.every[name] = self._actuator(name, control)
        unlock = survey.profile.unlock
        if any(each.raw(survey.registers) not in (None, each.value) for each in unlock):
            self.locked = True
            self.notes.append("Its controls are switched off. Run `commission --unlock`.")
            return
        for name in (name for name in wanted if name in self.every):
            actuator = self.every[name]
            if note := self._obstacle(actuator, limit_is_ours):
                self.notes.append(note)
            elif note := self._doubt(actuator):
                self.notes.append(note)
                self.untried[name] = note
            else:
                self.on[name] = actuator
        if (target := self.on.get("target")) and target.range_kw[0] >= 0.0:
            self.notes.append("Its `target` has no sign and no `direction`, so it cannot charge.")
        for way, kw in (
            ("charge", self.ratings["charge_w"]),
            ("discharge", self.ratings["discharge_w"]),
        ):
            if "target" in wanted and kw and kw < HELD_KW:
                self.notes.append(
                    f"Its battery may only {way} at {1e3 * kw:g} W. Is something holding it?"
                )

    def _actuator(self, name: ControlName, control: Control) -> Actuator:
        survey, ratings, writer = self._survey, self.ratings, self._writer
        if control.spread:  # A phase that it lacks has no voltage.
            voltages = zip(control.spread, (survey.map.v_b, survey.map.v_c), strict=False)
            live = (point for point, v in voltages if v is None or v.measure(survey.registers))
            control = replace(control, spread=tuple(live))
        shown = survey.registers.keys()  # What cannot be read could not be put back.
        control = replace(
            control,
            setup=tuple(m for m in control.setup if m.cells.start in shown or not m.optional),
            hold=control.hold if all(bound.cells.start in shown for bound in control.hold) else (),
        )
        parts = (name, control, survey.profile, writer.held, self._full_kw(control))
        if control.hold:
            bounded = Bounded(*parts)
            bounded.owners_bounds = lambda: self._as_found(bounded)
            return bounded
        if name != "limit":
            shapes = ((control.mirror, Window), (control.direction, Directed))
            plain = Spread if control.spread else Actuator
            return next((shape for key, shape in shapes if key), plain)(*parts)
        limiter, max_kw = Limiter(*parts), ratings["max_w"] or 0.0
        open_kw = min(max_kw, ratings["max_va"] or max_kw)
        limiter.fit(open_kw, self._settings.cap_kw, self._as_found(limiter))
        return limiter

    def _as_found(self, actuator: Actuator) -> dict[int, int]:
        writer = self._writer
        return writer.held | writer.journal.found(writer.names(actuator.points))

    def _obstacle(self, actuator: Actuator, limit_is_ours: bool) -> str | None:
        if actuator.name == "vars" and 0.0 in actuator.range_kw:
            return "Its `vars` set-point has no sign, so it is left alone. Check its `type`."
        if not isinstance(actuator, Limiter) or self._settings.cap_kw is not None or limit_is_ours:
            return None
        states = (self._writer.held, self._as_found(actuator))
        if cap_kw := next(filter(None, map(actuator.installers_cap_kw, states)), None):
            return (
                f"It holds a limit of {cap_kw:g} kW that may be the installer's, so its power is "
                "left alone. To have it steered, set `cap_kw` to what the site allows."
            )
        return None

    def _doubt(self, actuator: Actuator) -> str | None:
        name, untried, record = actuator.name, actuator.control.untried, self._writer.journal.record
        if name in self._settings.trust:
            return None
        passed = record.passed.get(name)
        if name in record.failed:
            why = "it failed `commission`"
        elif untried and not (passed and self.terms(name).startswith(passed)):
            why = f"its {' and '.join(untried)} {'are' if untried[1:] else 'is'} not known"
        else:
            return None
        return f'Its `{name}` control is off: {why}. Run `commission`, or add "{name}" to `trust`.'

    def _usable(self, control: Control) -> bool:
        registers = self._survey.registers
        if control.setpoint.raw(registers) is None and self._survey.profile.readable:
            return False
        masked = (point.cells.start for point in control.written() if point.mask)
        return (
            all(point.step(registers) for point in control.written())
            and all(cell in registers for cell in masked)
            and (control.volts is None or bool(control.volts.decode(registers)))
            and (control.percent_of is None or self._full_kw(control) is not None)
        )

    def _full_kw(self, control: Control) -> float | None:
        base = control.percent_of
        return self.ratings[base] if isinstance(base, str) else self._size(base)

    def _size(self, entry: Point | float | None) -> float | None:
        size = entry.decode(self._survey.registers) if isinstance(entry, Point) else entry
        return abs(size) / 1e3 if size else None

    def _nameplate(self) -> Nameplate:
        ratings, kind, max_kw = self.ratings, self._survey.kind, self.ratings["max_w"]
        if kind == "meter" or max_kw is None:
            return Nameplate()
        rating_kva = ratings["max_va"] or max_kw
        if self._settings.rating_kw and not max_kw <= rating_kva <= MOST_VA_PER_W * max_kw:
            rating_kva = max_kw
        limit, target, vars_ = (self.on.get(name) for name in get_args(ControlName))
        if kind == "battery":
            plate = self._battery(target, vars_, max_kw, rating_kva)
        else:
            plate = replace(
                self._steered_by(limit, vars_, rating_kva),
                p_max_kw=min(max_kw, limit.range_kw[1]) if limit else max_kw,
                p_least_kw=limit.least_kw if isinstance(limit, Limiter) else 0.0,
                battery=self._battery(target, None, max_kw, max_kw) if kind == "hybrid" else None,
            )
        most_kvar = min(ratings["max_var"] or LEAST_VAR_SHARE * rating_kva, rating_kva)
        return replace(plate, q_max_kvar=min(most_kvar, vars_.range_kw[1] if vars_ else most_kvar))

    def _battery(
        self, target: Actuator | None, vars_: Actuator | None, max_kw: float, rating_kva: float
    ) -> Nameplate:
        ratings, given_kw = self.ratings, self._settings.battery_kw
        low_kw, high_kw = target.range_kw if target else (-rating_kva, max_kw)
        return replace(
            self._steered_by(target, vars_, rating_kva),
            p_max_kw=min(given_kw or ratings["discharge_w"] or max_kw, max_kw, high_kw),
            p_min_kw=max(-(given_kw or ratings["charge_w"] or max_kw), -rating_kva, low_kw),
            capacity_kwh=ratings["capacity_wh"],
        )

    def _steered_by(self, p: Actuator | None, q: Actuator | None, rating_kva: float) -> Nameplate:
        controls = [actuator.control for actuator in (p, q) if actuator]
        lead, budget = controls[0] if controls else None, self._survey.profile.daily_writes
        return Nameplate(
            rating_kva=rating_kva,
            controls_p=p is not None,
            controls_q=q is not None,
            p_resolution_kw=p.resolution_kw if p else 0.0,
            q_resolution_kvar=q.resolution_kw if q else 0.0,
            has_timer=bool(lead and lead.timer),
            has_revert_values=bool(lead and lead.timer and lead.revert),
            lapses_s=min(filter(None, (control.lapses_s for control in controls)), default=None),
            p_daily_writes=budget if p and p.wears else None,
            q_daily_writes=budget if q and q.wears else None,
        )
