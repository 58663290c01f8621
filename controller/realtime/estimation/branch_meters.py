"""What meters on lines and transformers show, as currents that overrule the model's."""

import numpy as np

from controller.arrays import Complexes, Records
from controller.grid.flow.circuit import Flow
from controller.grid.meters import MeteredBranch
from controller.grid.network import Grid

# A meter's error: of its branch's limit, or of the most that is believed if that is less.
LIMIT_SHARE, SIZE_SHARE = 0.005, 0.0003


class BranchMeters:
    def __init__(self, grid: Grid, most_mva: float) -> None:
        self._grid, self._most_mva = grid, most_mva
        row_of = {device.name: row for row, device in enumerate(grid.devices)}
        self._rows = [row_of[branch.meter] for branch in grid.metered_branches]
        terms = grid.model.currents.terms
        self._tapped = set(terms["measurement"][terms["power"] > 0].tolist())

    def observe(self, flow: Flow, readings: Records, observations: Records) -> None:
        """Fill the fit's observations: for each phase, the current's part for P and that for Q.

        A tap changer's own current is left out, since the fit would take it to tell the tap.
        """
        at = 0
        for branch, row in zip(self._grid.metered_branches, self._rows, strict=True):
            modelled = branch.currents(self._grid.model, flow.v, flow.ratio)
            beyond_mva = self._beyond_mva(
                branch, branch.powers_mva(modelled, flow.v), flow.v, readings[row]
            )
            v = flow.v[branch.nodes]
            per_mva = 1 / (np.abs(v) * branch.limit_mva)
            used = np.nan if self._tapped.intersection(branch.measurements.tolist()) else 1.0
            both = observations[at : at + 2 * len(v)].reshape(-1, 2)
            both["along"] = np.outer(-v.conj() / np.abs(v), [1, 1j])
            both["residual"] = (
                used * np.column_stack([beyond_mva.real, beyond_mva.imag]) * per_mva[:, None]
            )
            both["spread"] = np.minimum(
                LIMIT_SHARE, SIZE_SHARE * self._most_mva / branch.limit_mva
            )[:, None]
            at += both.size

    def overrule(self, v: Complexes, flow: Flow, readings: Records) -> list[tuple[int, complex]]:
        """Each metered measurement, with the current that its meter shows."""
        shown: list[tuple[int, complex]] = []
        for branch, row in zip(self._grid.metered_branches, self._rows, strict=True):
            powers_mva = branch.powers_mva(branch.currents(self._grid.model, v, flow.ratio), v)
            beyond_mva = self._beyond_mva(branch, powers_mva, v, readings[row])
            if not np.isnan(beyond_mva.real).all():
                currents = -((powers_mva + np.nan_to_num(beyond_mva)) / v[branch.nodes]).conj()
                shown += zip(
                    branch.measurements.tolist(),
                    (currents / branch.limit_mva).tolist(),
                    strict=True,
                )
        return shown

    def _beyond_mva(
        self, branch: MeteredBranch, modelled_mva: Complexes, v: Complexes, reading: np.record
    ) -> Complexes:
        """For each phase: what the meter shows beyond the model. A part that it lacks is nan.

        A total is shared out evenly, and a current is put down to P, in the model's direction.
        """
        count, beyond_mva = len(modelled_mva), np.empty_like(modelled_mva)
        for part, name, unit in ((beyond_mva.real, "p", "mw"), (beyond_mva.imag, "q", "mvar")):
            model = modelled_mva.real if name == "p" else modelled_mva.imag
            part[:] = (reading[f"{name}_{unit}"] - model.sum()) / count
            phases = np.array([reading[f"{name}_{phase}_{unit}"] for phase in "abc"[:count]])
            if count > 1 and not np.isnan(phases).any():
                part[:] = phases - model
        if reading["current_ka"] >= 0 and np.isnan(beyond_mva.real).all():
            k = int(np.abs(modelled_mva).argmax())
            size_mva = reading["current_ka"] * branch.mva_per_ka[k] * abs(v[branch.nodes[k]])
            p_mw = np.sqrt(
                max(size_mva**2 - (modelled_mva + np.nan_to_num(beyond_mva))[k].imag ** 2, 0.0)
            )
            beyond_mva.real = np.copysign(p_mw, modelled_mva[k].real) - modelled_mva[k].real
        beyond_mva[np.abs(np.nan_to_num(beyond_mva)) > self._most_mva] = complex(np.nan, np.nan)
        return beyond_mva
