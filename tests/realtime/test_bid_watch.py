"""The alarms for a bid that cannot be met, and for one that is not being met."""

import pytest

from protocol.messages import Slot
from rigs.bench import NOON_TS, flat_bid, run, steps


def standing(done, kind):
    return [kind in tick.alarms for tick in done.decided]


@pytest.mark.parametrize("quantity_mw", [18.0, -18.0])
def test_a_bid_beyond_the_feeder_is_an_alarm_at_once_and_does_not_set_the_price(quantity_mw):
    wrong, wilder = (run(steps((6, 0.8, 0.4)), bid=flat_bid(n * quantity_mw)) for n in (1, 1000))
    assert all(standing(wrong, "bid_out_of_reach"))
    assert f"it is {quantity_mw:g} MW" in wrong.decided[0].alarms["bid_out_of_reach"]
    assert wrong.decided[-1].state.balancing_price == wilder.decided[-1].state.balancing_price
    assert wrong.decided[-1].state.reference_kw == 1e3 * quantity_mw


def test_a_slot_beyond_the_feeder_is_an_alarm_before_its_time():
    later = Slot(start_ts=NOON_TS + 900, end_ts=NOON_TS + 1800, quantity_mw=18.0)
    done = run(steps((2, 0.8, 0.4)), bid=(*flat_bid(1.5, length_s=900), later))
    assert all(standing(done, "bid_out_of_reach"))


def test_imbalance_is_an_alarm_after_five_minutes_and_until_the_bid_is_met():
    done = run(steps((10, 0.9, 0.4), (80, 0.2, 0.4), (10, 0.9, 0.4)), bid=flat_bid(1.5))
    alarm = standing(done, "imbalance")
    assert not any(alarm[:65])
    assert all(alarm[72:90])
    assert not any(alarm[95:])
    assert "below the bid for 6 minutes" in done.decided[85].alarms["imbalance"]
    assert not any(standing(done, "bid_out_of_reach"))


def test_with_balancing_off_there_is_no_imbalance_to_report():
    done = run(steps((80, 0.2, 0.4)), bid=flat_bid(1.5), control={"gamma": 0})
    assert not any(standing(done, "imbalance"))


@pytest.mark.parametrize(("surplus_mw", "alarm"), [(0.6, False), (1.2, True)])
def test_settlement_reports_only_a_large_surplus(surplus_mw, alarm):
    sun = steps((5, 0.5, 0.4))
    bid = flat_bid(
        run(sun, "none").export_mw[-1] - surplus_mw, surplus_price=40, shortfall_price=160
    )
    done = run(sun, bid=bid, control={"balancing": "settlement"})
    assert standing(done, "imbalance")[-1] is alarm
