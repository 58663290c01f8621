"""What `compensation` promises owners and the DSO, held against the plant's true values."""

import dataclasses
import datetime as dt

import numpy as np
import pytest

from controller.ledger.booking.payments import Offer, for_curtailment, for_service
from controller.ledger.settlement import settle
from controller.settings.ledger import LedgerSettings, MarketPrice
from protocol.errors import InputError
from rigs.bench import broken_cloud, flat_bid, steps
from rigs.helpers import feederflex
from rigs.ledger import TARIFF, booked, crossing, overstating, real_owners
from runtime.settings import load_settings
from simulator.inputs.scenario import AddedBattery, Fault, Imperfections, Scenario

TICK_H = 5 / 3600
SUNNY = steps((20, 0.75, 0.3))
FEW_VARS = Imperfections(var_share=0.1)  # so that it takes curtailment, even under this sun
FAR = "pv-33"  # It is curtailed whenever the sun is high.
slow = pytest.mark.slow


def owners_of(folder, **options):
    return settle(folder / "ledger.sqlite", **options).owners.set_index("device")


def dimmed(profile):
    """So that 30 % more is still within the rating."""
    return dataclasses.replace(profile, pv=0.75 * profile.pv)


def gains(folder, done):
    """For each PV owner and quarter-hour: its pay, less the worth of the energy that it lost."""
    rows = done.devices
    rows = rows.assign(start=rows.time.dt.floor("15min"), lost_kw=rows.available_kw - rows.p_kw)
    lost = rows.groupby(["device", "start"]).lost_kw.sum() * TICK_H * TARIFF / 1e3
    paid = settle(folder / "ledger.sqlite").statements.set_index(["device", "start"])
    paid = paid[paid.kind == "pv"].payment
    return paid - lost[paid.index]


def test_whatever_the_prices_pay_lies_between_the_floor_and_the_caps():
    rng, count = np.random.default_rng(0), 5000
    alpha, beta = rng.standard_normal((2, 2, count)) * 10.0 ** rng.integers(-2, 5, (2, 2, count))
    offer = Offer(alpha, beta, *np.zeros((2, count)), np.ones(count, bool))
    power = rng.uniform(-1, 1, count)

    paid = for_curtailment(offer, abs(power), TARIFF, LedgerSettings())
    assert paid.min() >= 0
    assert paid.sum(axis=0) == pytest.approx(alpha.sum(axis=0).clip(TARIFF, 160) * abs(power))
    assert not paid[1, alpha[1] <= 0].any()

    paid = for_service(beta, power, 5.0)
    assert paid.min() >= 0
    assert paid.sum(axis=0) == pytest.approx((-beta.sum(axis=0) * power).clip(0, 5 * abs(power)))


ADVERSE = {
    "prompt": {},
    "slow and short of vars": {"plant": Imperfections(response_s=10, var_share=0.44)},
    "late": {"plant": Imperfections(delay_ticks=2)},
    "a low bid": {"bid": flat_bid(0.3)},
    "a limit out of reach": {"owners": real_owners(ignoring_share=0.85)},
    "a battery": {"batteries": (AddedBattery(bus=30, power_mw=0.25, energy_mwh=0.5),)},
}


@slow
@pytest.mark.parametrize("name", ADVERSE)
def test_no_owner_is_charged_or_in_any_slot_worse_off(tmp_path, name):
    done = booked(tmp_path, crossing(broken_cloud(30)), **ADVERSE[name])
    statements = settle(tmp_path / "ledger.sqlite").statements
    assert done.curtailed_value > 1
    assert gains(tmp_path, done).min() > -1e-4
    assert statements[["voltage_payment", "balancing_payment"]].min().min() >= 0
    assert not statements.withheld.any()


@pytest.mark.parametrize("device", [FAR, pytest.param("pv-4", marks=slow)])
def test_unplugging_a_gateway_gains_nothing(tmp_path, device):
    unplugged = Fault(kind="cut_off", at=dt.time(12, 0, 30), devices=(device,))
    staying = gains(tmp_path, booked(tmp_path, SUNNY, plant=FEW_VARS))[device].sum()
    leaving = gains(tmp_path, booked(tmp_path, SUNNY, plant=FEW_VARS, faults=(unplugged,)))[
        device
    ].sum()
    assert max(leaving, 0) < staying  # Even one that then runs free only breaks even.


@slow
@pytest.mark.parametrize(
    "told",
    [{"p_kw": 0.0}, {"p_kw": 0.0, "p_set_kw": 0.0}],
    ids=["it has tripped", "its owner has turned it down"],
)
def test_what_nobody_asked_for_is_not_paid(tmp_path, told):
    booked(tmp_path, steps((100, 0.2, 0.5)), tamper=lambda name, _: told if name == FAR else {})
    owner = owners_of(tmp_path).loc[FAR]
    assert owner.curtailed_kwh == pytest.approx(40 * 100 * TICK_H)
    # Only for its first minute does the ledger not know what was asked before it began.
    assert owner.payment <= TARIFF * 0.04 * 12 * TICK_H * len(told) / 2 + 1e-9


