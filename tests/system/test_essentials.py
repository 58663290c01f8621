"""A network file, a bid and a wire run. `.ci/lowest` runs these on the oldest libraries."""

import json

import pandapower
import pandapower.networks
import pandas as pd
import pytest

from rigs.helpers import feederflex
from rigs.networks import with_pv

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_a_network_file_is_bid_for_and_steered_over_the_wire(tmp_path, suffix):
    net, network = with_pv(pandapower.networks.create_cigre_network_lv()), f"net{suffix}"
    save = pandapower.to_json if suffix == ".json" else pandapower.to_excel
    save(net, str(tmp_path / network))
    capacity_mw = net.sgen.sn_mva.sum()
    hours = pd.date_range("2026-06-21 11:00", periods=2, freq="h", tz="UTC")
    minutes = pd.date_range("2026-06-21 11:59", periods=2, freq="2min", tz="UTC")
    tables = {
        "forecast": {"start": hours, "pv_mw": 0.8 * capacity_mw, "load_mw": 0.2},
        "prices": {"start": hours, "price": 45.0},
        "profile": {"time": minutes, "pv": 0.9, "load": 0.3},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(tmp_path / f"{name}.csv", index=False)

    for command in (
        f"bid --network {network} --forecast forecast.csv --prices prices.csv --sigma 0.1 "
        f"--capacity-mw {capacity_mw} --out bid.csv",
        f"simulate --network {network} --profile profile.csv --bid bid.csv --transport wire "
        "--strategy none,lookahead --out out",
        "settle out/lookahead",
    ):
        done = feederflex(*command.split(), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert (pd.read_csv(tmp_path / "bid.csv").quantity_mw > 0).all()
    none, steered = (
        json.loads((tmp_path / "out" / name / "summary.json").read_text())["overvoltage_pu_s"]
        for name in ("none", "lookahead")
    )
    assert steered < 0.01 * none
