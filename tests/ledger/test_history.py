"""A day read back, against the ticks that were booked."""

import datetime as dt

import numpy as np
import pytest
from pytest import approx

from controller.ledger.recorder import keeping_ledger
from controller.ledger.settlement import settle
from controller.ledger.store import history
from controller.settings.ledger import LedgerSettings
from tests.ledger.test_store import DAY
from tests.web.rig import Field, midday


@pytest.fixture
def field(broker, tmp_path):
    return Field(midday(), broker, tmp_path)


async def test_a_day_has_the_ticks_extremes_and_means_also_once_they_expire(field, tmp_path):
    path, ticks = tmp_path / "ledger.sqlite", []
    service = field.service(ledger=LedgerSettings(keep_ticks_days=1))
    service.view.tick_observers.append(ticks.append)
    field.unreachable = {"pv-7"}
    async with keeping_ledger(service.view, service), field.run(service):
        await field.step(20)
        states, own = [tick.state for tick in ticks], [tick.telemetry[0] for tick in ticks]
        alphas = [0.0, *(tick.incentives[0].alpha for tick in ticks[:-1])]
    day = history.feeder_day(path, DAY, dt.UTC)
    minutes = states[:11], states[11:]
    assert day["trend"]["v_max_pu"] == [max(s.v_max_pu for s in each) for each in minutes]
    assert day["trend"]["export_kw"] == approx([np.mean([s.export_kw for s in m]) for m in minutes])
    owners = settle(path).owners.drop(index=1)
    for ours, theirs in (("paid", "payment"), ("curtailed_kwh", "curtailed_kwh")):
        assert np.delete(day["accounts"][ours], 1).tolist() == approx(owners[theirs].tolist())
    assert day["accounts"]["injected_kwh"][1] is None

    trend = history.device_day(path, DAY, dt.UTC, "pv-4")["trend"]
    assert trend["p_kw"] == approx([np.mean([each.p_kw for each in own])])
    assert trend["alpha"] == approx([np.mean(alphas)])
    assert trend["v_min_pu"] + trend["v_max_pu"] == [f(e.v_pu for e in own) for f in (min, max)]
    unknown = history.device_day(path, DAY, dt.UTC, "pv-7")["trend"]
    assert {value for key in unknown.keys() - {"ts", "last_ts"} for value in unknown[key]} == {None}

    service = field.service(ledger=LedgerSettings(keep_ticks_days=1))
    async with keeping_ledger(service.view, service), field.run(service):
        for _ in range(3):
            field.clock.step(86_400)
            await field.step(5)
    later = history.feeder_day(path, DAY, dt.UTC)
    assert later["trend"]["v_max_pu"] == [max(day["trend"]["v_max_pu"])]
    assert later["trend"]["export_kw"] == approx([np.mean([s.export_kw for s in states])])
    assert later["days"] == [DAY, DAY + dt.timedelta(3)]
