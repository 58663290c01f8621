"""Each `RegControl`, as a tap changer with a band, and the voltage that it goes by."""

from typing import NamedTuple

import numpy as np

from controller.arrays import Integers, Records
from controller.grid.flow.circuit import GROUND, TAPPED
from controller.grid.flow.measurements import TERM, terms
from controller.grid.from_opendss.engine import Engine, each, number, select, text
from controller.grid.from_opendss.wiring import Part, Wiring
from controller.grid.model import join, tapped_parts
from controller.grid.taps import Band, TapChanger


class TapTables(NamedTuple):
    changers: list[TapChanger]
    tapped: Records
    terms: Records
    windings: dict[str, tuple[int, Integers]]  # by transformer: its tap, and the conductors on it


def read_regulators(dss: Engine, wiring: Wiring, notes: list[str]) -> TapTables:
    transformers = {part.name: part for part in wiring.parts if part.kind == "Transformer"}
    changers: list[TapChanger] = []
    tapped, measurements, windings = [], [], {}
    for name in each(dss, "RegControl"):
        control = dss.RegControls
        control.Name(name)
        part = transformers.get(control.Transformer().lower())
        if part is None or part.name in windings:
            notes.append(
                f"RegControl.{name} is left out of the model: it has no live `Transformer` of its "
                "own."
            )
            continue
        tap, conductors = len(changers), len(part.nodes) // _windings(dss, part)
        on_winding = (np.arange(len(part.nodes)) // conductors == control.TapWinding() - 1) * 1
        windings[part.name] = tap, on_winding
        tapped.append(tapped_parts(part.nodes, wiring.per_unit(part), on_winding, tap))
        changer, measurement = _regulator(dss, wiring, name, part, tap, on_winding)
        changers.append(changer)
        measurements.append(measurement)
    return TapTables(changers, join(tapped, TAPPED), join(measurements, TERM), windings)


def _windings(dss: Engine, part: Part) -> int:
    dss.Transformers.Name(part.name)
    return int(dss.Transformers.NumWindings())


def _regulator(
    dss: Engine, wiring: Wiring, name: str, part: Part, tap: int, on_winding: Integers
) -> tuple[TapChanger, Records]:
    control, transformer = dss.RegControls, dss.Transformers
    select(dss, "RegControl", name)
    watched_phase, remote = text(dss, "ptphase"), text(dss, "bus")
    remote_ratio = number(dss, "remoteptratio")
    phases = select(dss, "Transformer", part.name).NumPhases()
    phase = min(int(watched_phase), phases) - 1 if watched_phase.isdigit() else 0
    transformer.Name(part.name)
    transformer.Wdg(control.Winding())
    first = (control.Winding() - 1) * (phases + 1)
    other = (phase + 1) % phases if transformer.IsDelta() and phases > 1 else phases
    plus, minus = part.nodes[[first + phase, first + other]].tolist()
    port = wiring.port(plus, minus)

    # In the regulator's own volts: its winding's, plus the drop that its compensator mimics.
    per_kv, live = 1e3 / control.PTRatio(), part.nodes != GROUND
    nominal_volts = per_kv * wiring.ports[port].base_kv
    drop = complex(control.ForwardR(), control.ForwardX()) / control.CTPrimary()
    amps = 1e3 * part.y[first + phase, live] * wiring.base_kv[part.nodes[live]]
    power = on_winding[first + phase] + on_winding[live]
    tables = [terms(tap, part.nodes[live], drop * amps / nominal_volts, tap, power)]
    there = wiring.node_named(remote if "." in remote else f"{remote}.1") if remote else None
    if there is not None:
        plus, minus, per_kv, tables = there, GROUND, 1e3 / remote_ratio, []
        port = wiring.port(plus, minus)
    for node, sign in ((plus, 1.0), (minus, -1.0)):
        if node != GROUND:
            tables.append(terms(tap, node, sign * per_kv * wiring.base_kv[node] / nominal_volts))

    transformer.Wdg(control.TapWinding())
    increment = (transformer.MaxTap() - transformer.MinTap()) / transformer.NumTaps()
    middle, half = control.ForwardVreg() / nominal_volts, control.ForwardBand() / 2 / nominal_volts
    changer = TapChanger(
        name=name,
        label=f"RegControl.{name}",
        position=control.TapNumber(),
        lowest=-(transformer.NumTaps() // 2),
        highest=transformer.NumTaps() // 2,
        step=increment / transformer.Tap(),
        lifts=1 if control.TapWinding() == control.Winding() else -1,
        port=port,
        band=Band(middle - half, middle + half, control.Delay())
        if control.MaxTapChange()
        else None,
    )
    return changer, join(tables, TERM)
