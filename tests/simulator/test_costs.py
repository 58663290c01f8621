"""The `fixed-cap` yardstick, and the report of what control cost."""

from unittest.mock import AsyncMock

import numpy as np
import pytest

from controller.grid.network import load_grid
from controller.ledger.settlement import settle
from rigs.bench import flat_bid, run, steps
from rigs.ledger import booked
from simulator.loops.yardsticks import CAP_STEPS, FixedCapLoop
from simulator.runs.costs import cost_table, owner_blocks

DAY = steps((5, 0.3, 0.4), (5, 0.95, 0.3), (5, 0.8, 0.5))


def test_the_fixed_cap_is_the_highest_that_holds_the_limits(monkeypatch):
    done = run(DAY, "fixed-cap")
    assert done.summary["overvoltage_pu_s"] < 1e-4
    assert (done.power_mva / done.trial.grid.rating_mva).real.max() == pytest.approx(done.cap_share)
    assert not done.power_mva.imag.any()
    assert done.jain_index == pytest.approx(1)
    higher = AsyncMock(return_value=done.cap_share + 1 / CAP_STEPS)
    monkeypatch.setattr(FixedCapLoop, "_rehearse", higher)
    assert run(DAY, "fixed-cap").summary["overvoltage_pu_s"] > 1e-4


@pytest.mark.slow
def test_it_holds_an_export_cap_too():
    done = run(DAY, "fixed-cap", control={"export_cap_mw": 0.5})
    assert 0.48 < done.export_mw.max() <= 0.5


def test_it_does_not_answer_for_a_limit_that_load_breaks():
    done = run(steps((5, 0.1, 2.5), (5, 0.3, 0.5)), "fixed-cap")
    assert done.summary["seconds_outside_limits"] == 25
    assert (done.cap_share, done.jain_index) == (1, None)


@pytest.mark.slow
def test_it_holds_the_limits_beside_regulators():
    done = run(steps((30, 0.3, 0.4), (60, 1.0, 0.3)), "fixed-cap", grid=load_grid("regulated"))
    assert done.summary["seconds_outside_limits"] == 0
    assert 0 < done.cap_share < 1


def test_the_costs_agree_with_the_ledger_and_with_each_owners_rows(tmp_path):
    bid = flat_bid(1.0, price=50.0, surplus_price=20.0, shortfall_price=110.0)
    free, priced = run(DAY, "none", bid=bid), booked(tmp_path, DAY, bid=bid)
    summary = settle(tmp_path / "ledger.sqlite").summary
    assert priced.imbalance_cost == pytest.approx(summary["imbalance_cost"])
    rows = {row[0]: row[1:] for row in cost_table([free, priced]).rows}
    assert rows["Paid to owners"] == ["–", f"{summary['payment']:.2f}"]
    assert rows["Worth of that energy"] == ["0.00", f"{0.08 * priced.summary['curtailed_kwh']:.2f}"]

    sums = priced.devices.groupby("device", sort=False)[["available_kw", "p_kw"]].sum()
    shares = (1 - sums.p_kw / sums.available_kw).to_numpy()
    assert priced.jain_index == pytest.approx(shares.sum() ** 2 / (18 * shares @ shares), rel=1e-4)
    shown = [float(row[1].rstrip("%")) for row in owner_blocks([free, priced])[1].rows]
    assert np.allclose(shown, 100 * shares, atol=0.051)