def test_a_limit_out_of_reach_is_alarmed_and_moves_no_money_beyond_the_caps(tmp_path):
    done = booked(tmp_path, steps((60, 0.95, 0.3)), owners=real_owners(ignoring_share=0.85))
    assert done.summary["alarms"]["price_bound"] == 60
    most = 160 * done.curtailed_mw.sum() + 5 * abs(done.power_mva.imag).sum()
    assert TARIFF * done.curtailed_mw.sum() < done.paid / TICK_H <= most * (1 + 1e-6)
    for rule in ("injection", "deviation", "compensation"):
        summary = settle(tmp_path / "ledger.sqlite", payments=rule).summary
        assert summary["bound_payment"] == pytest.approx(summary["payment"], rel=0.02)


@slow
def test_a_reward_at_its_bound_is_alarmed_though_that_is_below_max_reward(tmp_path):
    done = booked(tmp_path, steps((30, 0.0, 2.5)), plant=FEW_VARS)
    assert done.summary["alarms"]["price_bound"] == 30
    assert done.price.imag.min() > -100


@slow
def test_limits_that_are_met_raise_no_such_alarm_and_cost_little_more_than_the_energy(tmp_path):
    done = booked(tmp_path, steps((40, 0.95, 0.3)))
    assert "price_bound" not in done.summary["alarms"]
    assert settle(tmp_path / "ledger.sqlite").summary["bound_payment"] == 0
    assert 1 < done.paid / done.curtailed_value < 1.5


@pytest.mark.parametrize(
    "profile",
    [SUNNY, pytest.param(crossing(dimmed(broken_cloud(60))), marks=slow)],
    ids=["sun", "cloud"],
)
def test_one_who_overstates_is_named_and_paid_for_what_it_had(tmp_path, profile):
    done = booked(tmp_path, profile, plant=FEW_VARS, tamper=overstating(FAR, 1.3))
    owners = owners_of(tmp_path)
    liar, rows = owners.loc[FAR], done.devices.set_index("device").loc[FAR]
    assert list(owners.overstated.dropna().index) == [FAR]
    assert not owners.withheld.drop(FAR).any()
    assert liar.withheld >= TARIFF * (liar.curtailed_kwh - liar.compensated_kwh) / 1e3 * 0.9 > 0
    had_kwh = rows.available_kw.sum() * TICK_H
    assert liar.injected_kwh + liar.compensated_kwh == pytest.approx(had_kwh, rel=0.05)


@slow
def test_the_statement_names_it_to_the_dso_and_to_no_other_owner(tmp_path):
    booked(tmp_path, SUNNY, plant=FEW_VARS, tamper=overstating(FAR, 1.3))
    printed = feederflex("settle", tmp_path).stdout
    assert printed.split("not believed")[1].split(FAR)[1].split()[0] == "30%"
    assert FAR not in feederflex("settle", tmp_path, "--owner", "pv-4").stdout


@slow
def test_no_report_above_the_rating_is_believed(tmp_path):
    booked(tmp_path, steps((20, 1.0, 0.3)), tamper=overstating(FAR, 1.3, within_rating=False))
    owner = owners_of(tmp_path).loc[FAR]
    assert owner.injected_kwh + owner.curtailed_kwh == pytest.approx(200 * 20 * TICK_H)
    assert owner.overstated == pytest.approx(0.3)


@slow
@pytest.mark.parametrize(("price", "worth"), [(70.0, 90), (-50.0, 0), (300.0, 320), (None, 55)])
def test_the_energy_price_can_follow_the_market(tmp_path, price, worth):
    market = MarketPrice(premium=20, otherwise=55)
    terms = LedgerSettings(payments="compensation", energy_price=market, var_price_cap=0)
    bid = flat_bid(5.0, price=price)
    done = booked(tmp_path, steps((10, 0.95, 0.3)), bid=bid, ledger=terms)
    assert settle(tmp_path / "ledger.sqlite").terms.energy_price.tolist() == [worth]
    assert done.curtailed_value == pytest.approx(worth * done.curtailed_mw.sum() * TICK_H)
    assert done.paid >= done.curtailed_value * (1 - 1e-6)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("energy_price = 9000", "Raise the cap"),
        ("energy_price = -1", "ledger.energy_price"),
        ("energy_price = { premum = 20 }", "Did you mean `premium`"),
        ('payments = "fair"', "'compensation', 'deviation', 'injection'"),
    ],
)
def test_bad_terms_name_the_remedy(tmp_path, line, complaint):
    (tmp_path / "scenario.toml").write_text(f"[ledger]\n{line}\n")
    with pytest.raises(InputError, match=complaint):
        load_settings(tmp_path / "scenario.toml", Scenario)
