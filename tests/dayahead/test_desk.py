"""What a bid does with its inputs, and the commands as a user runs them."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest

from controller.dayahead.desk import bid
from controller.tables import TableOptions
from protocol.errors import InputError
from rigs.helpers import feederflex
from tests.dayahead.reference import CASES, frame, stacked

INPUTS = {
    "prices": frame(price=[50, 50]),
    "forecast": frame(pv_mw=[3.0, 2.0], load_mw=1.0),
    "capacity_mw": 4,
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"forecast": frame(pv_mw=[0, 2500], load_mw=1)}, "row 2: `pv_mw` .*looks like kW"),
        ({"forecast": frame(pv_mw=[1, 2], load_mw=800)}, "row 1: `load_mw` .*looks like kW"),
        ({"forecast": frame(pv_mw=[1, -2], load_mw=1)}, "row 2: `pv_mw` .*below zero"),
        ({"forecast": frame(pv_mw=[1, 2])}, "no column `load_mw`.*--load-mw"),
        ({"forecast": frame(pv_mw=[1, 2, 3], load_mw=1)}, "prices .*nothing for .*T12:00"),
        ({"forecast": frame(step="15min", pv_mw=[1] * 6, load_mw=1)}, "whole slots"),
        ({"samples": stacked([[1, 2]], ["pv_mw"])}, "samples .*nothing for .*T11:00"),
        ({"samples": frame(step="30min", pv_mw=[1] * 4)}, "mean over each market slot"),
        ({"samples": frame(pv_mw=[1, 2]), "sigma": 0.1}, "only one of"),
        ({"history": frame(pv_mw=[1, 2])}, "no column `actual_mw`.*--actuals"),
        ({"prices": None, "curves": frame(price=[1, 2])}, "Give it as --prices"),
        ({"prices": None}, "either --curves"),
        ({"sigma": 10}, "`sigma`"),
        ({"capacity_mw": float("nan")}, "`capacity_mw` is nan"),
        ({"radius_mw": 0.1}, "unless `risk` is wasserstein"),
        ({"batery_mw": 1}, "Did you mean `battery_mw`"),
        ({"options": TableOptions(files={"price": {}})}, "aimed at `price`, which is none"),
        ({"forecast": frame(pv_mw=[1, 2], load_mw=1, p10_mw=3, p90_mw=2)}, "above its P90"),
        ({"day": "21.6."}, "not a day"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        bid(**INPUTS | change)


def test_a_finer_forecast_in_kilowatts_is_averaged():
    forecast = frame(step="30min", pv_mw=[1000, 2000, 3000, 4000], load_mw=500)
    found = bid(**INPUTS | {"forecast": forecast}, options=TableOptions(unit="kW"))
    assert found["quantity_mw"].tolist() == [1, 3]


def test_a_history_gives_samples_and_may_end_in_rows_not_yet_measured():
    actual = np.append(np.full(10 * 24 - 20, 2.4), [np.nan] * 20)
    history = frame("2026-06-11T10:00Z", actual_mw=actual, pv_mw=3.0)
    assert bid(**INPUTS, history=history)["quantity_mw"].tolist() == pytest.approx([1.4, 0.4])


@pytest.mark.slow
def test_only_what_the_network_delivers_is_bid():
    inputs = INPUTS | {"forecast": frame(pv_mw=[3.7, 0.8], load_mw=1.0), "capacity_mw": 3.74}
    noon, morning = bid(**inputs, network="ieee37")["quantity_mw"]
    assert 1.0 < noon < 2.7 - 0.3  # Holding the voltage curtails the sun.
    assert -0.23 < morning < -0.2  # Only the losses are taken off.

    at_a_tariff, _ = bid(**inputs, network="ieee37", typical_c=80)["quantity_mw"]
    assert noon + 0.1 < at_a_tariff < 2.7  # Vars go before curtailment.


@pytest.mark.slow
def test_clear_and_bid_from_the_command_line(tmp_path):
    case = shutil.copytree(CASES / "hourly", tmp_path / "case")
    cleared = feederflex("clear", case / "curves.csv")
    assert cleared.stdout.startswith("start,price\n2026-06-21T08:00:00Z,34.95\n")

    files = [f"--{name}={case / name}.csv" for name in ("curves", "forecast", "samples")]
    done = feederflex("bid", *files, "--capacity-mw", 4, "--solver=highs", "--out", case / "b.csv")
    assert "6 slots solved with HiGHS" in done.stdout
    found, expected = (pd.read_csv(case / name) for name in ("b.csv", "expected.csv"))
    pd.testing.assert_frame_equal(found[expected.columns], expected, atol=1e-3)

    refused = feederflex("bid", *files, "--capacity-mw", 0.004, "--out", case / "b.csv")
    assert (refused.returncode, refused.stdout, refused.stderr.count("\n")) == (2, "", 1)
    assert "forecast.csv, row 3" in refused.stderr
    assert pd.read_csv(case / "b.csv").equals(found)


def test_table_flags_reach_the_reader(tmp_path):
    (tmp_path / "f.csv").write_text("Zeit;Sonne\n01/06/2026 12:00;2.500\n")
    (tmp_path / "p.csv").write_text("start,price\n2026-06-01T10:00Z,40\n")
    flags = "--timezone Europe/Berlin --date-order dmy --decimal , --load-mw 1"
    done = feederflex(
        *f"bid --prices p.csv --forecast f.csv --capacity-mw 4 {flags}".split(),
        *("--column", "start=Zeit", "--for", "forecast:pv_mw=Sonne", "--for", "f.csv:unit=kW"),
        cwd=tmp_path,
    )
    assert pd.read_csv(io.StringIO(done.stdout))["quantity_mw"].tolist() == [1.5]
    assert "Try --risk auto" in done.stderr


@pytest.mark.parametrize("file", ["out", "prices"])
def test_options_for_a_table_that_is_not_read_are_refused(file):
    flags = "--curves c.csv --forecast f.csv --capacity-mw 4 --out b.csv"
    done = feederflex("bid", *flags.split(), "--for", f"{file}:unit=kW")
    assert done.returncode == 2
    assert f"aimed at `{file}`" in done.stderr
