"""The paper's experiments on other data, and whether each of its claims holds on them."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from controller.arrays import Floats
from controller.dayahead import desk
from controller.dayahead.bidfile import to_slots
from controller.dayahead.inputs.synthetic import synthetic_curves
from controller.grid.network import Grid, load_grid
from controller.realtime.tick import Tick
from controller.settings.control import ControlSettings
from protocol.errors import InputError
from simulator.inputs.profiles import TICK_S, Profile
from simulator.inputs.scenario import Scenario
from simulator.inputs.trial import prepare
from simulator.runs.results import Run
from simulator.runs.runner import Watchers, run_trial

SIGMAS = (0.0, 0.1, 0.2)
GAMMAS = (5.0, 10.0, 30.0)
SETTINGS = (*((sigma, 30.0) for sigma in SIGMAS[:-1]), *((0.2, gamma) for gamma in GAMMAS))
RUNS = len(SETTINGS) + 2  # with no control, and with `lookahead`
TOLERATED_PU = 0.001  # A voltage this far past its limit still counts as held.


@dataclass(frozen=True)
class PricedRun:
    """A run, with the mean size over the inverters of each part of α, at each tick."""

    run: Run
    voltage: Floats
    balancing: Floats


@dataclass(frozen=True)
class Experiments:
    curves: pd.DataFrame
    bids: dict[float, pd.DataFrame]  # by σ
    uncontrolled: Run
    gradient: dict[tuple[float, float], PricedRun]  # by σ and γ
    lookahead: Run  # with σ = 0.2 and γ = 30


@dataclass(frozen=True)
class PaperClaim:
    text: str
    held: bool
    evidence: str


def whole_hours(profile: Profile) -> Profile:
    """The whole hours of a profile's first day, at every tick."""
    profile = profile.resampled(TICK_S)
    first_ts = np.ceil(profile.ts[0] / 3600) * 3600
    end_ts = min((profile.ts[-1] + TICK_S) // 3600 * 3600, (first_ts // 86_400 + 1) * 86_400)
    if end_ts <= first_ts:
        raise InputError(f"{profile.label}: it holds no whole hour to bid. Give a longer profile.")
    return profile.between(first_ts, end_ts)


async def run_experiments(profile: Profile, progress: Callable[[], None]) -> Experiments:
    """As in the paper, the forecast is the truth's hourly mean, and the bid ignores the network."""
    grid = load_grid("ieee37")
    curves = synthetic_curves(dt.datetime.fromtimestamp(profile.ts[0], dt.UTC).date())
    forecast, capacity_mw = _forecast(grid, profile), float(grid.rating_mva.sum())
    bids = {
        sigma: desk.bid(curves=curves, forecast=forecast, capacity_mw=capacity_mw, sigma=sigma)
        for sigma in SIGMAS
    }

    async def run(strategy: str, sigma: float, gamma: float) -> PricedRun:
        parts: list[Floats] = []

        def note(tick: Tick) -> None:
            sent = tick.incentives[: len(grid.inverters)]
            parts.append(np.abs([(i.alpha_voltage, i.alpha_balancing) for i in sent if i]).mean(0))

        scenario = Scenario(control=ControlSettings(gamma=gamma))
        trial = prepare(grid, profile, to_slots(bids[sigma]), scenario)
        done = await run_trial(trial, strategy, watchers=Watchers(progress, [note]))
        return PricedRun(done, *np.reshape(parts, (-1, 2)).T)

    return Experiments(
        curves,
        bids,
        uncontrolled=(await run("none", 0.2, 30.0)).run,
        gradient={setting: await run("gradient", *setting) for setting in SETTINGS},
        lookahead=(await run("lookahead", 0.2, 30.0)).run,
    )


def claims(done: Experiments) -> list[PaperClaim]:
    return [*_market_claims(done), *_voltage_claims(done), *_incentive_claims(done)]


def _market_claims(done: Experiments) -> list[PaperClaim]:
    bid = done.bids[0.1]
    sells, buys = bid[bid.quantity_mw > 0], bid[bid.quantity_mw < 0]
    at_clearing = np.isclose(sells.limit_price, sells.clearing_price)
    high = buys.limit_price > 2 * buys.clearing_price.abs()
    totals = [float(done.bids[sigma].quantity_mw.sum()) for sigma in SIGMAS]
    certain = done.bids[0.0].quantity_mw
    sunniest = certain.nlargest(3).index
    more = [int((done.bids[s].quantity_mw > certain + 1e-3)[sunniest].sum()) for s in SIGMAS[1:]]
    return [
        PaperClaim(
            "The DSO offers at the clearing price, and bids for demand at a very high price.",
            bool(at_clearing.all() and high.all()),
            f"{at_clearing.sum()} of {len(sells)} offers, and {high.sum()} of {len(buys)} bids.",
        ),
        PaperClaim(
            "In general it offers less as the forecast's error grows.",
            totals[0] > totals[1] > totals[2],
            f"Net sale for σ = 0, 10 and 20 %: {_listed(totals, '.2f')} MWh.",
        ),
        PaperClaim(
            "Around noon it can offer more with an uncertain forecast than with a certain one.",
            any(more),
            f"Of the 3 hours with the largest sale: {more[0]} for σ = 10 %, {more[1]} for 20 %.",
        ),
    ]


def _voltage_claims(done: Experiments) -> list[PaperClaim]:
    def held(run: Run) -> bool:
        return bool(run.overvoltage_pu.max() <= TOLERATED_PU)

    def told(run: Run) -> str:
        figures = run.summary
        return f"peak {figures['v_max_pu']:.4f} pu and {figures['overvoltage_pu_s']:.1f} pu·s"

    paper = done.gradient[0.2, 30.0].run
    others = [priced.run for priced in done.gradient.values() if priced.run is not paper]
    return [
        PaperClaim(
            "Without control, the midday sun causes overvoltage.",
            not held(done.uncontrolled),
            f"No control: {told(done.uncontrolled)}.",
        ),
        PaperClaim(
            "With γ = 30 and σ = 20 %, voltage violations are avoided.",
            held(paper),
            f"The paper's controller: {told(paper)}. With lookahead: {told(done.lookahead)}.",
        ),
        PaperClaim(
            "The overvoltage is resolved under other γ and σ too.",
            all(map(held, others)),
            f"Peaks: {_listed([run.summary['v_max_pu'] for run in others], '.4f')} pu.",
        ),
    ]


def _incentive_claims(done: Experiments) -> list[PaperClaim]:
    by_sigma = [float(done.gradient[sigma, 30.0].balancing.mean()) for sigma in SIGMAS]
    by_gamma = [done.gradient[0.2, gamma] for gamma in GAMMAS]
    shares = [float(p.balancing.sum() / ((p.balancing + p.voltage).sum() or 1)) for p in by_gamma]
    return [
        PaperClaim(
            "A more cautious bid leads to larger balancing incentives.",
            by_sigma[0] < by_sigma[1] < by_sigma[2],
            f"Mean size of α's balancing part for σ = 0, 10 and 20 %: {_listed(by_sigma, '.2f')}.",
        ),
        PaperClaim(
            "As γ grows, balancing comes to dominate the incentive.",
            shares[0] < shares[1] < shares[2] and shares[2] > 0.5,
            f"Its share of α for γ = 5, 10 and 30: {_listed(shares, '.1%')}.",
        ),
    ]


def _forecast(grid: Grid, profile: Profile) -> pd.DataFrame:
    trial = prepare(grid, profile)
    truth = pd.DataFrame(
        {
            "pv_mw": [trial.available_mw(tick).sum() for tick in range(trial.ticks)],
            "load_mw": profile.load * grid.load_mva.real.sum(),
        },
        index=pd.to_datetime(profile.ts, unit="s", utc=True).rename("start"),
    )
    return truth.resample("h").mean().reset_index()


def _listed(values: list[float], style: str) -> str:
    return ", ".join(format(value, style) for value in values)
