"""The plant's true values through a run, and the figures that follow from them."""

import functools
import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from controller.files import write_atomically
from controller.grid.network import Grid
from controller.pages import as_text
from controller.realtime.pricing.balancing import imbalance_prices
from controller.realtime.tick import Tick
from simulator.devices import Battery, Hybrid
from simulator.inputs.profiles import TICK_S
from simulator.inputs.trial import Trial
from simulator.plant.feeder import Plant

FORMAT_VERSION = 1
TICK_H = TICK_S / 3600
ROWS_A_CHUNK = 200_000
SLACK_PU = 0.002  # A limit counts as broken beyond this.
TIME_FORMAT = "%Y-%m-%dT%H:%M:%SZ"


class Run:
    """One strategy on one trial. Arrays have a row for each tick and a column for each inverter."""

    def __init__(self, trial: Trial, strategy: str) -> None:
        self.trial = trial
        self.strategy = strategy
        grid, shape = trial.grid, (trial.ticks, len(trial.grid.inverters))
        self.available_mw = np.full(shape, np.nan, np.float32)
        self.power_mva = np.full(shape, np.nan, np.complex64)
        self.v_pu = np.full(shape, np.nan, np.float32)
        self.price = np.full(shape, np.nan, np.complex64)
        """α + jβ, as set after that tick's readings."""
        self._batteries = np.flatnonzero(grid.pv_rating_mva == 0).tolist()
        self.soc = np.zeros((trial.ticks, len(self._batteries)))
        self.hybrid_battery_mw = np.zeros((trial.ticks, len(trial.hybrids)), np.float32)
        """A column for each hybrid. Positive discharges."""
        self.v_max_pu, self.v_min_pu, self.overvoltage_pu, self.export_mw, self.loading_max = (
            np.full((5, trial.ticks), 0.0)
        )
        self.outside_pu = np.zeros(trial.ticks)
        """How far the worst voltage is beyond either of its limits."""
        phases = {grid.model.port_phase[port] for port in grid.bus_nodes} - {""}
        self.phases = sorted(phases, key=_phase_order)
        self.phase_range_pu = np.full((trial.ticks, len(self.phases), 2), np.nan, np.float32)
        """The lowest and the highest voltage on each phase."""
        self.regulators = [changer.name for changer in grid.model.tap_changers if changer.band]
        self.positions = np.zeros((trial.ticks, len(self.regulators)), dtype=np.int16)
        self.alarm_ticks: Counter[str] = Counter()
        self.paid: float | None = None
        """To all owners, as settled, if a ledger was kept."""
        self.cap_share: float | None = None
        """Under `fixed-cap`: the cap, as a share of each rating."""

    @property
    def label(self) -> str:
        return label_of(self.strategy, self.cap_share)

    def note_plant(self, tick: int, plant: Plant) -> None:
        grid = plant.grid
        self.available_mw[tick] = plant.available_mw
        self.power_mva[tick] = plant.power_mva
        self.v_pu[tick] = plant.device_v_pu[: len(plant.inverters)]
        v_pu = plant.v_pu[grid.bus_nodes]
        self.v_max_pu[tick], self.v_min_pu[tick] = v_pu.max(), v_pu.min()
        self.overvoltage_pu[tick] = over_pu = max(0.0, (plant.v_pu - grid.v_max_pu).max())
        self.outside_pu[tick] = max(over_pu, (grid.v_min_pu - plant.v_pu).max())
        self.export_mw[tick], self.loading_max[tick] = plant.export_mw, plant.loading_max
        for column, phase in enumerate(self.phases):
            if len(on_phase_pu := v_pu[_limited_phases(grid) == phase]):
                self.phase_range_pu[tick, column] = on_phase_pu.min(), on_phase_pu.max()
        if self.regulators:  # One that a `network` fault has cut off stays where it was.
            now = {c.name: at for c, at in zip(grid.model.tap_changers, plant.taps, strict=True)}
            last = zip(self.regulators, self.positions[tick - 1], strict=True)
            self.positions[tick] = [now.get(name, at) for name, at in last]
        for column, index in enumerate(self._batteries):
            battery = plant.inverters[index]
            assert isinstance(battery, Battery)
            self.soc[tick, column] = battery.soc
        for column, index in enumerate(self.trial.hybrids):
            hybrid = plant.inverters[index]
            assert isinstance(hybrid, Hybrid)
            self.hybrid_battery_mw[tick, column] = 1e-3 * hybrid.battery.p_kw

    def note_prices(self, tick: int, prices: Sequence[complex] | None) -> None:
        self.price[tick] = prices or 0j

    def note_alarms(self, decided: Tick) -> None:
        self.alarm_ticks.update(decided.alarms.keys())

    @property
    def curtailed_mw(self) -> np.ndarray:
        """At each tick, over all PV."""
        return np.asarray(self._lost_mw().sum(axis=1, dtype=float))

    @property
    def curtailed_share(self) -> float:
        return float(self.curtailed_mw.sum() / (self.available_mw.sum(dtype=float) or 1.0))

    @property
    def curtailed_shares(self) -> np.ndarray:
        """Of what each PV owner had."""
        had = self.available_mw.sum(axis=0, dtype=float)[self.trial.grid.pv_rating_mva > 0]
        return np.asarray(self._lost_mw().sum(axis=0, dtype=float) / np.where(had > 0, had, 1.0))

    @property
    def jain_index(self) -> float | None:
        """How evenly those are spread, from 1/n to 1. None if nothing is curtailed."""
        shares = self.curtailed_shares
        return float(shares.mean() ** 2 / (shares**2).mean()) if shares.any() else None

    @property
    def curtailed_value(self) -> float:
        return float(self.curtailed_mw @ self.trial.energy_price * TICK_H)

    @property
    def imbalance_cost(self) -> float | None:
        """On each slot's net energy. None if no slot has imbalance prices."""
        trial, costs = self.trial, []
        for slot in trial.slots:
            if prices := imbalance_prices(trial.scenario.control, slot):
                short_mwh = (slot.quantity_mw - self.export_mw[trial.ticks_in(slot)]).sum() * TICK_H
                costs.append(short_mwh * (prices[1] if short_mwh > 0 else prices[0]))
        return float(sum(costs)) if costs else None

    @property
    def summary(self) -> dict[str, Any]:
        """Imbalance counts only while there is a bid, and is 0 without one."""
        imbalance_mw = self.export_mw - self.trial.reference_mw
        imbalance_mw = imbalance_mw[~np.isnan(imbalance_mw)]
        squares = float(imbalance_mw @ imbalance_mw)
        owner_cost = self._owner_cost()
        return {
            "ticks": self.trial.ticks,
            "v_max_pu": float(self.v_max_pu.max()),
            "v_min_pu": float(self.v_min_pu.min()),
            "overvoltage_pu_s": float(self.overvoltage_pu.sum() * TICK_S),
            "seconds_above_1_05": float((self.v_max_pu > 1.05).sum() * TICK_S),
            "available_kwh": float(1e3 * TICK_H * self.available_mw.sum(dtype=float)),
            "curtailed_kwh": float(1e3 * TICK_H * self.curtailed_mw.sum()),
            "owner_cost": owner_cost,
            "total_cost": owner_cost + self.trial.scenario.control.gamma * squares * TICK_H,
            "imbalance_rms_kw": 1e3 * (squares / max(len(imbalance_mw), 1)) ** 0.5,
            "imbalance_kwh": float(1e3 * TICK_H * np.abs(imbalance_mw).sum()),
            "export_kwh": float(1e3 * TICK_H * self.export_mw.sum()),
            "loading_max": float(self.loading_max.max()),
            "seconds_outside_limits": float((self.outside_pu > SLACK_PU).sum() * TICK_S),
            "tap_steps": int(np.abs(np.diff(self.positions, axis=0)).sum()),
            "curtailed_value": self.curtailed_value,
            "jain_index": self.jain_index,
            "alarms": dict(sorted(self.alarm_ticks.items())),
        }

    @property
    def taps(self) -> pd.DataFrame:
        """Every regulator at the first tick, and then each change."""
        changed = np.diff(self.positions, axis=0, prepend=self.positions[:1] + 1) != 0
        tick, column = np.nonzero(changed)
        return pd.DataFrame(
            {
                "time": pd.to_datetime(self.trial.profile.ts[tick], unit="s", utc=True),
                "regulator": np.array(self.regulators, dtype=object)[column],
                "position": self.positions[tick, column],
            }
        )

    @property
    def feeder(self) -> pd.DataFrame:
        """A row for each tick."""
        return pd.DataFrame(
            {
                "time": pd.to_datetime(self.trial.profile.ts, unit="s", utc=True),
                "v_max_pu": self.v_max_pu,
                "v_min_pu": self.v_min_pu,
                "loading_max": self.loading_max,
                "export_kw": 1e3 * self.export_mw,
                "reference_kw": 1e3 * self.trial.reference_mw,
                "curtailed_kw": 1e3 * self.curtailed_mw,
            }
        )

    @property
    def devices(self) -> pd.DataFrame:
        """A row for each inverter and tick, with the columns of `devices.csv`."""
        return self._device_rows(slice(None), pd.DatetimeIndex(self.feeder.time))

    def write(self, folder: Path) -> None:
        """Write `summary.json`, `feeder.csv`, `devices.csv` and `taps.csv`."""
        summary = {**self.summary, "format_version": FORMAT_VERSION}
        write_atomically(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
        feeder = self.feeder
        times = pd.Index(feeder.time.dt.strftime(TIME_FORMAT))
        feeder = feeder.assign(time=times).round(6)
        write_atomically(folder / "feeder.csv", feeder.to_csv(index=False))
        taps = self.taps.assign(regulator=lambda rows: rows.regulator.map(as_text))
        write_atomically(folder / "taps.csv", taps.to_csv(index=False, date_format=TIME_FORMAT))
        chunk = max(1, ROWS_A_CHUNK // self.v_pu.shape[1])
        parts = (
            self._device_rows(slice(first, first + chunk), times).to_csv(
                index=False, header=not first
            )
            for first in range(0, self.trial.ticks, chunk)
        )
        write_atomically(folder / "devices.csv", parts)

    def _device_rows(self, ticks: slice, times: pd.Index) -> pd.DataFrame:
        names = [device.name for device in self.trial.grid.inverters]

        def column(values: np.ndarray, factor: float, decimals: int) -> np.ndarray:
            return np.asarray((factor * values[ticks].ravel().astype(float)).round(decimals) + 0.0)

        return pd.DataFrame(
            {
                "time": times[ticks].repeat(len(names)),
                "device": names * len(times[ticks]),
                "available_kw": column(self.available_mw, 1e3, 4),
                "p_kw": column(self.power_mva.real, 1e3, 4),
                "q_kvar": column(self.power_mva.imag, 1e3, 4),
                "v_pu": column(self.v_pu, 1, 6),
                "alpha": column(self.price.real, 1, 6),
                "beta": column(self.price.imag, 1, 6),
            }
        )

    def _lost_mw(self) -> np.ndarray:
        """What a hybrid stores is not lost."""
        lost_mw = self.available_mw - self.power_mva.real
        lost_mw[:, list(self.trial.hybrids)] += self.hybrid_battery_mw
        return np.asarray(np.maximum(lost_mw[:, self.trial.grid.pv_rating_mva > 0], 0.0))

    def _owner_cost(self) -> float:
        total = 0.0
        for index, device in enumerate(self.trial.grid.inverters):
            cost = self.trial.costs[index].for_kind(
                "hybrid" if index in self.trial.hybrids else device.kind
            )
            power = self.power_mva[:, index].astype(complex)
            away = power.real - self.available_mw[:, index]
            total += cost.a * (away @ away) + cost.b * (power.imag @ power.imag)
            total += cost.c_up * away[away > 0].sum() - cost.c_down * away[away < 0].sum()
        return float(total * TICK_H)


def label_of(strategy: str, cap_share: float | None) -> str:
    """What tables and plots call a strategy."""
    label = {"none": "no control", "fixed-cap": "fixed cap"}.get(strategy, strategy)
    return label if cap_share is None else f"{label}, {cap_share:.1%}"


def _phase_order(phase: str) -> tuple[int, str]:
    return len(phase), phase


@functools.lru_cache(maxsize=1)
def _limited_phases(grid: Grid) -> np.ndarray:
    return np.asarray(np.array(grid.model.port_phase)[grid.bus_nodes])
